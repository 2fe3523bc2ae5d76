"""Each route to the exact posterior, on a model whose sensor is bent enough to mislead the EKF."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from problems import LEVELS, shift
from scipy import stats
from support import duffing, resumed_at_every_chance, same_draws

import bayesid
from bayesid.inference.refinement import trial
from bayesid.inference.run import sampling
from bayesid.inference.search import effort
from bayesid.samplers.mixture import Mixture

ROWS = 12
STUDY = {
    "model": {
        "dt": 1.0,
        "start": 0.0,
        "drift": {"x": "level - x"},  # so that one step forgets the state, and the rows are independent
        "diffusion": {"x": 1.0},
        "initial": {"x": 0.0},
        "observe": {"y": "normal(x + bend * x^2, noise)"},
    },
    "parameters": {"level": "normal(0, 1)"},
    "data": {"time": "t"},
    "sampler": {"chains": 4, "draws": 3000, "warmup": 200, "particles": 128, "target_ess": 2000},
    "run": {"workers": 1},
}
MILD, STRONG = 0.2, 0.6


@functools.cache
def record(bend, noise):
    """The values, and by quadrature the posterior's quantiles and the log evidence."""
    random = np.random.default_rng(0)
    x, level, grid = random.normal(0.5, 1, ROWS), np.linspace(-4, 4, 1601), np.linspace(-9, 9, 36001)
    y = x + bend * x**2 + noise * random.standard_normal(ROWS)
    rows = (
        stats.norm.pdf(grid, level[:, None])
        @ stats.norm.pdf(y, (grid + bend * grid**2)[:, None], noise)
        / 2000
    )
    mass = stats.norm.pdf(level) * rows.prod(axis=1) / 200
    return y, np.interp(LEVELS, (np.cumsum(mass) - mass / 2) / mass.sum(), level), np.log(mass.sum())


def study(bend, noise=0.5, changes=None):
    changes = {"parameters.bend": bend, "parameters.noise": noise, **(changes or {})}
    return bayesid.Study(
        STUDY, data={"t": np.arange(1.0, ROWS + 1), "y": record(bend, noise)[0]}, set=changes
    )


def assert_exact(result, bend, noise=0.5):
    _, quantiles, log_evidence = record(bend, noise)
    verdict = bayesid.check(result).summary()
    assert shift(result.draws["level"], quantiles) < 0.2
    assert verdict["log_evidence"] == pytest.approx(log_evidence, abs=0.1)
    assert not [
        check for check in verdict["checks"] if check["kind"] == "filter" and check["level"] != "passed"
    ]
    return verdict


@pytest.mark.slow
def test_chains_over_the_ekf_are_corrected():
    """The posterior has a long left tail that the EKF's lacks, so its 2% point needs many draws."""
    result = bayesid.run(study(MILD, changes={"sampler.draws": 20_000, "sampler.target_ess": 20_000}))
    summary = result.summary()
    assert (summary["filter"]["kind"], summary["correction"]["kind"]) == ("ekf", "pf")
    assert assert_exact(result, MILD)["filter_error"]["parameters"]["level"]["shift"] < -0.1
    # A mixture that lies to one side would show it if the corrected draws were bridged as the EKF's.
    draws, tuning = result.draws["level"], result.plan.tuning
    aside = Mixture([1], [[draws.mean() - 2.5 * draws.std()]], [[[draws.var()]]])
    result.plan = replace(result.plan, tuning=replace(tuning, mixture=aside))
    assert bayesid.check(result, draws=4000).summary()["log_evidence"] == pytest.approx(
        record(MILD, 0.5)[2], abs=0.1
    )


def test_a_named_filter_is_obeyed_and_its_error_measured():
    result = bayesid.run(study(MILD, changes={"filter.kind": "ekf"}))
    assert result.summary()["correction"] is None and shift(result.draws["level"], record(MILD, 0.5)[1]) > 0.2
    assert bayesid.check(result).summary()["filter_error"]["parameters"]["level"]["shift"] < -0.1


@pytest.mark.slow
def test_precise_measurements_get_guided_particles_and_no_correction_that_would_change_nothing():
    result = bayesid.run(study(0.002, 0.003))
    assert result.summary()["filter"]["kind"] == "ekf" and result.summary()["correction"] is None
    assert "guided" in assert_exact(result, 0.002, 0.003)["log_evidence_filter"]


def test_an_ekf_that_is_far_off_gives_way_to_the_particle_filter():
    result = bayesid.run(study(STRONG))
    assert result.summary()["filter"]["kind"] == "pf" and result.plan.tuning.kind == "importance"
    assert_exact(result, STRONG)


@pytest.mark.slow
def test_the_second_search_keeps_a_narrow_mode_that_only_the_first_could_find(monkeypatch):
    monkeypatch.setattr(trial.Trial, "correctable", False)
    monkeypatch.setattr(
        effort, "first_round", lambda _, used: (32 if used.filter_kind == "pf" else 2048, [[ROWS]] * 4)
    )
    model = {"model.drift.x": "0.5 * exp(-((level - 2) / 0.01)^2) - x", "model.diffusion.x": 0.05}
    changes = {
        **model,
        "parameters.bend": 0.1,
        "parameters.noise": 0.1,
        "sampler": {"draws": 200, "warmup": 0},
    }
    data = {"t": np.arange(1.0, ROWS + 1), "y": np.random.default_rng(0).normal(0.525, 0.11, ROWS)}
    result = bayesid.run(bayesid.Study(STUDY, data=data, set=changes))
    assert result.summary()["filter"]["kind"] == "pf" and np.abs(result.draws["level"] - 2).max() < 0.02


@pytest.mark.slow
def test_weights_that_fail_their_test_send_the_run_to_the_next_route_even_across_stops(tmp_path, monkeypatch):
    right = sampling.correct
    monkeypatch.setattr(sampling, "correct", lambda *given: replace(right(*given), passed=False))
    one = study(MILD, changes={"sampler": {"chains": 4, "draws": 1000, "warmup": 100, "particles": 32}})
    result = resumed_at_every_chance(one, tmp_path)
    assert (result.plan.failed_corrections, result.plan.tuning.kind, result.plan.filter.filter_kind) == (
        2,
        "metropolis",
        "pf",
    )
    assert same_draws(result, bayesid.run(one))
    assert_exact(result, MILD)


def test_a_long_run_says_beforehand_how_long_why_and_what_is_quicker(tmp_path, capsys):
    heavy = {"filter.kind": "enkf", "filter.members": 20_000, "sampler.draws": 100_000}
    for changes, is_long in (({}, False), (heavy, True)):
        with pytest.raises(bayesid.Stopped):
            bayesid.run(duffing("dense", changes), tmp_path, max_time=0, overwrite=True)
        said = capsys.readouterr().err
        assert ("This will take at least" in said) == is_long
    assert "the EnKF with 20000 members" in said and "10,000 steps" in said and "fewer filter.members" in said
