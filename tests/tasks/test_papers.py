"""The physics of the papers' models, and how their claims are judged."""

import json
import math
from inspect import signature

import numpy as np
import pytest
from support import slow, sweep

import bayesid
from bayesid.results.twins import Twins
from bayesid.tasks.judging.reproduce import EXPERIMENTS, _read, _steps, experiments
from bayesid.tasks.reproduction.claims import judge
from bayesid.tasks.reproduction.steps import STEPS

DUFFING, QUINTIC = (EXPERIMENTS / "studies" / f"{name}.toml" for name in ("duffing", "quintic"))
PERIOD = 2 * math.pi / 1.25


@pytest.mark.parametrize(("amplitude", "cycle"), [(0.3, 2), (0.37, 5), (0.5, None)])
def test_periods(amplitude, cycle):
    study = bayesid.Study(DUFFING, set={"model.initial": {"u": 1.0, "v": 0.0}})
    assert (
        bayesid.portrait(study, {"A": amplitude, "sigma": 0}, period=PERIOD, skip=600, until=900).cycle
        == cycle
    )


def test_the_quintic_has_five_fixed_points():
    inner, outer = np.sqrt(np.sort(np.roots([1e6, -4.5e3, 1])))  # of k1 + k3 u² + k5 u⁴
    study = bayesid.Study(QUINTIC, set={"model.diffusion": {}, "parameters.u0": 0.0, "model.initial.u": "u0"})

    def resting_place(start, until=80):
        return bayesid.portrait(study, {"u0": start}, until=until).trajectory["u"][-1]

    for point in (-outer, -inner, 0, inner, outer):
        assert resting_place(point, 10) == pytest.approx(point, abs=1e-9)
    for side in (-1, 1):  # the inner pair are the saddles between the three wells
        assert resting_place(side * 0.99 * inner) == pytest.approx(0, abs=1e-5)
        assert resting_place(side * 1.01 * inner) == pytest.approx(side * outer)


def misplaced(centres, density, log_density):
    """The share of the probability that is not where the closed form has it."""
    known = np.exp(log_density(centres))
    return np.abs(density / density.sum() - known / known.sum()).sum() / 2


def test_unforced_stationary_density_and_its_conditioning():
    study = bayesid.Study(DUFFING, set={"model.dt": 0.02, "model.scheme": "rk4"})
    at = {"A": 0, "sigma": 0.3, "variance": 0.25}
    found = bayesid.density(study, at, times=[40], samples=100_000, given=[{"u": 0.3}], plane=["u"], bins=60)
    centres, (free, given) = found.grid["u"], found.values

    def boltzmann(u, sigma=0.3):
        return -2 * 0.3 / sigma**2 * (u**4 / 4 - u**2 / 2)

    assert misplaced(centres, free, boltzmann) < 0.02 < misplaced(centres, free, lambda u: boltzmann(u, 0.33))
    assert misplaced(centres, given, lambda u: boltzmann(u) - (u - 0.3) ** 2 / 0.5) < 0.02


def test_moving_normalised_error():
    truth = np.tile([2.0, -2.0], 3).reshape(1, 6, 1)
    mean = truth[:, None] + np.array([0, 0, 0, 2, 2, 2]).reshape(6, 1)
    twins = Twins(np.arange(6.0), ["x"], ["one"], truth, mean, mean * 0, {}, window=2, states=1)
    np.testing.assert_allclose(twins.moving_errors().ravel(), [0, 0, 0, 0.5**0.5, 1, 1])


@pytest.mark.parametrize(("bound", "verdict"), [(1.5, "holds"), (2.0, "unclear"), (2.5, "does not hold")])
def test_a_claim_is_judged_by_its_whole_interval(bound, verdict):
    scores = {"a": np.linspace(3, 5, 20), "b": np.full(20, 2.0)}
    assert judge({"measure": "a / b", "above": bound}, scores)["verdict"] == verdict


@pytest.mark.parametrize("name", experiments())
def test_every_step_of_an_experiment_has_a_valid_study_and_options(name):
    experiment = _read(name)
    for _, shown, scored in (*_steps(experiment, full=False), *_steps(experiment, full=True)):
        for step in (shown, scored):
            study = bayesid.Study(EXPERIMENTS / experiment["study"], set=step.get("set"))
            assert set(step.get("options", {})) <= set(signature(getattr(bayesid, step["do"])).parameters)
            assert step["do"] in STEPS and study.model.states


QUICK = "quintic-density"
SLOW = "chaotic-attractor", "chaotic-joint", "cycle-portraits", "quintic-tracking", "static-response"


@pytest.mark.parametrize("name", [QUICK, *slow(*SLOW), *sweep(*sorted({*experiments()} - {QUICK, *SLOW}))])
def test_experiment_writes_figures_numbers_and_claims(tmp_path, name):
    bayesid.reproduce(name, tmp_path)
    claims = json.loads((tmp_path / "numbers.json").read_text())["claims"]
    assert claims and list(tmp_path.rglob("*.png"))
    for claim in claims:
        assert claim["records"] >= 20 and claim["value"] is not None
        assert claim["text"] in (tmp_path / "claims.md").read_text("utf-8")
