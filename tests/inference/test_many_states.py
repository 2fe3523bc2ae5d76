"""Runs of many states: right where they can be, and distrusted where they are not."""

import shutil

import numpy as np
import pytest
from fields import LORENZ, LORENZ_TRUTH, Rod, lorenz, lorenz_record
from scipy import special, stats
from support import resumed_at_every_chance, same_draws

import bayesid
from bayesid.criticism.forecasts import forecasts_at
from bayesid.criticism.residuals import departures, misfit_findings
from bayesid.inference.large import route
from bayesid.inference.large.policy import EMULATION
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.large.tuning import grown
from bayesid.samplers.surface import ResponseSurface

SHORT = {"sampler.chains": 2, "sampler.draws": 500, "sampler.warmup": 100}


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    rod = Rod(size=45, rows=20)
    return rod, bayesid.run(rod.study(), tmp_path_factory.mktemp("rod"))


def problems(verdict):
    return {check.kind for check in verdict.checks if check.level == "problem"}


def test_a_rod_has_the_posterior_and_the_evidence_of_quadrature(rod):
    rod, result = rod
    axes = [
        np.linspace(
            *np.log(result.draws[name]).mean() + np.log(result.draws[name]).std() * np.array([-7, 5]), 19
        )
        for name in ("kappa", "loss")
    ]
    logs = np.array([[rod.filtered(np.exp(a), np.exp(b))[0] for b in axes[1]] for a in axes[0]])
    logs += stats.norm.logpdf(axes[0], 3, 0.5)[:, None] + stats.norm.logpdf(axes[1], -1.5, 0.7)
    for axis, name in enumerate(("kappa", "loss")):
        weights, draws = special.softmax(logs).sum(axis=1 - axis), np.log(result.draws[name])
        mean, sd = weights @ axes[axis], np.sqrt(np.cov(axes[axis], aweights=weights, ddof=0))
        assert abs(draws.mean() - mean) < 0.1 * sd and draws.std() == pytest.approx(sd, rel=0.06)
    verdict, cell = bayesid.check(result), np.prod([own[1] - own[0] for own in axes])
    assert verdict.trusted and result.summary()["filter"]["response_surface"]["error"] < 0.1
    assert verdict.summary()["log_evidence"] == pytest.approx(
        special.logsumexp(logs) + np.log(cell), abs=0.15
    )


def test_a_stored_run_has_its_field_as_one_array_and_serves_later_commands(rod, tmp_path):
    shutil.copytree(rod[1].folder, tmp_path / "run")
    result = bayesid.load(tmp_path / "run")
    observed = result.to_arviz(draws=2).observed_data
    assert list(observed.data_vars) == ["y"] and observed["y"].dims == ("row", "y_cell")
    assert np.array_equal(observed["y"], rod[0].measured) and np.array_equal(
        observed["y_cell"], rod[0].cells + 1
    )
    assert np.array_equal(result.study.records[0].columns["y6"], rod[0].measured[:, 1])
    assert "<mi>T</mi>" in (tmp_path / "run" / "report.html").read_text("utf-8")
    for task in (
        bayesid.suggest,
        lambda result: bayesid.compare(result.study),
        lambda result: bayesid.Tracker(result.study),
    ):
        with pytest.raises(bayesid.InputError, match=r"with indices|many states"):
            task(result)


@pytest.mark.slow
def test_a_field_is_predicted(rod, tmp_path):
    summary = bayesid.predict(rod[1], tmp_path).summary()
    assert list(summary["rmse"]) == ["y"] and 0.8 < summary["coverage"]["y"] < 0.98
    state, number = rod[1].study.model.state_fields[0].name, 20
    cell = bayesid.predict(rod[1], of=f"{state}[{number}]", ahead=rod[1].study.records[0].time[1], paths=40)
    (paths,), (quantities,) = cell.paths.values(), cell.quantities.values()
    assert np.array_equal(quantities["last"], paths[:, -1]) and (quantities["max"] >= paths.max(axis=1)).all()


def test_a_surface_finds_a_polynomial_and_its_error_shows_when_there_is_none():
    points = np.random.default_rng(1).normal([1e6, 0], [1, 1e-4], (60, 2))
    x, y = (points - [1e6, 0]).T * [[1], [1e4]]
    surface, error = ResponseSurface.fit(points, x**3 - x * y, 3)
    assert error < 1e-6 and surface(points) == pytest.approx(x**3 - x * y, abs=1e-6)
    assert ResponseSurface.fit(points, np.abs(x), 3)[1] > 0.1
    assert surface.as_log_density(np.array([[1e6 + 50, 0]]))[0] < -1000
    assert ResponseSurface.from_tree(surface.to_tree()) == surface


def two_peaks(changes=None):
    """Only the square of `root` matters."""
    drift = "kappa * (T[i-1] - 2*T[i] + T[i+1]) - loss * T[i]"
    parameters = {"root": "normal(0, 4)", "loss": 0.3}
    return Rod(size=45, rows=10).study(
        {
            "parameters": parameters,
            "model.define.kappa": "root^2",
            "model.drift.T[i]": drift,
            **SHORT,
            **(changes or {}),
        }
    )


@pytest.mark.slow
def test_two_peaks_are_both_sampled_if_that_is_cheap_and_otherwise_distrusted(monkeypatch):
    result = bayesid.run(two_peaks({"sampler.draws": 300}))
    assert (
        "response_surface" not in result.summary()["filter"] and 0.3 < (result.draws["root"] > 0).mean() < 0.7
    )
    monkeypatch.setattr(route, "EMULATION", type(EMULATION)(costliest_chains=0))
    assert "modes" in problems(bayesid.check(bayesid.run(two_peaks())))


@pytest.mark.slow
def test_a_posterior_that_no_surface_fits_is_distrusted(monkeypatch):
    monkeypatch.setattr(route, "EMULATION", type(EMULATION)(costliest_chains=0))
    stairs = {"parameters.root": "normal(4.5, 0.6)", "model.define.kappa": "root^2 + 6 * sin(40 * root)"}
    assert not bayesid.check(bayesid.run(two_peaks(stairs))).trusted


@pytest.mark.slow
def test_a_ring_is_right_and_trusted_and_resumes_to_the_same_draws(tmp_path):
    study = lorenz(20, lorenz_record(20, 40, 1)[1], SHORT)
    result = bayesid.run(bayesid.Study(study, set={"run.workers": 2}))
    assert all(
        abs(result.parameters[name]["mean"] - x) < 3.5 * result.parameters[name]["sd"]
        for name, x in LORENZ_TRUTH.items()
    )
    assert bayesid.check(result).trusted and result.summary()["filter"]["members"] >= 128
    wider = result.plan.filter
    assert grown(wider, result.study.model, 8).radius == pytest.approx(2 * wider.radius, rel=0.01)
    assert same_draws(resumed_at_every_chance(study, tmp_path), result)
    assert bayesid.fit(study).best["F"] == pytest.approx(
        result.parameters["F"]["mean"], abs=0.3 * result.parameters["F"]["sd"]
    )


@pytest.mark.slow
def test_too_few_members_are_distrusted():
    study = lorenz(100, lorenz_record(100, 100, 1)[1], {"filter.members": 12, "filter.radius": 6, **SHORT})
    verdict = bayesid.check(bayesid.run(study))
    assert "filter" in problems(verdict) and any(
        "remove filter.members and filter.radius" in text for text in verdict.findings
    )


@pytest.mark.slow
def test_a_record_that_no_ensemble_follows_is_refused():
    data = {name: own[7::8] for name, own in lorenz_record(40, 480, 1)[1].items() if name[-1] in "t13579"}
    with pytest.raises(bayesid.InputError, match=r"512 members.*does not follow this record.*more often"):
        bayesid.run(lorenz(40, data))


@pytest.mark.slow
def test_steps_that_are_too_long_are_distrusted():
    assert "step" in problems(
        bayesid.check(bayesid.run(lorenz(40, lorenz_record(40, 50, 1)[1], {"model.dt": 0.05, **SHORT})))
    )


@pytest.mark.parametrize(
    ("fault", "test"),
    [
        (None, None),
        ("biased sensor", "places"),
        ("warm patch", "places"),
        ("shared error", "neighbours"),
        ("wrong coefficient", "motion"),
        ("noisier", "scale"),
    ],
)
def test_the_forecast_errors_of_a_field_are_tested_together(fault, test):
    forcing = 8 + 2 * (np.abs(np.arange(200) - 50) < 10) * (fault == "warm patch")
    data, shared = (
        lorenz_record(200, 100, 2, forcing=forcing)[1],
        0.4 * np.random.default_rng(2).standard_normal(100),
    )
    data["y17"] = data["y17"] + (fault == "biased sensor")
    data = {name: own + shared * (name != "t" and fault == "shared error") for name, own in data.items()}
    changes = {
        "wrong coefficient": {"model.drift.x[i]": "0.95 * " + LORENZ},
        "noisier": {"model.observe.y[i]": "normal(x[i], 0.94)"},
    }
    study = lorenz(200, data, changes.get(fault))
    fits = forecasts_at(study, first_spec(study).but(frozen_seed=1), np.array([[8.0, 1.0]]))
    tests = {one.kind for one in departures(study, fits) if one.is_sizeable}
    assert test in tests if fault else not tests and len(misfit_findings(study, fits)) == 1


@pytest.mark.sweep
def test_the_truth_lies_as_far_from_twenty_posteriors_as_their_sds_say():
    distances = []
    for seed in range(20):
        rows = bayesid.run(
            lorenz(40, lorenz_record(40, 100, seed)[1], {"seed": seed, "run.workers": "auto"})
        ).parameters
        distances.append([(rows[name]["mean"] - x) / rows[name]["sd"] for name, x in LORENZ_TRUTH.items()])
    assert 0.6 < np.sqrt(np.mean(np.square(distances))) < 1.3
