"""Coloured and drifting errors, noisy inputs and stationary starts, against answers that need no filter."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, linalg, signal, stats

import bayesid
from bayesid.data.wiener import _whitening_filters, precision_weighted
from bayesid.integrate.fine_steps import fine_time_grid
from bayesid.integrate.paths import initial_state
from bayesid.results.checks.quick import _periodic_input_findings

TIME = np.cumsum(np.random.default_rng(1).integers(1, 4, 40)).astype(float)
VALUES = np.random.default_rng(2).normal(size=40)
SPRING = {"drift": {"u": "v", "v": "-k*u - c*v"}, "diffusion": {"v": "s"}, "initial": "stationary"}


def study(model, parameters=None, data=None, **tables):
    model = {"observe": {"y": "normal(u, 0.3)"}, **model}
    tree = {"model": model, "parameters": parameters or {}, "data": {"time": "t"}, **tables}
    return bayesid.Study(tree, data=data or {"t": TIME, "y": VALUES})


def gaussian_density(covariance):
    return stats.multivariate_normal(cov=covariance + 0.09 * np.eye(40)).logpdf(VALUES)


def start_of(study):
    values = study.parameters.typical
    return initial_state(fine_time_grid(study.model, study.records[0], values[None]).model).moments(values)


def still(t, x, p):
    return 0 * x


@pytest.mark.parametrize(
    "dynamics",
    [
        {"drift": {"u": 0}},
        {"next": {"u": "u"}, "dt": 1},
        {"python": {"drift": still}, "dt": 0.01, "scheme": "rk4"},
    ],
    ids=["formulas", "map", "code"],
)
def test_the_processes_have_the_covariances_that_the_manual_gives(dynamics):
    observe = {"y": "normal(u + coloured(0.7, 5) + coloured(0.7, 5) + 2*slow, 0.3)"}
    model = {**dynamics, "initial": {"u": 0}, "define": {"slow": "drifting(0.1)"}, "observe": observe}
    found = bayesid.loglik(study({**model, "start": 0.0}, filter={"kind": "ekf"}))["mean"]
    coloured = 0.49 * np.exp(-np.abs(TIME - TIME[:, None]) / 5)
    assert found == pytest.approx(
        gaussian_density(2 * coloured + 0.04 * np.minimum.outer(TIME, TIME)), abs=1e-3
    )


def test_the_kalman_filter_is_exact_for_errors_beside_a_nonlinear_motion_without_noise():
    observe = {"y": "normal(sin(3*u) + u*coloured(0.7, 5), 0.3)"}
    crowded = study(
        {"drift": {"u": "0.1*u*(1 - u)"}, "initial": {"u": 0.1}, "start": 0.0, "observe": observe}
    )
    path = 1 / (1 + 9 * np.exp(-0.1 * TIME))
    covariance = 0.49 * np.exp(-np.abs(TIME - TIME[:, None]) / 5) * np.outer(path, path) + 0.09 * np.eye(40)
    assert crowded.model.linear_gaussian
    exact = stats.multivariate_normal(np.sin(3 * path), covariance).logpdf(VALUES)
    assert bayesid.loglik(crowded)["mean"] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize(
    "change",
    [
        {"drift": {"u": "-u^3 + coloured(1, 1)"}},
        {"drift": {"u": "-u*(1 + drifting(1))"}},
        {"drift": {"u": "w - u^3", "w": "coloured(1, 1)"}, "initial": {"u": 1, "w": 0}},
        {"initial": {"u": "normal(1, 0.1)"}},
        {"initial": {"u": "stationary"}},
        {"observe": {"y": "normal(u + drifting(1)^2, 0.3)"}},
        {"observe": {"y": "normal(u, exp(drifting(1)))"}},
    ],
    ids=str,
)
def test_the_kalman_filter_is_not_exact_where_anything_random_meets_a_nonlinearity(change):
    model = {"drift": {"u": "-u^3"}, "initial": {"u": 1}, "observe": {"y": "normal(u + drifting(1), 0.3)"}}
    assert study(model).model.linear_gaussian and not study(model | change).model.linear_gaussian


def test_friction_that_holds_a_body_at_rest_is_not_taken_for_stiffness():
    model = {"drift": {"u": "v", "v": "sin(t) - u - 2*sign(v)"}, "initial": {"u": 0, "v": 0}, "start": 0.0}
    held = study({**model, "observe": {"y": "normal(u + drifting(0.2), 0.3)"}})
    exact = gaussian_density(0.04 * np.minimum.outer(TIME, TIME))
    assert bayesid.loglik(held)["mean"] == pytest.approx(exact, abs=0.01)


def test_a_process_is_a_state_that_is_named_after_its_place_and_can_be_tracked():
    time = np.arange(1, 400) / 10
    ageing = {"drift": {"u": "k - 3*u"}, "define": {"k": "k0 + drifting(ageing)"}, "initial": {"u": 0}}
    ageing |= {"observe": {"y": "normal(u, 0.01)"}}
    known = study(ageing, {"k0": 1, "ageing": 0.1}, {"t": time, "y": time})
    table = bayesid.simulate(known, states=True)
    found = bayesid.fit(study(ageing, {"k0": "normal(0, 2)", "ageing": "lognormal(-1, 2)"}, dict(table)))
    assert abs(found.best["ageing"] - 0.1) < 3 * found.sd["ageing"] < 0.03
    tracked = bayesid.track(bayesid.Study(known, data=table)).summary()["states"]["drifting_k"]
    assert abs(tracked["mean"] - table["true_drifting_k"].iloc[-1]) < 3 * tracked["sd"] < 0.15


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"drift": {"u": "coloured(u, 1)"}}, r"size of coloured\(size, tau\) uses 'u'.*multiply"),
        ({"drift": {"u": "coloured(1, 0)"}}, "tau of coloured.* is 0; give one above zero"),
        ({"drift": {"u": "drifting(1, 2)"}}, "takes one argument"),
        ({"initial": {"u": "drifting(1)"}}, "process in time; write a distribution"),
        (
            {"drift": {"u": 1}, "initial": "stationary"},
            "no rate depends on u, so it never becomes stationary",
        ),
        ({"initial": "steady"}, "table or 'stationary'"),
        ({"inputs": {"f": {"column": "y", "noise": -1}}}, "model.inputs.f.noise: it is an sd"),
        ({"inputs": {"f": {"column": "y", "noise": "u"}}}, "model.inputs.f.noise: unknown symbol 'u'"),
    ],
)
def test_a_fault_in_the_notation_is_explained(change, complaint):
    with pytest.raises(bayesid.InputError, match=complaint):
        study({"drift": {"u": "-u"}, "initial": {"u": 0}, **change})


@given(st.integers(0, 10**6), st.floats(-0.8, 0.8), st.integers(2, 63))
@settings(max_examples=25, deadline=None)
def test_the_weighted_input_is_the_inverse_covariance_times_the_column(seed, kept, rows):
    values = signal.lfilter([1], [1, -kept], np.random.default_rng(seed).normal(size=rows)) + 5
    filters, whitener = _whitening_filters(values), np.zeros((rows, rows))
    for row in range(rows):
        taps = filters[min(row, len(filters) - 1)]
        whitener[row, row + 1 - len(taps) : row + 1] = taps[::-1]
    assert np.allclose(precision_weighted(values), whitener.T @ whitener @ (values - values.mean()))


def noisy_record(seed, kind, rows=2000):
    """A first-order system with the gain 2, whose held input is measured with errors of sd 1."""
    random, time = np.random.default_rng(seed), np.arange(rows) / 10
    true = {
        "white": random.normal(0, 1.5, rows),
        "steps": np.repeat(random.normal(1, 1.5, rows // 5), 5),
        "tones": 1.5 * np.sin(time) + np.sin(2.7 * time),
    }[kind]
    kept = np.exp(-0.1)
    response = signal.lfilter([0, 2 * (1 - kept)], [1, -kept], true)
    return {"t": time, "f": true + random.normal(size=rows), "y": response + random.normal(0, 0.1, rows)}


def driven(record, noise, diffusion=0):
    model = {"drift": {"u": "gain*f - rate*u"}, "initial": {"u": 0}, "diffusion": {"u": diffusion}}
    model |= {"inputs": {"f": {"column": "f", "between": "hold", "noise": noise}}}
    priors = {"gain": "lognormal(0, 1)", "rate": "lognormal(0, 1)"}
    return study({**model, "observe": {"y": "normal(u, 0.1)"}}, priors, record, run={"workers": 1})


def gain_error(record, noise, diffusion=0):
    found = bayesid.fit(driven(record, noise, diffusion))
    return (found.best["gain"] - 2) / found.sd["gain"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["white", "steps"])
def test_a_noisy_input_does_not_bias_the_gain_where_process_noise_would(kind):
    errors = np.array([gain_error(noisy_record(seed, kind), 1.0) for seed in range(12)])
    assert abs(errors.mean()) < 1 and np.sqrt(np.mean(errors**2)) < 1.5, errors
    assert gain_error(noisy_record(0, kind), 0, "gain * sqrt(0.1)") < -5


def test_a_noisy_input_that_is_periodic_is_distrusted():
    assert not _periodic_input_findings(driven(noisy_record(0, "steps"), 1.0))
    (finding,) = _periodic_input_findings(driven(noisy_record(0, "tones"), 1.0))
    assert finding.level == "problem" and "formula in t" in finding.remedy


def test_a_linear_model_starts_with_the_covariance_of_a_stationary_process():
    model = {**SPRING, "drift": {"u": "v", "v": "2 - k*u - c*v + coloured(0.5, 3)"}}
    model |= {"observe": {"y": "normal(u - 2/k, 0.3)"}}
    found = bayesid.loglik(study(model, {"k": 0.4, "c": 0.1, "s": 0.2}))["mean"]
    rates = np.array([[0, 1, 0], [-0.4, -0.1, 1], [0, 0, -1 / 3]])
    steady = linalg.solve_continuous_lyapunov(rates, -np.diag([0, 0.04, 0.25 * 2 / 3]))
    lagged = [[(linalg.expm(rates * abs(a - b)) @ steady)[0, 0] for a in TIME] for b in TIME]
    assert found == pytest.approx(gaussian_density(np.array(lagged)), abs=1e-6)


@given(*[st.floats(-8, 8).map(lambda power: 10**power)] * 2, st.floats(1e-4, 30))
@settings(max_examples=20, deadline=None)
def test_that_holds_in_any_units_and_at_any_damping(frequency, strength, ratio):
    spring = study(SPRING, {"k": 1, "c": 1, "s": 1})
    k, c = frequency**2, 2 * ratio * frequency
    covariance = initial_state(spring.model).moments(np.array([k, c, strength]))[1]
    assert np.diag(covariance) == pytest.approx(strength**2 / (2 * c) * np.array([1 / k, 1]), rel=1e-8, abs=0)


def test_a_map_starts_stationary_and_an_unstable_model_cannot():
    model = {"next": {"u": "normal(1 + a*u, 2)"}, "dt": 1, "initial": "stationary"}
    mean, covariance = start_of(study(model, {"a": 0.8}))
    assert (mean[0], covariance[0, 0]) == pytest.approx((5, 4 / 0.36))
    with pytest.raises(bayesid.BayesidError, match="the likelihood failed"):
        bayesid.loglik(study(model, {"a": 1.1}))


def test_under_a_known_load_the_start_has_the_steady_response_and_its_phase():
    forced = {**SPRING, "drift": {"u": "v", "v": "cos(0.5*t) - k*u - c*v"}}
    mean, covariance = start_of(study(forced, {"k": 0.4, "c": 0.1, "s": 0.2}))
    response = np.exp(0.5j * TIME[0]) / (0.4 - 0.25 + 0.05j)
    assert mean == pytest.approx([response.real, (0.5j * response).real], abs=1e-4)
    assert np.diag(covariance) == pytest.approx([0.5, 0.2], rel=1e-4)


def test_under_a_measured_load_the_start_has_the_spread_that_such_a_load_gives():
    record = noisy_record(1, "white")
    model = {
        "drift": {"u": "f - u"},
        "initial": "stationary",
        "inputs": {"f": {"column": "f", "between": "hold"}},
    }
    mean, covariance = start_of(study(model, data=record))
    sd = signal.lfilter([1 - np.exp(-0.1)], [1, -np.exp(-0.1)], record["f"]).std()
    assert abs(mean[0]) < sd and 0.6 < covariance[0, 0] ** 0.5 / sd < 1.6


@pytest.mark.parametrize("k", [1.0, -1.0], ids=["one well", "two wells"])
def test_running_in_finds_the_moments_of_boltzmanns_distribution(k):
    duffing = {**SPRING, "drift": {"u": "v", "v": "-k*u - u^3 - c*v"}}
    mean, covariance = start_of(study(duffing, {"k": k, "c": 0.1, "s": 0.4}))
    heat = 0.4**2 / (2 * 0.1)
    mass, second = (
        integrate.quad(lambda u, n=n: u**n * np.exp(-(k * u**2 / 2 + u**4 / 4) / heat), -9, 9)[0]
        for n in (0, 2)
    )
    assert np.abs(mean).max() < 0.15 and np.diag(covariance) == pytest.approx([second / mass, heat], rel=0.15)


def test_a_limit_cycle_starts_at_any_phase_and_a_population_does_not_stay_at_zero():
    cycle = {"drift": {"u": "v", "v": "0.1*(1 - u^2)*v - u"}, "initial": "stationary"}
    mean, covariance = start_of(study(cycle))
    assert np.abs(mean).max() < 0.2 and np.diag(covariance) == pytest.approx([2, 2], rel=0.15)
    logistic = {"drift": {"u": "u*(1 - u/50)"}, "diffusion": {"u": "0.2*u"}, "initial": {"u": "stationary"}}
    mean, covariance = start_of(study(logistic))
    assert (mean[0], covariance[0, 0]) == pytest.approx((49, 49), rel=0.15)  # a gamma distribution


@pytest.mark.slow
@pytest.mark.parametrize("cubic", [0, 1])
def test_every_command_takes_the_notation(cubic, tmp_path):
    model = {**SPRING, "drift": {"u": "v", "v": f"f - k*u - {cubic}*u^3 - c*v + coloured(0.3, 1)"}}
    model |= {"inputs": {"f": {"column": "f", "between": "hold", "noise": 0.5}}}
    model |= {"observe": {"y": "normal(u + drifting(0.01), 0.05)"}}
    priors = {"k": "lognormal(1, 0.3)", "c": 0.5, "s": 0.2}
    frame = study(model, priors, noisy_record(3, "steps", 300), sampler={"draws": 400, "warmup": 100})
    fitted = bayesid.Study(frame, data=bayesid.simulate(frame, {"k": 3}))
    row = bayesid.run(fitted, tmp_path).parameters["k"]
    assert abs(row["mean"] - 3) < 3.5 * row["sd"] < 1
    assert bayesid.check(tmp_path, draws=200).trusted
    assert bayesid.predict(tmp_path).summary()["coverage"]["y"] > 0.7
    tracked = bayesid.track(fitted).summary()["parameters"]["k"]
    assert abs(tracked["mean"] - row["mean"]) < 2 * row["sd"]
