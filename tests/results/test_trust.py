"""What has not been measured is not trusted, and what stands in for a measurement can fail."""

from dataclasses import replace

import numpy as np
import pytest
from motions import study_of
from scipy import stats

import bayesid
from bayesid.core.journal import Journal
from bayesid.core.parallel.team import Team
from bayesid.criticism.forecasts import forecasts_at
from bayesid.criticism.residuals import misfit_findings
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement import bias, filters
from bayesid.likelihood.spec import Spec
from bayesid.results.checks import reweighting
from bayesid.results.checks.forecasts import forecasting_filter

BRIEF = {"sampler.chains": 4, "sampler.draws": 500, "sampler.warmup": 100, "sampler.particles": 64}


def prices(sigma, rows=60, **changes):
    """Precise rows of a geometric Brownian motion, whose steps are the less Gaussian the larger sigma is."""
    values = np.exp(np.cumsum(sigma * np.random.default_rng(0).standard_normal(rows) - sigma**2 / 2))
    more = {"diffusion": {"x": "sigma * x"}, "observe": {"y": "normal(x, 1e-12)"}, "data": {"y": values}}
    parameters = {"mu": "normal(0, 0.5)", "sigma": "lognormal(-1.5, 1)"}
    study = study_of({"x": "mu * x"}, {"x": 1.0}, np.arange(1, rows + 1), parameters=parameters, **more)
    return bayesid.Study(study, set={**BRIEF, "filter.kind": "ekf", **changes})


def filter_finding(result):
    return next(check for check in bayesid.check(result).checks if check.kind == "filter")


@pytest.fixture
def no_particles(monkeypatch):
    monkeypatch.setattr(reweighting, "unbiased_filter", lambda *_: None)


@pytest.mark.parametrize(("sigma", "level"), [(0.03, "passed"), (0.8, "problem")])
def test_where_no_particle_filter_can_judge_the_ekf_simulated_records_do(sigma, level, no_particles):
    finding = filter_finding(bayesid.run(prices(sigma)))
    assert finding.level == level and "simulated records" in finding.text


@pytest.mark.slow
def test_the_bias_on_simulated_records_is_the_known_one():
    """The EKF's variance for a row is σ², and the true one exp(σ²) − 1, so it takes the root of that for σ."""
    sigma, rows = 0.3, 2000
    study, sds = (
        prices(sigma, rows, **{"parameters.mu": 0.0, "model.observe.y": "normal(x, 1e-9 * x)"}),
        [np.sqrt(0.5 / rows)],
    )
    positions = np.log(sigma) + sds * stats.norm.ppf((np.arange(400)[:, None] + 0.5) / 400)
    study = bayesid.Study(study, set={"model.initial.x": 1e40})
    with Team(study, 1) as team:
        spec = Spec("ekf", halvings=2)
        found = bias.measure_bias(Evaluator(team, Journal()), spec, positions, np.log([sigma]))
    known = np.log(np.sqrt(np.expm1(sigma**2)) / sigma) / sds[0]
    assert found.shifts[0] == pytest.approx(known, abs=3 * found.error) and known > 6 * found.error
    assert found.non_gaussian > 0.95 / np.sqrt(2)  # a lognormal's skewness alone gives that


@pytest.mark.slow
def test_a_filter_that_nothing_can_judge_is_distrusted(no_particles, monkeypatch):
    monkeypatch.setattr(bias, "measure_bias", lambda *_: None)
    finding = filter_finding(bayesid.run(prices(0.03)))
    assert finding.level == "problem" and "could not be measured" in finding.text


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "kind"), [(0.03, "enkf"), (0.8, "ekf")])
def test_an_enkf_is_paid_for_only_where_it_could_be_trusted(sigma, kind, monkeypatch):
    monkeypatch.setattr(filters, "unbiased_filter", lambda *_: None)
    monkeypatch.setattr(filters.FilterAxis, "_route_with_surrogate", lambda *_: None)
    brief = {"filter.kind": "auto", "filter.members": 256, "sampler.draws": 10, "sampler.warmup": 0}
    assert bayesid.run(prices(sigma, 20, **brief)).plan.filter.filter_kind == kind


def regimes(seed, rows=120):
    random = np.random.default_rng(seed)
    values = 4 * (np.cumsum(random.random(rows) < 0.08) % 2) + 0.3 * random.standard_normal(rows)
    model = {
        "dt": 1.0,
        "start": 0.0,
        "next": {"s": "binomial(1, p + s * (1 - 2 * p))"},
        "initial": {"s": "binomial(1, 0.5)"},
        "observe": {"y": "normal(4 * s, sd)"},
    }
    study = {
        "model": model,
        "parameters": {"p": "beta(2, 18)", "sd": "lognormal(-1, 1)"},
        "data": {"time": "t"},
    }
    return bayesid.Study(study, data={"t": np.arange(1.0, rows + 1), "y": values}, set={"run.workers": 1})


def test_a_forecast_with_two_peaks_is_judged_by_its_ranks():
    def rejected(kind, sd):
        studies, spec = map(regimes, range(10)), Spec(kind, increments="gaussian")
        found = (
            misfit_findings(one, forecasts_at(one, spec.but(members=512), np.array([[0.08, sd]])))
            for one in studies
        )
        return sum(any(finding.level == "problem" for finding in findings) for findings in found)

    assert rejected("pf", 0.3) == 0 and rejected("pf", 0.15) == 10 and rejected("ekf", 0.3) > 0


@pytest.mark.slow
def test_after_guided_particles_the_fit_is_judged_by_a_filter_that_tracks():
    result = bayesid.run(bayesid.Study(regimes(0), set={**BRIEF, "filter.kind": "pf", "filter.members": 256}))
    guided = result.plan.filter.but(filter_kind="guided")
    result.plan = replace(result.plan, filter=guided)
    assert forecasting_filter(result).filter_kind == "pf"
    result.plan = replace(result.plan, filter=Spec("ekf"), correction=guided)
    assert forecasting_filter(result).filter_kind == "ekf"


@pytest.mark.parametrize("noise", [{}, {"x": 0.1}], ids=str)
def test_fit_says_when_it_takes_heavy_tails_for_a_gaussian(noise):
    more = {
        "observe": {"y": "student_t(3, x, s)"},
        "parameters": {"s": "lognormal(-2, 1)"},
        "diffusion": noise,
    }
    values = 0.1 * np.random.default_rng(0).standard_t(3, 30)
    warnings = bayesid.fit(
        study_of({"x": "-x"}, {"x": 0.0}, np.arange(1, 31), data={"y": values}, **more)
    ).summary()["warnings"]
    assert any("takes student_t in 'y' for the nearest Gaussian" in text for text in warnings) == bool(noise)
