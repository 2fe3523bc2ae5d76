"""Laplace fits, score tests, robust sds and the tests of the innovations, on regressions with closed forms."""

import numpy as np
import pytest
from scipy import signal, stats

import bayesid
from bayesid.criticism.candidates import Candidate, plus
from bayesid.criticism.laplace_fit import laplace_fit
from bayesid.criticism.residuals import departures
from bayesid.criticism.sandwich import robust_factors
from bayesid.criticism.screening import Screen
from bayesid.criticism.stability import divisions, instabilities
from bayesid.likelihood.interface import build_near
from bayesid.samplers.mixture import Mixture

ROWS = 800
TIME = np.arange(ROWS) / ROWS
LOAD = np.random.default_rng(0).normal(size=ROWS)


def white(seed):
    return np.random.default_rng(seed).normal(size=ROWS)


def level_fit(values):
    """The fit of a constant `level`, whose prior has an sd of 10, to values with unit noise."""
    model = {
        "drift": {"x": 0},
        "initial": {"x": "level"},
        "inputs": {"load": {"column": "load"}},
        "observe": {"y": "normal(x + 1e-9*load, 1)"},
    }
    tree = {"model": model, "parameters": {"level": "normal(0, 10)"}, "data": {"time": "t"}}
    study = bayesid.Study(tree, data={"t": TIME, "y": values, "load": LOAD})
    return laplace_fit(study, build_near(study, np.zeros(1), {}, 0.5).spec, Mixture([1], [[0.0]], [[[0.01]]]))


def regression_evidence(values, *columns):
    covariance = 100 + np.eye(ROWS) + sum(np.outer(column, column) for column in columns)
    return stats.multivariate_normal(cov=covariance).logpdf(values)


def sensor_term(name, shape, size=1.0):
    return Candidate.term(name, [(("observe", "y"), plus(f"+ {name}*{shape}"))], name, size)


def test_a_laplace_fit_of_a_linear_model_is_its_posterior():
    fit = level_fit(values := 3 + white(1))
    assert fit.log_evidence == pytest.approx(regression_evidence(values), abs=0.01)
    assert fit.estimates["level"] == pytest.approx((values.mean(), ROWS**-0.5), rel=1e-3)


def test_the_scores_give_the_bayes_factors_of_linear_terms():
    values = 3 + white(2) + 0.8 * TIME + 0.2 * LOAD
    terms = [sensor_term("a", "t", 2), sensor_term("b", "load"), sensor_term("c", "t^2", 0.1)]
    screen = Screen.of(level_fit(values), terms, {})
    for chosen in ([0], [1], [2], [0, 1], [0, 1, 2]):
        columns = [[2 * TIME, LOAD, 0.1 * TIME**2][number] for number in chosen]
        exact = regression_evidence(values, *columns) - regression_evidence(values)
        assert screen.gain(chosen) == pytest.approx(exact, abs=0.02)
    assert sorted(screen.promising(3, 6)[-1]) == [0, 1]


def test_a_term_that_repeats_an_unknown_or_another_term_is_never_taken():
    terms = [sensor_term("a", "1", 1e3), sensor_term("b", "t"), sensor_term("c", "2*t")]
    screen = Screen.of(level_fit(white(3) + TIME), terms, {})
    assert screen.gain([0]) == screen.gain([1, 2]) == -np.inf and screen.gain([1]) > 10


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.8])
def test_the_robust_sd_of_a_mean_is_that_of_an_autoregression(correlation):
    errors = (signal.lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], white(n)) for n in range(12))
    factors = np.array([robust_factors(level_fit(values))["level"] for values in errors])
    exact = np.sqrt((1 + correlation) / (1 - correlation))
    assert factors.min() >= 1 and 0.9 < np.sqrt(np.mean(factors**2)) / exact < 1.25


def test_each_stretch_has_its_own_mean_and_a_step_is_found():
    fit = level_fit(values := white(4) + 0.6 * (TIME > 0.5))
    stretches, (level, sd) = divisions(fit)[0], fit.estimates["level"]
    assert level + sd * stretches.shifts[:, 0] == pytest.approx(values.reshape(8, -1).mean(axis=1), abs=2e-3)
    assert [one[:2] for one in instabilities(fit)] == [("level", "stretches")]
    assert not instabilities(level_fit(white(4)))


def test_rare_outliers_do_not_make_the_stretches_differ():
    priors = {"df": "lognormal(1.4, 0.8)", "s": "lognormal(0, 1)"}
    model = {"drift": {"x": 0}, "initial": {"x": 0}, "observe": {"y": "student_t(df, x, s)"}}
    tree, squares = {"model": model, "parameters": priors, "data": {"time": "t"}}, []
    for seed in range(30):
        spikes = 16 * white(100 + seed) * (np.random.default_rng(200 + seed).random(ROWS) < 0.02)
        study = bayesid.Study(tree, data={"t": TIME, "y": white(seed) + spikes})
        start = Mixture([1], [[1.4, 0.0]], [0.01 * np.eye(2)])
        fit = laplace_fit(study, build_near(study, np.array([4.0, 1.0]), {}, 0.5).spec, start)
        squares.append(divisions(fit)[0].scatter ** 2)
    assert (np.mean(squares, axis=0) < 1.2).all()


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("scale", 1.4 * white(5)),
        ("pattern", signal.lfilter([0.92], [1, -0.4], white(5))),
        ("trend", white(5) + 0.4 * np.cos(6 * TIME)),
        ("line", white(5) + 0.45 * np.sin(1000 * TIME)),
        ("input", white(5) + 0.25 * np.roll(LOAD, 3)),
        ("start", white(5) + 8 * np.exp(-200 * TIME)),
        ("tails", white(5) + 9 * (np.arange(ROWS) % 200 == 150)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_each_departure_from_white_noise_is_named(kind, values):
    fit, plain = level_fit(values), level_fit(white(5))
    assert kind in {one.kind for one in departures(fit.study, fit.forecasts)}
    assert not departures(plain.study, plain.forecasts)
