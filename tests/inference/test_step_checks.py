"""Whole runs: automatic steps give the right posterior, and `check` distrusts steps that do not."""

import re

import numpy as np
import pytest
from motions import heights, sticking, study_of
from problems import LEVELS, shift
from scipy import stats
from support import invoke

import bayesid

QUICK = {"sampler.chains": 4, "sampler.draws": 1000, "sampler.warmup": 200, "sampler.particles": 64}


def fitted(study, changes=None):
    return bayesid.run(bayesid.Study(study, set={**QUICK, **(changes or {})}))


def problems(result):
    return " ".join(
        check.text
        for check in bayesid.check(result).checks
        if check.level == "problem" and check.topic == "step error"
    )


def problem(path, true, grid, times, sd):
    """Measurements of a closed form, and the quantiles under a prior that is flat on the grid."""
    values = path(times, true) + sd * np.random.default_rng(0).standard_normal(len(times))
    fits = np.array([stats.norm.logpdf(values, path(times, own), sd).sum() for own in grid])
    weights = np.exp(fits - fits.max())
    tables = {"times": times, "data": {"y": values}, "observe": {"y": f"normal(x, {sd})"}}
    return tables, np.interp(LEVELS, (np.cumsum(weights) - weights / 2) / weights.sum(), grid)


@pytest.mark.slow
def test_friction_is_right_with_no_step_and_distrusted_with_a_coarse_one(tmp_path):
    tables, known = problem(
        lambda t, f: sticking(t, 1, f), 0.11, np.linspace(0.109, 0.111, 2001), np.arange(1, 201) / 10, 0.002
    )
    more = {
        "parameters": {"f": "uniform(0, 1)"},
        "bounds": {"x": [-np.inf, 2]},
        "events": [{"at": [99], "set": {"v": 0}}],
    }
    study = study_of({"x": "v", "v": "-x - f * sign(v)"}, {"x": 1.0, "v": 0.0}, **tables, **more)
    result = bayesid.run(bayesid.Study(study, set=QUICK), tmp_path)
    assert shift(result.draws["f"], known) < 0.15 and bayesid.check(tmp_path).trusted
    assert (
        bayesid.summary(tmp_path)["steps"]["scheme"] == "adaptive"
        and "adaptive steps" in invoke("summary", tmp_path).stdout
    )
    assert "Events and bounds" in (tmp_path / "report.html").read_text()
    assert bayesid.predict(tmp_path).summary()["rmse"]["y"] == pytest.approx(0.002, rel=0.15)
    coarse = fitted(study, {"model.dt": 0.01, "model.scheme": "rk4"})
    assert shift(coarse.draws["f"], known) > 0.5 and "remove model.dt" in problems(coarse)


def test_a_named_scheme_gets_steps_that_have_converged_and_three_tenths_of_an_sd_is_distrusted():
    tables, known = problem(
        lambda t, k: np.exp(-k * t), 1, np.linspace(0.9, 1.1, 2001), np.arange(1, 21) / 5, 0.01
    )
    study = study_of({"x": "-k * x"}, {"x": 1.0}, parameters={"k": "uniform(0.1, 5)"}, **tables)
    chosen = fitted(study, {"model.scheme": "euler"})
    assert (
        shift(chosen.draws["k"], known) < 0.2
        and chosen.summary()["steps"]["halvings"] > 1
        and not problems(chosen)
    )
    sd = chosen.draws["k"].std()  # Euler's steps lower k by dt / 2
    dt = 0.2 / round(0.2 / (0.9 * sd))
    said = " ".join(problems(fitted(study, {"model.dt": dt, "seed": seed})) for seed in range(4))
    shifts = np.array(re.findall(r"moves k by ([\d.]+)", said), float)
    assert len(shifts) == 4 and shifts.mean() == pytest.approx(dt / 2 / sd, abs=0.05)
    assert not problems(fitted(study, {"model.dt": 0.3 * sd}))
    assert not problems(fitted(study, {"model.dt": 0.2, "model.steps_are_model": True}))


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "searches"), [(4e-7, 1), (2e-8, 2)])
def test_the_search_follows_a_peak_that_finer_steps_move(sd, searches, caplog):
    grid, times = 1 + sd * np.linspace(-10, 10, 801), np.arange(1, 21) / 5
    tables, known = problem(lambda t, k: np.exp(-k * t), 1, grid, times, sd)
    study = study_of({"x": "-k * x"}, {"x": 1.0}, parameters={"k": "uniform(0.1, 5)"}, **tables)
    result = fitted(study, {"model.scheme": "rk4"})
    assert 1 + caplog.text.count("begins again") == searches and shift(result.draws["k"], known) < 0.2
    assert result.summary()["search"]["modes"][0]["at"]["k"] == pytest.approx(known[2], abs=sd / 2)


@pytest.mark.slow
def test_a_step_that_cuts_off_part_of_the_posterior_is_distrusted():
    """The record only bounds the fast rate from below, and the given step is unstable above 280."""
    tables, known = problem(
        lambda t, u: (np.exp(-0.3 * t) - np.exp(-np.exp(u) * t)) / (1 - 0.3 * np.exp(-u)),
        6,
        np.linspace(0, np.log(1e5), 4001),
        np.arange(1, 21) / 2,
        0.02,
    )
    study = study_of(
        {"x": "k*a - 0.3*x", "a": "-k*a - 1e-9*a^2"},
        {"x": 0.0, "a": 1.0},
        parameters={"k": "loguniform(1, 1e5)"},
        **tables,
    )
    assert shift(np.log(fitted(study).draws["k"]), known) < 0.15
    assert "the run has missed" in problems(fitted(study, {"model.dt": 0.01, "model.scheme": "rk4"}))


@pytest.mark.slow
def test_a_fit_that_is_owed_to_the_step_gets_no_corrected_value():
    """RK4 at k dt = 2.7 decays as the record does, and the prior leaves out the true k."""
    tables, _ = problem(lambda t, k: np.exp(-k * t), 0.6, np.ones(2), np.arange(1, 41) / 8, 0.005)
    study = study_of(
        {"x": "-k * x"}, {"x": 1.0}, parameters={"k": "uniform(10, 100)"}, dt=0.125, scheme="rk4", **tables
    )
    text = problems(fitted(study))
    assert "remove model.dt" in text and "corrected" not in text


def test_steps_that_cannot_converge_are_distrusted():
    tables, _ = problem(lambda t, k: np.exp(-k * t), 1, np.ones(2), np.array([1.0]), 1e-7)
    study = study_of({"x": "-k * x"}, {"x": 1.0}, parameters={"k": "uniform(0.1, 5)"}, **tables)
    result = fitted(study, {"model.scheme": "euler", "sampler.draws": 50, "sampler.warmup": 0})
    assert "did not converge" in problems(result)


@pytest.mark.slow
def test_a_posterior_that_borders_on_chatter_is_distrusted():
    times = np.arange(1, 51) / 10
    more = {
        "data": {"y": np.where(times < 4, heights(np.minimum(times, 4), 0.8), 0)},
        "parameters": {"e": "uniform(0.5, 0.95)"},
    }
    study = study_of(
        {"h": "v", "v": "-10"},
        {"h": 1.0, "v": 0.0},
        times,
        events=[{"when": "h < 0", "set": {"v": "-e * v"}}],
        **more,
    )
    assert "chattered" in problems(fitted(study))


@pytest.mark.slow
def test_two_point_increments_are_set_against_gaussian_ones():
    """One step to a row moves a particle by ±s, so the likeliest s is the mean size of a move, and not its RMS."""
    times, random = np.arange(1, 61.0), np.random.default_rng(0)
    values = np.cumsum(random.standard_normal(60)) + 0.5 * random.standard_normal(60)
    more = {"data": {"y": values}, "observe": {"y": "normal(x, 0.5)"}, "parameters": {"s": "uniform(0.3, 3)"}}
    study = study_of({"x": 0}, {"x": 0.0}, times, diffusion={"x": "s"}, dt=1.0, steps_are_model=True, **more)
    few = {"filter.kind": "pf", "filter.members": 1024, "sampler.draws": 500}
    assert "increments" in problems(fitted(study, {**few, "filter.increments": "two-point"}))
    assert not problems(fitted(study, few))


def test_a_run_that_loses_members_is_distrusted():
    """The logarithm changes nothing, except that it fails below zero."""
    more = {
        "data": {"y": 0.2 + 0.2 * np.sin(2 * np.arange(20))},
        "observe": {"y": "normal(x, 0.05)"},
        "parameters": {"s": "uniform(0.1, 1)"},
    }
    study = study_of(
        {"x": "0.2 - x + 1e-9 * log(x)"},
        {"x": 0.2},
        np.arange(1, 21) / 2,
        diffusion={"x": "s"},
        dt=0.05,
        **more,
    )
    few = {"filter.kind": "pf", "filter.members": 256, "sampler.draws": 200, "model.steps_are_model": True}
    assert "loses members" in problems(fitted(study, few))
    assert not problems(fitted(study, {**few, "model.drift.x": "0.2 - x"}))


def test_a_step_that_blows_up_everywhere_is_refused_with_the_remedy_that_works():
    tables, known = problem(
        lambda t, k: np.exp(-k * t), 0.5, np.linspace(0.45, 0.55, 1001), np.arange(1.0, 21), 0.01
    )
    drift = {"x": "-k * x", "fast": "1e6 * (x^2 - fast)"}
    study = study_of(drift, {"x": 1.0, "fast": 0.0}, **tables, parameters={"k": "uniform(0, 1)"})
    with pytest.raises(bayesid.InputError, match=r"blew up.*; remove or lower any model\.dt"):
        fitted(study, {"model.dt": 0.01, "model.scheme": "rk4"})
    assert shift(fitted(study).draws["k"], known) < 0.2
