"""Each scheme's order, and that the right one is chosen."""

import ctypes
import itertools
import math

import numpy as np
import pytest
import sympy
from motions import in_lanes, path_of, steps_of, study_of
from scipy import integrate, linalg, stats

import bayesid
from bayesid.compiler.lanes import aligned_zeros, padded
from bayesid.integrate.adaptive import methods
from bayesid.integrate.kernels.library import kernel_address
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec

PENDULUM = {"x": "v", "v": "cos(2*t) - 4*sin(x)"}, {"x": 1.0, "v": 0.0}
ROBERTSON = (
    {"a": "-k*a + 1e4*b*c", "b": "k*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
    {"a": 1.0, "b": 0.0, "c": 0.0},
)


def solved(rates, initial, times, method="DOP853"):
    return integrate.solve_ivp(rates, (0, times[-1]), initial, method, times, rtol=1e-12, atol=1e-16).y


def pendulum(t, state):
    return np.array([state[1], np.cos(2 * t) - 4 * np.sin(state[0])])


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk4", 4), ("splitting", 4)])
def test_order_of_the_drift(scheme, order):
    def error(dt):
        found = np.ravel(list(path_of(study_of(*PENDULUM, scheme=scheme, dt=dt)).values()))
        return np.linalg.norm(found - solved(pendulum, [1, 0], [1.0])[:, 0])

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(order, abs=0.1)


def dormand_prince(t, x, h):
    slopes = np.zeros((methods.STAGES, 2))
    for stage, (weights, node) in enumerate(zip(methods.WEIGHTS[0], methods.NODES[0], strict=True)):
        slopes[stage] = pendulum(t + node * h, point := x + h * weights @ slopes)
    return point, h * methods.ERRORS @ slopes


def rodas(t, x, h):
    matrix = np.eye(2) / (methods.GAMMA * h) - [[0, 1], [-4 * np.cos(x[0]), 0]]
    parts = np.zeros((methods.STAGES, 2))
    for stage, weight in enumerate(methods.TIME_WEIGHTS):
        slope = pendulum(t + methods.IMPLICIT_NODES[stage] * h, x + methods.IMPLICIT_WEIGHTS[stage] @ parts)
        slope += methods.COUPLINGS[stage] @ parts / h + weight * h * np.array([0, -2 * np.sin(2 * t)])
        parts[stage] = np.linalg.solve(matrix, slope)
    return x + methods.IMPLICIT_WEIGHTS[-1] @ parts, parts[5]


@pytest.mark.parametrize(("attempt", "order"), [(dormand_prince, 5), (rodas, 4)])
def test_order_of_the_adaptive_pairs(attempt, order):
    start = np.array([1.0, 2.0])
    ends = [
        integrate.solve_ivp(pendulum, (0.3, 0.3 + h), start, "DOP853", max_step=h / 4).y[:, -1]
        for h in (0.01, 0.02)
    ]
    (fine, fine_estimate), (coarse, coarse_estimate) = (attempt(0.3, start, h) for h in (0.01, 0.02))
    assert np.log2(np.linalg.norm(coarse - ends[1]) / np.linalg.norm(fine - ends[0])) == pytest.approx(
        order + 1, abs=0.3
    )
    assert np.log2(np.linalg.norm(coarse_estimate) / np.linalg.norm(fine_estimate)) == pytest.approx(
        order, abs=0.2
    )


NOISES = {
    "additive": {"x": {"a": "0.7"}, "v": {"a": "0.4"}},
    "multiplicative": {"x": {"a": "0.5*x + 0.3*v"}, "v": {"a": "0.4*sin(x)"}},
    "interacting": {"x": {"a": "0.6*v"}, "v": {"b": "0.5*x^2"}},
}


def mean_after_one_step(study, function):
    """By Gauss–Hermite quadrature over every normal that the step takes."""
    (line,) = build(study, Spec("ekf")).time_grids
    discretised, steps, sources = line.discretise(np.empty(0)), int(line.steps.sum()), line.model.sources
    nodes = (
        np.polynomial.hermite_e.hermegauss(5)[0].astype(np.float32).astype(float)
    )  # as the kernel takes them
    weights = np.linalg.solve(np.vander(nodes, increasing=True).T, [1, 0, 1, 0, 3])
    kicked = sources * (2 if steps > 1 else 1)  # splitting begins with a stretch that has no kick
    grid = np.array(list(itertools.product(range(5), repeat=kicked))).T
    count = grid.shape[1]
    noise = aligned_zeros((steps * sources, padded(count)), np.float32)
    state = aligned_zeros((2, padded(count)))
    noise[-kicked:, :count], state[:] = nodes[grid], [[1.0], [0.5]]
    pointer, size, number = ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_double
    kind = ctypes.CFUNCTYPE(number, pointer, size, size, pointer, pointer, size, number, pointer)
    kind(kernel_address(line.model, "advance"))(
        *(state.ctypes.data, state.shape[1], count, None, discretised.step_signals.ctypes.data),
        *(steps, discretised.step_size[0], noise.ctypes.data),
    )
    return function(*state[:, :count]) @ weights[grid].prod(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk4", 1), ("splitting", 2)])
def test_weak_order(scheme, order, noise):
    """One step's error in an expectation is of one order more. The truth is the generator's Taylor series."""
    drift, (x, v) = {"x": "v - x^3", "v": "-x + v^2"}, (states := sympy.symbols("x v"))
    rates = sympy.Matrix([sympy.sympify(text.replace("^", "**")) for text in drift.values()])
    strengths = sympy.Matrix(
        [[sympy.sympify(row.get(s, "0").replace("^", "**")) for s in "ab"] for row in NOISES[noise].values()]
    )
    series = [x**3 + x * v**2 + v]
    for _ in range(3):
        curved = (strengths * strengths.T * sympy.hessian(series[-1], states)).trace() / 2
        series.append(sympy.expand(sympy.Matrix([series[-1]]).jacobian(states).dot(rates) + curved))

    def error(h):
        study = study_of(drift, {"x": 1.0, "v": 0.5}, [h], diffusion=NOISES[noise], scheme=scheme, dt=h)
        exact = sum(
            float(term.subs({x: 1, v: 0.5})) * h**k / math.factorial(k) for k, term in enumerate(series)
        )
        return mean_after_one_step(study, sympy.lambdify(states, series[0])) - exact

    assert np.log2(error(0.004) / error(0.002)) == pytest.approx(order + 1, abs=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("rk4", 2), ("splitting", 4)])
def test_order_of_a_linear_models_variance(scheme, order, kind):
    drift = np.array([[0, 1], [-4, -0.5]])
    exact = integrate.quad(lambda s: linalg.expm(drift * s)[0, 1] ** 2, 0, 1)[0]

    def error(dt):
        study = study_of(
            {"x": "v", "v": "-4*x - 0.5*v"}, {"x": 0.0, "v": 0.0}, diffusion={"v": 1.0}, scheme=scheme, dt=dt
        )
        return (
            bayesid.Tracker(bayesid.Study(study, set={"filter.kind": kind})).step(1.0, {})["sd"]["x"] ** 2
            - exact
        )

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(order, abs=0.1)


def test_adaptive_steps_follow_a_long_motion():
    times = np.arange(1, 41.0)
    study = study_of(*PENDULUM, times)
    assert steps_of(study)["scheme"] == "adaptive"
    np.testing.assert_allclose(path_of(study)["x"], solved(pendulum, [1, 0], times)[0], atol=1e-4)


def test_a_stiff_model_is_followed_over_ten_decades_of_time_and_six_of_its_rate():
    def robertson(k):
        return lambda t, s: [
            -k * s[0] + 1e4 * s[1] * s[2],
            k * s[0] - 1e4 * s[1] * s[2] - 3e7 * s[1] ** 2,
            3e7 * s[1] ** 2,
        ]

    times, rates = np.logspace(-4, 6, 11), [4e-5, 0.04, 40]
    known = [solved(robertson(k), [1, 0, 0], times, "LSODA") for k in rates]
    study = study_of(*ROBERTSON, times, data={"y": known[1][0]}, parameters={"k": "loguniform(1e-5, 100)"})
    np.testing.assert_allclose(list(path_of(study, {"k": 0.04}).values()), known[1], rtol=1e-5)
    wanted = [stats.norm.logpdf(known[1][0], path[0], 0.01).sum() for path in known]
    np.testing.assert_allclose(in_lanes(study, np.c_[rates])[0], wanted, rtol=1e-5)


@pytest.mark.slow
def test_a_stiff_model_with_noise_has_the_variance_of_its_fast_state():
    """The cube is too small to matter, and only keeps the model from being linear."""
    drift = {"slow": "fast - slow - 1e-9*slow^3", "fast": "1e4 * (0.5*slow - fast)"}
    noise = {"slow": 0.3, "fast": 40.0}
    times, observe = np.arange(1, 31) / 2, {"y": "normal(fast, 0.05)"}
    linear = study_of(
        {**drift, "slow": "fast - slow"}, {"slow": 1.0, "fast": 0.0}, times, diffusion=noise, observe=observe
    )
    record = bayesid.simulate(linear)
    exact, found = (
        bayesid.loglik(
            bayesid.Study(linear, data=record, set={"filter.kind": "ekf", "model.drift.slow": rate})
        )
        for rate in ("fast - slow", drift["slow"])
    )
    assert (exact["steps"]["scheme"], found["steps"]["scheme"]) == ("exact", "adaptive")
    assert found["mean"] == pytest.approx(exact["mean"], abs=0.003) and found["steps"]["count"] < 20_000


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_root_of_a_state_just_below_zero_is_zero(dt):
    study = study_of({"x": "0.06 - x"}, {"x": 0.06}, diffusion={"x": "0.45 * sqrt(x)"}, dt=dt)
    facts = bayesid.loglik(
        bayesid.Study(study, set={"filter.kind": "pf", "filter.members": 20_000}), repeats=8
    )
    scale = 0.45**2 * (1 - np.exp(-1)) / 4  # the state is a noncentral χ² of that scale
    law = stats.ncx2(4 * 0.06 / 0.45**2, 0.06 * np.exp(-1) / scale, scale=scale)
    assert facts["lost"] == 0
    assert facts["mean"] == pytest.approx(
        np.log(law.expect(lambda x: stats.norm.pdf(x, 0, 0.01), ub=0.1)), abs=0.03 if dt is None else 0.1
    )


def test_a_tank_runs_dry():
    times = np.array([1, 1.9, 2.5, 4])
    np.testing.assert_allclose(
        path_of(study_of({"x": "-sqrt(x)"}, {"x": 1.0}, times))["x"],
        np.maximum(1 - times / 2, 0) ** 2,
        atol=1e-7,
    )


def test_a_model_as_code_gets_its_step_too():
    times = np.arange(1, 9.0)
    study = study_of(
        {}, PENDULUM[1], times, python={"drift": lambda t, x, p: [x[1], np.cos(2 * t) - 4 * np.sin(x[0])]}
    )
    known = solved(pendulum, [1, 0], times)[0]
    np.testing.assert_allclose(path_of(study)["x"], known, atol=1e-4)
    found = bayesid.loglik(bayesid.Study(study, data={"t": times, "y": known + 0.01}))["mean"]
    assert found == pytest.approx(8 * stats.norm.logpdf(0.01, 0, 0.01), abs=1e-3)


def test_a_given_step_is_obeyed_and_means_euler():
    study = study_of({"x": "-x"}, {"x": 1.0}, dt=0.25)
    assert path_of(study)["x"][0] == 0.75**4
    assert {"scheme": "euler", "automatic": False, "count": 4}.items() <= steps_of(study).items()
