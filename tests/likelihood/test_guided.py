"""The guided particle filter: exact where the model is linear, and unbiased and quiet where it is not."""

import kalman
import numpy as np
import pytest
from scipy import stats
from support import TRUTH, answer, duffing
from test_filters import AS_CODE

import bayesid
from bayesid.core.streams import new_seeds
from bayesid.integrate.failures import ALL_LOST
from bayesid.likelihood.filters.twisting import twisting_bytes
from bayesid.likelihood.interface import build
from bayesid.likelihood.sequential import Passes
from bayesid.likelihood.spec import Spec

EXACT = 1e-5  # the kernels round their noise to float32
EKF = Spec("ekf")


def particles(kind="guided", members=32, **changes):
    return Spec(kind, members, increments="gaussian", **changes)


def estimates(likelihood, parameters, count, rows=None):
    random = np.random.default_rng(0)
    return np.array([likelihood(parameters, new_seeds(random), rows).value for _ in range(count)])


def at(study, values):
    names = [symbol.name for symbol in study.model.parameters]
    return np.array([values.get(*pair) for pair in zip(names, study.parameters.typical, strict=True)])


@pytest.mark.parametrize(
    ("changes", "spec", "rows"),
    [
        ({}, particles(), kalman.ROWS),
        ({}, particles(members=2), 7),
        ({}, particles(members=300, threshold=1.0), kalman.ROWS),
        ({}, particles(sampling="latin-hypercube"), kalman.ROWS),
        (AS_CODE, particles(), kalman.ROWS),
    ],
    ids=["plain", "prefix", "resampled in several blocks", "latin", "code"],
)
def test_linear_model_gets_the_kalman_answer(changes, spec, rows):
    study = kalman.study(changes)
    found = estimates(build(study, spec).passes(), study.parameters.typical, 3, rows)
    np.testing.assert_allclose(found, kalman.exact(rows).log_likelihood, rtol=0, atol=EXACT)


@pytest.mark.parametrize(("halvings", "predictions"), [(0, False), (1, False), (0, True)])
def test_several_records_of_different_lengths(halvings, predictions):
    short, long = kalman.study(rows=10), kalman.study()
    tables = [{"time": "t", "parameters": {"c": 0.7}}, {"time": "t"}, {"time": "t"}]
    study = bayesid.Study(long, data=[*short.given, *long.given, *short.given], set={"data": tables})
    found, exact = (
        build(study, kind.but(halvings=halvings)).passes(predictions)(study.parameters.typical)
        for kind in (particles(), EKF)
    )
    assert found.value == pytest.approx(exact.value, abs=EXACT)


def test_model_whose_only_noise_is_its_initial_state():
    study = kalman.study({"model.diffusion": {}, "parameters": {"c": 0.4, "k": 2.0, "noise": 0.2}})
    found, exact = (build(study, kind).passes()(study.parameters.typical) for kind in (particles(), EKF))
    assert found.value == pytest.approx(exact.value, abs=EXACT)


def test_estimate_does_not_depend_on_earlier_calls():
    study, seeds = duffing("noisy"), new_seeds(np.random.default_rng(0), 4)
    used, truth = Passes(build(study, EKF).time_grids, particles()), at(study, TRUTH)
    for rows in (40, None, 90):
        used(at(study, {**TRUTH, "k3": 1.2}), seeds[::-1].copy())
        assert used(truth, seeds, rows) == Passes(build(study, EKF).time_grids, particles())(
            truth, seeds, rows
        )
        used(at(study, {**TRUTH, "k3": -50.0}), seeds)
        assert not used.filter.guided
        assert used(truth, seeds, rows) == Passes(build(study, EKF).time_grids, particles())(
            truth, seeds, rows
        )


def test_guide_bytes_is_the_memory_taken():
    study = kalman.study()
    likelihood, steps = build(study, particles()).passes(), build(study, EKF).steps
    likelihood(study.parameters.typical)
    taken = sum(table.nbytes for table in likelihood.filter.twisting.tables)
    assert taken == twisting_bytes(study.model, steps, kalman.ROWS) < twisting_bytes(study.model, steps)


BENT = {
    "dt": 0.25,
    "start": 0.0,
    "drift": {"x": "sin(2*x) - x"},
    "diffusion": {"x": "0.4 + 0.1*cos(2*x)"},
    "initial": {"x": "uniform(-1, 2)"},
    "observe": {"y": "laplace(x + 0.1*x^3, 0.3)"},
}
BENT_RECORD = {"t": [0.5, 1.0, 1.5, 2.0, 2.5], "y": [1.1, 0.4, np.nan, 0.9, 1.3]}


def bent_by_quadrature():
    """The density of BENT's state on a grid of cells, taken through each of Euler's steps."""
    width, h = 0.005, BENT["dt"]
    x = np.arange(-3, 4, width) + width / 2
    means, sds = x + (np.sin(2 * x) - x) * h, (0.4 + 0.1 * np.cos(2 * x)) * np.sqrt(h)
    step, mass = stats.norm.pdf(x[:, None], means, sds) * width, stats.uniform.pdf(x, -1, 3) * width
    for measured in BENT_RECORD["y"]:
        mass = step @ (step @ mass)
        mass *= 1 if np.isnan(measured) else stats.laplace.pdf(measured, x + 0.1 * x**3, 0.3)
    return np.log(mass.sum())


@pytest.mark.parametrize("threshold", [0.5, 1.0])
def test_unbiased_where_nothing_is_linear_or_gaussian(threshold):
    study = bayesid.Study({"model": BENT, "data": {"time": "t"}}, data=BENT_RECORD)
    likelihood, parameters = build(study, particles(members=16, threshold=threshold)).passes(), np.zeros(0)
    likelihood(parameters)
    assert likelihood.filter.guided
    likelihood.filter.twisting.build = lambda discretised, rows: True  # it is the same for every seed
    logs = estimates(likelihood, parameters, 2500) - bent_by_quadrature()
    assert abs(np.exp(logs).mean() - 1) < 4 * stats.sem(np.exp(logs)) < 0.1
    assert logs.mean() < -4 * stats.sem(logs), "the same test must see the bias that the logarithm has"


@pytest.mark.parametrize("record", ["dense", "noisy", "sparse"])
def test_reference_log_likelihoods(record):
    study, known = duffing(record), answer(record)["loglik_at_truth"]
    logs = estimates(build(study, particles(members=128)).passes(), at(study, TRUTH), 30)
    error = np.hypot(stats.sem(logs), known["exact_se"])
    assert abs(logs.mean() + logs.var() / 2 - known["exact"]) < 4 * error < 0.2


@pytest.mark.parametrize("law", ["student_t(3, u, noise)", "laplace(u, noise)"])
def test_outliers_of_a_heavy_tailed_law_do_not_mislead_the_guide(law):
    data = {name: values.copy() for name, values in kalman.study().given[0].items()}
    data["a"][[8, 17]] += [10, -10]
    study = bayesid.Study(kalman.STUDY, data=data, set={"model.observe.a": law})
    likelihood, parameters = build(study, particles(members=128)).passes(), study.parameters.typical
    logs = estimates(likelihood, parameters, 30)
    known = estimates(build(study, particles("pf", 20_000)).passes(), parameters, 10)
    assert likelihood.filter.guided
    assert (
        abs(logs.mean() + logs.var() / 2 - known.mean())
        < 4 * np.hypot(stats.sem(logs), stats.sem(known))
        < 0.5
    )


def precise_pendulum(rows, gap=slice(0)):
    """Its angle is measured to 1e-4 at every step. The noise reaches that only through the speed."""
    model = {
        "dt": 0.01,
        "start": 0.0,
        "drift": {"angle": "speed", "speed": "-60*sin(angle) - 0.7*speed"},
        "diffusion": {"speed": 0.3},
        "initial": {"angle": "normal(1.5, 0.1)", "speed": "normal(0, 3)"},
        "observe": {"y": "normal(angle, 1e-4)"},
    }
    random, angle, speed, measured = np.random.default_rng(0), 1.4, 2.0, np.empty(rows)
    for row in range(rows):
        push = -60 * np.sin(angle) - 0.7 * speed
        angle, speed = angle + 0.01 * speed, speed + 0.01 * push + 0.03 * random.standard_normal()
        measured[row] = angle + 1e-4 * random.standard_normal()
    measured[gap] = np.nan
    data = {"t": 0.01 * np.arange(1, rows + 1), "y": measured}
    return bayesid.Study({"model": model, "data": {"time": "t"}}, data=data)


@pytest.mark.parametrize("gap", [slice(0), slice(3000, 3100)], ids=["whole", "with a late gap"])
def test_precise_record_is_quiet_where_the_bootstrap_filter_is_hopeless(gap):
    study, parameters = precise_pendulum(4000, gap), np.zeros(0)
    guided = estimates(build(study, particles()).passes(), parameters, 10)
    assert guided.std() < 0.1
    assert guided.mean() == pytest.approx(build(study, EKF).passes()(parameters).value, abs=1)
    assert estimates(build(study, particles("pf")).passes(), parameters, 10).std() > 100


def test_a_chaotic_map_seen_in_counts_is_followed_through_its_crashes():
    """The Ricker map, whose step is far from its linearisation and whose counts are often zero."""
    random, x, counts = np.random.default_rng(0), 0.0, []
    for _ in range(100):
        x = 3.8 + x - np.exp(x) + 0.3 * random.standard_normal()
        counts.append(random.poisson(10 * np.exp(x)))
    model = {
        "start": 0,
        "dt": 1,
        "next": {"x": "normal(3.8 + x - exp(x), 0.3)"},
        "initial": {"x": 0.0},
        "observe": {"y": "poisson(10 * exp(x))"},
    }
    study = bayesid.Study({"model": model, "data": {"time": "t"}}, data={"t": np.arange(1, 101), "y": counts})
    guided, plain, many = (
        estimates(build(study, spec).passes(), np.zeros(0), 30)
        for spec in (particles(), particles("pf", 32), particles("pf", 20_000))
    )
    assert guided.std() < 0.6 and plain.std() > 3
    error = np.hypot(stats.sem(guided), stats.sem(many))
    assert abs(guided.mean() + guided.var() / 2 - many.mean() - many.var() / 2) < 4 * error


def assert_falls_back(study, parameters):
    likelihood = build(study, particles(members=256)).passes()
    found = estimates(likelihood, parameters, 3)
    assert not likelihood.filter.guided
    assert np.isfinite(found).all()
    np.testing.assert_allclose(found, estimates(build(study, particles("pf", 256)).passes(), parameters, 3))


def test_guide_that_blows_up_leaves_the_bootstrap_filter():
    """The drift is undefined around the initial mean, but not where most particles are."""
    model = {**BENT, "drift": {"x": "0.1 * log((x - 0.5)^2 - 0.01) - x"}}
    assert_falls_back(bayesid.Study({"model": model, "data": {"time": "t"}}, data=BENT_RECORD), np.zeros(0))


def test_guide_that_loses_a_chaotic_record_leaves_the_bootstrap_filter():
    study = duffing("chaotic")
    assert_falls_back(study, at(study, TRUTH))


def test_model_that_blows_up_is_reported():
    study = duffing("dense")
    assert build(study, particles()).passes()(at(study, {**TRUTH, "k3": -50.0})).cause == ALL_LOST


def test_error_in_a_models_code_is_raised():
    def broken(t, x, p):
        raise KeyError("spring")

    with pytest.raises(bayesid.BayesidError, match="KeyError"):
        build(kalman.study({**AS_CODE, "model.python": {"drift": broken}}), particles()).passes()
