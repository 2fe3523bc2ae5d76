"""A new filter, and a new kind of model, each take one file and one line. The files are `toy_*.py`."""

import kalman
import numpy as np
import pytest
from support import against

import bayesid
from bayesid.core.registry import FILTERS, MODEL_KINDS

TOY_FILTER = {"filter.kind": "ensrf"}
TOY_MODEL = {"model.drift": {}, "model.oscillator": {"force": "f", "damping": "c", "stiffness": "k"}}
BRIEF = {
    "parameters.k": "normal(2, 0.5)",
    "sampler": {"chains": 4, "draws": 300, "warmup": 50, "particles": 32},
}


@pytest.fixture
def the_two_lines(monkeypatch):
    monkeypatch.setitem(FILTERS, "ensrf", "toy_filter:SquareRootFilter")
    monkeypatch.setitem(MODEL_KINDS, "oscillator", "toy_model:load")


@pytest.mark.parametrize("toy", [TOY_FILTER, TOY_MODEL], ids=["filter", "model"])
def test_without_its_line_a_toy_is_refused(toy):
    with pytest.raises(bayesid.InputError, match=r"ensrf|oscillator"):
        kalman.study(toy)


@pytest.mark.parametrize(
    ("toys", "limit"),
    [(TOY_FILTER, 0.1), ({**TOY_MODEL, "filter.kind": "ukf"}, 1e-9), (TOY_FILTER | TOY_MODEL, 0.1)],
    ids=["filter", "model", "both"],
)
def test_a_toy_gives_the_kalman_answer(toys, limit, the_two_lines):
    study, exact = kalman.study({"filter.members": 20_000, **toys}), kalman.exact()
    assert bayesid.loglik(study)["mean"] == pytest.approx(exact.log_likelihood, abs=2.5 * limit)
    assert np.abs(bayesid.track(study).mean["v"] - exact.mean[:, 1]).max() < limit * exact.sd[:, 1].max()


@pytest.mark.slow
@pytest.mark.parametrize("toy", [TOY_FILTER, TOY_MODEL], ids=["filter", "model"])
def test_a_toy_is_sampled_stored_and_checked(toy, the_two_lines, tmp_path):
    exact = bayesid.run(kalman.study({"parameters.k": BRIEF["parameters.k"]}, rows=8)).parameters["k"]
    bayesid.run(kalman.study(BRIEF | toy, rows=8), tmp_path)
    result = bayesid.load(tmp_path)
    shift, *ratios = against(result.parameters, {"mean": {"k": exact["mean"]}, "sd": {"k": exact["sd"]}})
    assert shift < 0.25 and ratios == pytest.approx([1, 1], abs=0.2)
    assert result.summary()["filter"]["kind"] == toy.get("filter.kind", "ekf")
    assert not [
        one.text for one in bayesid.check(result).checks if one.kind == "filter" and one.level != "passed"
    ]
