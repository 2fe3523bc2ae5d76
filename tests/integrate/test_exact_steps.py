"""Linear models, against Van Loan's exponential and a textbook Kalman filter."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from motions import in_lanes, path_of, steps_of, study_of
from scipy import integrate, interpolate, linalg, stats

import bayesid
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build

TIMES = np.arange(120) / 4
INPUT = np.sin(0.9 * TIMES) + np.cos(2.1 * TIMES)
BETWEEN = {
    "hold": interpolate.interp1d(TIMES, INPUT, "previous"),
    "linear": interpolate.interp1d(TIMES, INPUT),
    "cubic": interpolate.CubicSpline(TIMES, INPUT),
    "bandlimited": lambda t: np.sin(0.9 * t) + np.cos(2.1 * t),
}


def chain(n, stiffness):
    slopes = np.eye(n, k=1) - stiffness * np.eye(n, k=-1) - 0.7 * np.eye(n)
    drift = {f"x{i}": f"x{i + 1} * {int(i < n - 1)} - k * x{i - 1} - 0.7 * x{i}" for i in range(1, n)}
    drift[f"x{n - 1}"] = f"-k * x{n - 2} - 0.7 * x{n - 1}"
    return slopes, {"x0": "x1 - 0.7 * x0 + 1", **drift}


def kalman(slopes, times, values):
    """The last state has unit noise, the first is pushed by 1, and it is measured with an sd of 0.1."""
    n, total = len(slopes), 0.0
    mean, covariance, intensity = np.zeros(n), np.zeros((n, n)), np.diag(np.eye(n)[-1])
    for gap, value in zip(np.diff(times, prepend=0), values, strict=True):
        large = linalg.expm(np.block([[-slopes, intensity], [0 * slopes, slopes.T]]) * gap)
        step = large[n:, n:].T
        mean = step @ mean + np.linalg.solve(slopes, step - np.eye(n))[:, 0]
        covariance = step @ covariance @ step.T + step @ large[:n, n:]
        if not np.isnan(value):
            gain = covariance[0] / (variance := covariance[0, 0] + 0.01)
            total += stats.norm.logpdf(value, mean[0], np.sqrt(variance))
            mean, covariance = mean + gain * (value - mean[0]), covariance - np.outer(gain, gain) * variance
    return total


@pytest.mark.parametrize("n", [2, 11])
def test_every_gaussian_filter_has_the_kalman_likelihood_as_the_gain_settles_and_unsettles(n):
    times = np.cumsum([0.25] * 150 + [0.6] + [0.25] * 100 + [0.1] * 50)
    values = 0.3 * np.random.default_rng(0).standard_normal(len(times))
    values[[100, 240, 241]] = np.nan
    drift = chain(n, 2)[1]
    study = study_of(
        drift,
        dict.fromkeys(drift, 0.0),
        times,
        data={"y": values},
        parameters={"k": "lognormal(0, 1)"},
        diffusion={f"x{n - 1}": 1.0},
        observe={"y": "normal(x0, 0.1)"},
    )
    known = [kalman(chain(n, k)[0], times, values) for k in (2, 0.3, 50)]
    assert steps_of(study, {"k": 2})["count"] == len(times)
    np.testing.assert_allclose(in_lanes(study, [[2], [0.3], [50]])[0], known, rtol=1e-8)
    for kind in ("ekf", "ukf"):
        assert bayesid.loglik(bayesid.Study(study, set={"filter.kind": kind}), {"k": 2})[
            "mean"
        ] == pytest.approx(known[0], rel=1e-7)
    tracked = bayesid.track(bayesid.Study(study, set={"parameters.k": 2.0}))
    assert tracked.summary()["log_likelihood"] == pytest.approx(known[0], rel=1e-7)


@pytest.mark.parametrize("gaps", [[], [140]], ids=["settled at once", "with a gap, row by row"])
def test_a_large_model_has_the_kalman_likelihood(gaps):
    times, (slopes, drift) = 2.0 * np.arange(1, 301), chain(41, 1)
    slopes, drift = slopes + 0.69 * np.eye(41), {x: f"{rate} + 0.69 * {x}" for x, rate in drift.items()}
    values = np.random.default_rng(0).standard_normal(len(times))
    values[gaps] = np.nan
    tables = {"parameters": {"k": 1.0}, "diffusion": {"x40": 1.0}, "observe": {"y": "normal(x0, 0.1)"}}
    study = study_of(drift, dict.fromkeys(drift, 0.0), times, data={"y": values}, **tables)
    likelihood = build(study, first_spec(study)).passes()
    assert likelihood(study.parameters.typical).value == pytest.approx(
        kalman(slopes, times, values), rel=1e-7
    )


@pytest.mark.parametrize("between", BETWEEN)
def test_each_kind_of_input(between):
    inputs = {"u": {"column": "u", "between": between}}
    study = study_of({"x": "(u - 3*x) / 2"}, {"x": 0.0}, TIMES, data={"u": INPUT}, inputs=inputs)
    known, source = [0.0], BETWEEN[between]
    for end in TIMES[1:]:
        push = integrate.quad(lambda t, end=end: np.exp(1.5 * (t - end)) * source(t) / 2, end - 0.25, end)[0]
        known.append(known[-1] * np.exp(-1.5 / 4) + push)
    assert steps_of(study)["scheme"] == "exact"
    np.testing.assert_allclose(path_of(study)["x"], known, atol=1e-5 if between == "bandlimited" else 1e-12)


@pytest.fixture(scope="module")
def decay():
    parameters = {"rate": "loguniform(1e-9, 1e9)"}
    return study_of({"x": "1 - rate * x"}, {"x": 0.0}, diffusion={"x": 2.0}, parameters=parameters)


@given(st.lists(st.floats(-9, 9), min_size=1, max_size=20))
def test_any_rate_however_stiff(decay, exponents):
    rate = 10.0 ** np.array(exponents)
    mean, variance = -np.expm1(-rate) / rate, -2 * np.expm1(-2 * rate) / rate
    np.testing.assert_allclose(
        in_lanes(decay, rate[:, None])[0],
        stats.norm.logpdf(0, mean, np.sqrt(variance + 1e-4)),
        rtol=1e-10,
        atol=1e-10,
    )


def test_particles_take_exact_steps_too():
    study = study_of(
        {"x": "v", "v": "-4*x - v"},
        {"x": 1.0, "v": 0.0},
        [1, 3],
        diffusion={"v": 1.0},
        observe={"y": "normal(x, 0.3)"},
    )
    found = bayesid.loglik(
        bayesid.Study(study, set={"filter.kind": "pf", "filter.members": 5000}), repeats=40
    )
    assert found["steps"]["count"] == 2
    assert found["mean"] == pytest.approx(bayesid.loglik(study)["mean"], abs=4 * found["sd"] / np.sqrt(40))


@pytest.mark.parametrize(
    ("rate", "scheme"),
    [
        ("k * (cos(t) - k) * sin(t) - x", "exact"),
        ("cos(k * t) - x", "adaptive"),
        ("-t * x", "adaptive"),
        ("k - abs(x)", "adaptive"),
    ],
)
def test_linearity_is_found_from_the_formulas(rate, scheme):
    study = study_of({"x": rate}, {"x": 1.0}, [1, 2], parameters={"k": "uniform(1, 3)"})
    assert build(study, first_spec(study)).stepping.scheme == scheme
    fixed = bayesid.Study(study, set={"model.dt": 1e-3, "model.scheme": "rk4"})
    assert in_lanes(study, [[2]])[0] == pytest.approx(bayesid.loglik(fixed, {"k": 2})["mean"], rel=1e-5)
