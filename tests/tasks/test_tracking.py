"""Joint estimation of states and parameters."""

import kalman
import numpy as np
import pytest
from support import ROOT, against, answer, duffing, slow, sweep

import bayesid
from bayesid.likelihood.filters.ensemble import clear_runaway_weights, weighted_moments
from bayesid.samplers.diagnostics import _arviz
from bayesid.tasks.reproduction.steps import STEPS

QUINTIC = ROOT / "bayesid" / "experiments" / "studies" / "quintic.toml"
VALUES = np.array([1.3, 0.6, 1.1, 1.9, 0.8, 1.2])


def constant(changes):
    """A constant that is measured six times, so that its posterior has a closed form."""
    model = {
        "dt": 1.0,
        "start": 0.0,
        "drift": {"x": 0},
        "initial": {"x": 0.0},
        "observe": {"y": "normal(x + a, 0.5)"},
    }
    study = {
        "model": model,
        "parameters": {"a": "normal(0, 1)"},
        "data": {"time": "t"},
        "filter": {"members": 10_000},
    }
    return bayesid.Study(study, data={"t": np.arange(1.0, 7), "y": VALUES}, set=changes)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "enkf", "pf", "kde-pf"])
def test_static_parameter_gets_its_closed_form(kind):
    found = bayesid.track(constant({"filter.kind": kind})).summary()["parameters"]["a"]
    assert found["mean"] == pytest.approx(4 * VALUES.sum() / 25, abs=0.02)
    assert found["sd"] == pytest.approx(0.2, rel=0.06)


def test_decaying_random_walk_follows_the_kalman_recursion():
    variance = 1.0
    for time in range(6):
        variance = 1 / (1 / (variance + (0.3 * np.exp(-time / 4)) ** 2) + 4)
    tracking = bayesid.track(constant({"filter.kind": "ekf", "track.walk.a": "0.3 * exp(-t / 4)"}))
    assert tracking.sd["a"][-1] == pytest.approx(np.sqrt(variance))


@pytest.mark.parametrize("kind", ["ekf", "enkf", "kde-pf"])
def test_bounded_parameter_stays_in_bounds_when_the_data_pull_it_out(kind):
    changes = {"filter.kind": kind, "parameters.a": "uniform(0, 0.8)", "track.walk.a": 0.1}
    draws = bayesid.track(constant(changes)).draws["a"]
    assert draws.min() > 0 and draws.max() < 0.8 and draws.mean() > 0.5


def test_live_steps_equal_the_kalman_filter():
    tracker, (times, values) = bayesid.Tracker(kalman.STUDY), kalman.record()
    steps = [tracker.step(time, {"a": a, "b": b}) for time, (a, b) in zip(times, values, strict=True)]
    np.testing.assert_allclose([list(step["mean"].values()) for step in steps], kalman.exact().mean)
    assert sum(step["log_likelihood"] for step in steps) == pytest.approx(kalman.exact().log_likelihood)
    with pytest.raises(bayesid.InputError, match="in order"):
        tracker.step(times[0], {"a": 0.0})


@pytest.mark.parametrize("kind", ["enkf", "pf"])
def test_quintic_priors_give_an_estimate_and_count_the_lost(kind):
    forced = bayesid.Study(QUINTIC, set={"parameters.A": 0.25, "filter.sampling": "random"})
    changes = {
        "model.initial": {"u": "normal(0, 0.1)", "v": "normal(0, 0.1)"},
        "parameters.k3": "normal(0, 5e3)",
        "parameters.k5": "normal(0, 1e6)",
        "filter.kind": kind,
        "filter.members": 2000,
    }
    summary = bayesid.track(bayesid.Study(forced, data=bayesid.simulate(forced), set=changes)).summary()
    assert summary["lost"] > 500 and "blew up" in summary["warnings"][0]
    assert summary["parameters"]["k5"]["mean"] > 0 and 0 < summary["parameters"]["k3"]["sd"] < 5e3


@pytest.mark.parametrize("kind", ["enkf", "pf", "kde-pf"])
def test_an_unseen_runaway_does_not_swamp_the_mean(kind):
    """Beyond |x| = 1 the state runs away, and nothing is measured until the end."""
    changes = {"model.drift.x": "x^3 - x", "model.initial.x": "normal(0, 0.4)", "filter.kind": kind}
    record = {"t": np.arange(1.0, 7), "y": [np.nan] * 5 + [0.0]}
    tracking = bayesid.track(bayesid.Study(constant(changes), data=record, set={"model.dt": 0.25}))
    assert tracking.summary()["lost"] > 50 and np.abs(tracking.mean["x"]).max() < 0.1


@pytest.mark.parametrize(("weight_of_large", "runaway"), [(1.0, False), (0.01, True)])
def test_runaways_are_judged_by_weight_among_the_members_that_are_left(weight_of_large, runaway):
    sizes = np.repeat([np.nan, 1e4, 1.0], [200, 50, 50])
    weights, kept = np.where(sizes == 1e4, weight_of_large, 1.0), np.ones(300)
    clear_runaway_weights(sizes[None], weights, kept)
    np.testing.assert_array_equal(kept, np.repeat([False, not runaway, True], [200, 50, 50]))


def test_a_runaway_particle_keeps_its_share_of_the_likelihood():
    """A tenth of the particles grow huge, and they alone explain the last row."""
    model = {
        "dt": 1.0,
        "start": 0.0,
        "drift": {"x": "1e6 * max(x - 1.2816, 0)"},
        "initial": {"x": "normal(0, 1)"},
        "observe": {"y": "normal(min(max(x, 10), 20), 1)"},
    }
    study = {"model": model, "data": {"time": "t"}, "filter": {"kind": "pf", "members": 20_000}}
    tracking = bayesid.track(bayesid.Study(study, data={"t": [1.0, 2.0], "y": [np.nan, 20.0]}))
    assert abs(tracking.mean["x"][0]) < 1
    assert tracking.summary()["log_likelihood"] == pytest.approx(np.log(0.1 / np.sqrt(2 * np.pi)), abs=0.1)


@pytest.mark.parametrize("kind", ["enkf", "pf", "kde-pf"])
def test_losing_every_member_names_the_observation_and_a_remedy(kind):
    study = duffing("sparse", {"filter.kind": kind, "filter.members": 64, "parameters.k3": "normal(-500, 1)"})
    with pytest.raises(
        bayesid.BayesidError, match=r"every member blew up at observation 0 \(t = 1\).*model\.dt"
    ):
        bayesid.track(study)


def test_compare_leaves_three_results_that_arviz_opens(tmp_path):
    study = duffing("sparse", {"sampler": {"chains": 2, "draws": 600, "warmup": 150}})
    comparison = bayesid.compare(study, tmp_path, members=3000)
    summary = comparison.summary()
    for method, file in {"mcmc": "posterior.nc", "enkf": "track.nc", "kde-pf": "track.nc"}.items():
        opened = _arviz().from_netcdf(tmp_path / method / file)
        assert float(opened.posterior["c"].mean()) == pytest.approx(
            summary[method]["parameters"]["c"]["mean"], rel=0.01
        )
        assert against(summary[method]["parameters"], answer("sparse"))[0] < 2
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    scores = STEPS["compare"][1](comparison)
    assert scores["enkf_shift"] == pytest.approx(
        max(
            abs(summary["enkf"]["parameters"][name]["mean"] - row["mean"]) / row["sd"]
            for name, row in summary["mcmc"]["parameters"].items()
        )
    )


@pytest.mark.parametrize("record", [*slow("sparse"), *sweep("dense", "noisy")])
def test_kde_particle_filter_matches_the_reference(record):
    summary = bayesid.track(duffing(record, {"filter.kind": "kde-pf", "filter.members": 25_000})).summary()
    shift, narrowest, widest = against(summary["parameters"], answer(record))
    assert shift < 0.75 and narrowest > 0.75 and widest < 1.25


def test_a_runaway_without_weight_leaves_the_moments_alone():
    points = np.array([[1e25, 0.1, 0.2, 0.6], [0.7, 0.7, 0.7, 0.7]])
    mean, covariance = weighted_moments(points, np.array([0, 1, 1, 1]) / 3)
    assert mean[0] == pytest.approx(0.3) and mean[1] == 0.7
    np.testing.assert_allclose(covariance, [[0.07, 0], [0, 0]])
