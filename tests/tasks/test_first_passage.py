"""The probability of passing a limit, against closed forms and fine grids."""

import json
import subprocess

import numpy as np
import passage
import pytest
from scipy import stats
from support import command, invoke, slow, sweep

import bayesid
from bayesid.tasks.predicting.simulator import Simulator

LEVELS = {1e-2: 2.75, 1e-4: 3.7, 1e-6: 4.7}  # that the relaxation passes with about these probabilities


def errors_off(limit, exact):
    assert limit["error"] < 0.25 * limit["probability"]
    return abs(limit["probability"] - exact) / limit["error"]


def limit_of(result, **options):
    return bayesid.predict(result, **options).summary()["limit"]


@pytest.mark.parametrize("about", [1e-2, *sweep(1e-4), *slow(1e-6)])
def test_over_the_posterior_and_the_noise(about):
    result, level = passage.relaxation()[0], LEVELS[about]
    limit, exact = limit_of(result, until=10, limit=f"x > {level}"), passage.relaxation_answer(level, 10)
    assert about / 2 < exact < 2 * about and errors_off(limit, exact) < 3
    alone = limit["noise_alone"]
    at_the_median = passage.relaxing(np.median(result.draws["sigma"]), level, 10)
    assert abs(alone["probability"] - at_the_median) < 3 * alone["error"] and at_the_median < exact
    assert passage.relaxation_answer(level, limit["time"]["median"]) / exact == pytest.approx(0.5, abs=0.1)


def test_without_the_noise_between_the_steps_it_would_be_wrong(monkeypatch):
    monkeypatch.setattr(Simulator, "is_rough", lambda self, formula: False)
    monkeypatch.setattr("bayesid.tasks.predicting.predict.resolved", lambda simulator, *_: (simulator, []))
    limit = limit_of(passage.relaxation()[0], until=10, every=0.1, limit="x > 2.2", set={"run.workers": 1})
    assert errors_off(limit, passage.relaxation_answer(2.2, 10)) > 3


@pytest.mark.slow
def test_downwards_from_the_end_of_the_record():
    result, *_, last = passage.relaxation()
    exact = passage.relaxation_answer(3.3, 2, -last)
    assert exact < 1e-3 and errors_off(limit_of(result, ahead=2, limit="-3.3 > x"), exact) < 3


@pytest.mark.slow
def test_a_transient_that_sets_the_peak_does_not_hide_a_later_passage():
    """Nearly all paths have their lowest value at the start."""
    options = {"load": {"f": "coloured(1, 0.5)"}, "start": {"u": -1.3, "v": 0.0}, "until": 30}
    limit = limit_of(passage.oscillator(), limit="u < -1.4", **options)
    assert errors_off(limit, passage.rice(1.4, 30, start=1.3)) < 3 and limit["time"]["q05"] > 1


@pytest.mark.parametrize("exact", [*slow(1e-6), *sweep(1e-2)])
def test_over_the_heavy_tail_of_a_posterior_without_noise(exact):
    result, rate = passage.ramp()
    limit = limit_of(result, until=50, limit=f"x > {50 * rate.isf(exact)}")
    assert errors_off(limit, exact) < 3 and limit["posterior_share"] == 1 and limit["noise_alone"] is None


@pytest.mark.parametrize("level", [*slow(1.2), *sweep(1.5)])
def test_an_oscillator_under_a_random_load(level):
    options = {"load": {"f": "coloured(1, 0.5)"}, "start": "stationary", "until": 10}
    limit = limit_of(passage.oscillator(), limit=f"u > {level}", **options)
    assert errors_off(limit, passage.rice(level, 10)) < 3 and limit["posterior_share"] < 0.01


@pytest.mark.parametrize("level", sweep(0.0, 0.4))
def test_escape_from_a_well(level):
    well = {"model.drift.x": "x - x^3", "model.diffusion.x": 0.2, "model.initial.x": -1.0}
    limit = limit_of(passage.relaxation()[0], until=20, limit=f"x > {level}", set=well)
    exact = passage.diffusing(lambda x: x - x**3, 0.2, (-1.7, level), 20, -1.0)
    assert exact < 1e-4 and errors_off(limit, exact) < 3


@pytest.mark.slow
def test_noise_that_grows_with_the_state():
    """The logarithm of this geometric Brownian motion has no drift, so reflection gives the answer."""
    growth = {"model.drift.x": "0.02*x", "model.diffusion.x": "0.2*x", "model.initial.x": 1.0}
    limit = limit_of(passage.relaxation()[0], until=4, limit="x > 5", set=growth)
    assert errors_off(limit, 2 * stats.norm.sf(np.log(5) / 0.4)) < 3


def test_a_map_has_nothing_between_its_steps():
    limit = limit_of(passage.autoregression(), until=30, every=5, limit="x > 4.5")
    assert errors_off(limit, passage.autoregression_answer(4.5, 30)) < 3


def test_the_shares_of_the_variance_and_the_time_of_passage():
    """Here x is the rate times t plus a Brownian motion, and rises almost all along."""
    result, rate = passage.ramp()
    noisy = {"model.diffusion.x": 0.04}
    limit = limit_of(result, until=50, limit="x > 20", set=noisy)
    assert limit["posterior_share"] == pytest.approx(1 / (1 + 0.04**2 / 50 / rate.var()), abs=0.08)
    assert limit["probability"] == 1
    passed = stats.norm.cdf((40.5 * rate.mean() - 20) / np.hypot(40.5 * rate.std(), 0.04 * 40.5**0.5))
    assert np.interp(40.5, [*limit["time"].values()], [0.05, 0.5, 0.95]) == pytest.approx(passed, abs=0.1)


def test_to_reach_a_level_counts_unless_the_comparison_is_strict():
    branching = {"model.next.x": "poisson(0.9*x)", "model.initial.x": 3.0}
    extinct = 0.0
    for _ in range(7):
        extinct = np.exp(0.9 * (extinct - 1))
    options = {"until": 7, "every": 4, "set": branching}
    limit = limit_of(passage.autoregression(), limit="x <= 0", **options)
    assert errors_off(limit, extinct**3) < 3 and limit["time"]["median"] % 1 == 0
    assert limit_of(passage.autoregression(), limit="x < 0", **options)["probability"] == 0


@pytest.mark.parametrize("level", [*slow(0.95), *sweep(1.15)])
def test_a_contact_force_is_resolved_though_usual_paths_have_none(level):
    options = {"load": {"f": "coloured(1, 0.5)"}, "until": 40, "every": 2}
    plain, contact = (
        limit_of(passage.oscillator(), limit=text, **options)
        for text in (f"u > {level}", f"max(u - {level} + 0.05, 0) > 0.05")
    )
    assert abs(plain["probability"] - contact["probability"]) < 3 * np.hypot(plain["error"], contact["error"])


@pytest.mark.slow
def test_a_corner_within_a_steps_noise_is_pointed_out():
    prediction = bayesid.predict(passage.relaxation()[0], until=2, limit="max(x - 1, 0) > 0.01")
    assert any("corner" in warning for warning in prediction.warnings)


@pytest.mark.slow
def test_a_start_with_two_modes_is_not_taken_for_a_gaussian():
    model = {"dt": 1.0, "next": {"x": "normal(a*tanh(5*x), 0.1)"}, "initial": {"x": "normal(0, 1)"}}
    model["observe"] = {"y": "normal(x^2, 0.2)"}
    study = {"model": model, "parameters": {"a": "normal(1, 1e-6)"}, "data": {"time": "t"}, **passage.QUICK}
    settings = {"filter": {"kind": "pf", "members": 256}}
    result = bayesid.run(bayesid.Study(study, data={"t": [0.0, 1.0, 2.0], "y": [1.0] * 3}, set=settings))
    assert errors_off(limit_of(result, ahead=1, limit="x > 1.4"), stats.norm.sf(4) / 2) < 3


def test_a_limit_that_nothing_reaches_gets_a_bound():
    prediction = bayesid.predict(passage.oscillator(), limit="u > 1")
    limit = prediction.summary()["limit"]
    assert limit["probability"] == 0 < limit["below"] < 1e-3 and "is below" in repr(prediction)


@pytest.mark.slow
def test_it_says_what_check_has_found(tmp_path):
    errors = np.convolve(np.random.default_rng(1).standard_normal(215), np.ones(16) / 4, "valid")
    model = {"drift": {"x": "rate"}, "initial": {"x": 0.0}, "observe": {"y": "normal(x, 1)"}}
    times = np.arange(1.0, 201.0)
    result = passage.fitted(model, {"rate": "normal(0, 1)"}, times / 2 + errors, times)
    assert "has not yet tested" in repr(bayesid.predict(result, limit="x > 50"))
    bayesid.check(result, draws=100)
    text = repr(bayesid.predict(result, limit="x > 50"))
    assert "`check` distrusts" in text and "widens the error bar of rate" in text


@pytest.mark.slow
def test_ranks_give_the_same_probability(tmp_path):
    passage.autoregression().stored.save(tmp_path / "posterior.nc")
    words = "predict", tmp_path, "--until", 30, "--limit", "x > 4", "--json"
    alone = json.loads(invoke(*words, "--set", "run.workers=1").stdout)
    assert json.loads(subprocess.check_output(command(*words, ranks=3))) == alone
