"""The steps of a model of many states, against SciPy and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from fields import Rod, followed, lorenz, lorenz_rates
from scipy import integrate, linalg, sparse

from bayesid.integrate.choice import choose_stepping
from bayesid.integrate.stencils.matrices import exponential
from bayesid.integrate.stencils.noise import draw_increments, new_increments
from bayesid.model.stepping import Stepping

LOCAL = {"filter.kind": "local-enkf"}


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_each_scheme_has_its_order(scheme, order):
    changes = {"model.diffusion": {}, "model.initial.x[i]": "3 * sin(i)", "parameters.F": 8.0, **LOCAL}
    changes["model.drift.x[i]"] = "(x[i+1] - x[i-2]) * x[i-1] - d * x[i] + F * cos(3 * t)"
    study, start = lorenz(30, {"t": [0.2, 0.4], "y1": [0.0, 0.0]}, changes), 3 * np.sin(np.arange(1, 31))
    exact = integrate.solve_ivp(
        lambda t, x: lorenz_rates(x, 8 * np.cos(3 * t)), (0, 0.4), start, "DOP853", rtol=1e-13, atol=1e-13
    ).y[:, -1]
    errors = [
        np.abs(followed(study, {"d": 1.0}, Stepping(scheme, 0.01, halvings=n))[:, -1, 0] - exact).max()
        for n in (0, 1)
    ]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_implicit_steps_keep_the_stationary_variance_where_explicit_ones_blow_up():
    changes = {
        "model.drift.x[i]": "F * (x[i-1] - 2*x[i] + x[i+1]) - d * x[i]",
        "model.initial.x[i]": 0.0,
        **LOCAL,
    }
    study, values = lorenz(64, {"t": [40.0], "y1": [0.0]}, changes), {"F": 50.0, "d": 1.0}
    variance = np.mean(0.25 / 2 / (1 + 100 * (1 - np.cos(2 * np.pi * np.arange(64) / 64))))
    assert followed(study, values, Stepping("midpoint", 0.1), 2000).var() == pytest.approx(variance, rel=0.04)
    assert not np.isfinite(followed(study, values, Stepping("rk4", 0.1))).any()


def test_a_stiff_rod_gets_implicit_steps_and_a_ring_explicit_ones():
    rod, ring = Rod(rows=5).study(LOCAL), lorenz(40, {"t": [0.05, 0.1], "y1": [0.0, 0.0]})
    stiff = choose_stepping(rod.model, rod.records, np.array([[2000.0, 0.3]]))
    assert stiff.scheme == "midpoint" and stiff.dt > 10 * 2.8 / 8000
    assert choose_stepping(ring.model, ring.records, np.array([[8.0, 1.0]])).scheme == "rk4"


@pytest.mark.parametrize("scheme", ["midpoint", "rk4"])
def test_a_jump_within_a_step_gives_each_cell_its_true_impulse(scheme):
    changes = {
        "model.drift.x[i]": "F * step(t - 0.2 - i / 70) + d * sign(0.9 - i / 50 - t) + floor(t + 0.1 + i / 45)",
        "model.diffusion": {},
        "model.initial.x[i]": 0.0,
        **LOCAL,
    }
    study, cells = lorenz(30, {"t": [1.0], "y1": [0.0]}, changes), np.arange(1, 31)
    states = followed(study, {"F": 3.0, "d": 1.0}, Stepping(scheme, 0.1))[:, 0, 0]
    impulses = 3 * (0.8 - cells / 70), 2 * (0.9 - cells / 50) - 1, 0.1 + cells / 45
    assert states == pytest.approx(sum(impulses), abs=1e-9)


def increments(halvings, members=16, centred=False, sources=4000):
    noise = new_increments(sources, members, halvings, centred)
    noise.seed[0], steps = 3, []
    for step in range(2 << halvings):
        draw_increments(noise, step, 0)
        steps.append(noise.normals[:, :members].copy())
    return np.array(steps)


def test_halved_steps_have_independent_increments_that_add_up_to_the_whole():
    whole, eighths = increments(0), increments(3)
    assert eighths.reshape(2, 8, -1).sum(axis=1) / 8**0.5 == pytest.approx(whole.reshape(2, -1), abs=1e-12)
    assert np.cov(eighths.reshape(16, -1)) == pytest.approx(np.eye(16), abs=0.025)


def test_centred_increments_leave_the_mean_and_give_the_true_variance():
    (normals, _) = increments(0, 7, centred=True)
    assert np.abs(normals.sum(axis=1)).max() < 1e-12 and normals.var(axis=1, ddof=1).mean() == pytest.approx(
        1, abs=0.03
    )


def test_the_exponential_of_a_stiff_vibration():
    n, h = 20, 0.3
    stiffness = 1e5 * np.linalg.matrix_power(2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), 2)
    rates = np.block([[np.zeros((n, n)), np.eye(n)], [-stiffness, -0.5 * np.eye(n) - 1e-3 * stiffness]])
    noise = np.diag([0.0] * n + [1.0] * n)
    transition, responses, covariance = exponential(sparse.csr_array(rates), h, 3, sparse.csr_array(noise))
    stationary, exact = linalg.solve_continuous_lyapunov(rates, -noise), linalg.expm(h * rates)
    assert transition == pytest.approx(exact, abs=1e-8 * np.abs(exact).max())
    assert covariance == pytest.approx(stationary - exact @ stationary @ exact.T, abs=1e-8)
    before = None
    for k, response in enumerate(responses):  # by parts
        assert rates @ response + np.eye(2 * n) == pytest.approx(k / h * before if k else exact, abs=1e-6)
        before = response


def test_exact_paths_have_the_kalman_filters_moments():
    rod = Rod(rows=2)
    study, (transition, noise, start) = rod.study(), rod.matrices(20.0, 0.3)
    stepping = replace(choose_stepping(study.model, study.records, np.ones((1, 2))), halvings=2)
    states = followed(study, {"kappa": 20.0, "loss": 0.3}, stepping, 4000)[:, 0]
    covariance = transition[:, :49] @ transition[:, :49].T + noise
    assert stepping.scheme == "exponential"
    assert states.mean(axis=1) == pytest.approx((transition @ start)[:50], abs=0.03)
    assert states.var(axis=1) == pytest.approx(covariance.diagonal()[:50], rel=0.1, abs=1e-12)
