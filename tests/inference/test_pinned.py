"""What the release 13883d8 computed, chose and left unfinished. See `pinned.py` for the studies."""

import json
import shutil

import numpy as np
import pinned
import pytest
from support import ROOT, against, answer, slow

import bayesid
from bayesid.likelihood.spec import TRAJECTORY, Spec

FOLDER = ROOT / "tests" / "formats" / "2"
KNOWN = json.loads((FOLDER / "pinned.json").read_text())


@pytest.mark.parametrize("name", pinned.LIKELIHOODS)
def test_a_likelihood_is_as_it_was(name):
    """A noisy one may draw other numbers, so its mean of 20 may differ by four standard errors."""
    found, known = pinned.likelihood(name), KNOWN["likelihoods"][name]
    assert (found["filter"], found["steps"]) == (known["filter"], known["steps"])
    assert found["mean"] == pytest.approx(known["mean"], abs=1e-5 + 4 * known["sd"] * np.sqrt(2 / 20))


@pytest.mark.parametrize("name", slow(*pinned.PLANS))
def test_a_plan_is_as_it_was(name):
    assert pinned.plan(name) == KNOWN["plans"][name]


@pytest.mark.parametrize("stage", pinned.STOPS)
def test_a_run_that_was_stopped_after_its_search_goes_on_from_its_draws(tmp_path, stage, capsys):
    """One that was stopped in its search is in `test_results.py`, with those of the other formats."""
    folder = shutil.copytree(FOLDER / stage, tmp_path / stage)
    before = bayesid.load(folder)
    result = bayesid.run(bayesid.Study(FOLDER / "study.toml", set=pinned.UNFINISHED), folder)
    assert "Resuming at iteration" in capsys.readouterr().err
    assert result.summary()["complete"] and result.summary()["correction"]["reliable"]
    assert against(result.parameters, answer("sparse"))[0] < 0.35
    # The correction resamples the chains' draws, so those that were made before the stop must turn up.
    assert np.isin(before.draws["c"], result.draws["c"]).mean() > 0.2


@pytest.mark.parametrize(
    ("spec", "key"),
    [
        (TRAJECTORY.but(halvings=2), "the exact likelihood of a model without noise, halved 2 times"),
        (Spec("ekf", automatic_steps=True, quadrature=1), "the EKF, automatic, care 1"),
        (Spec("enkf", 256, increments="two-point"), "the EnKF with 256 members and two-point increments"),
        (Spec("guided", 32), "the guided particle filter with 32 members"),
    ],
)
def test_a_spec_keeps_its_key_however_it_is_described(spec, key, monkeypatch):
    """Unfinished runs have these in their journals, and they seed the streams."""
    monkeypatch.setattr(Spec, "describe", lambda _: "in other words")
    monkeypatch.setattr(spec.filter_class, "title", "another title")
    assert spec.key == key
