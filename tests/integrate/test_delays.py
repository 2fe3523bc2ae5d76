"""Delayed states and inputs, against closed forms and the method of steps."""

import numpy as np
import pytest
from motions import in_lanes, path_of, study_of
from problems import LEVELS, shift
from scipy import special, stats
from support import slow

import bayesid
from bayesid.integrate.adaptive import history
from bayesid.tasks.simulating import portrait

RK4 = {"dt": 0.05, "scheme": "rk4"}
TIMES = np.arange(1, 41) / 10
DOSE = [{"at": [2.0], "set": {"x": "x + 3"}}]


def after_a_unit_jump(times, lag):
    """Of x' = −x(t − lag), by the method of steps."""
    k = np.arange(40)[:, None]
    return ((times > k * lag) * (k * lag - times) ** k / special.factorial(k)).sum(axis=0)


def feedback(times, lag):
    """The same, from a past that was one throughout, and with the dose."""
    return after_a_unit_jump(times + lag, lag) + 3 * after_a_unit_jump(times - 2, lag)


def dosed(times):
    return 5 * np.exp(-0.8 * np.maximum(times, 0)) + 3 * (times > 2 + 1e-9) * np.exp(-0.8 * (times - 2))


def late_sensor(lag, **model):
    observe = {"y": "normal(delay(x, lag), 1e-12)"}
    return study_of(
        {"x": "-0.8 * x"}, {"x": 5.0}, TIMES, parameters={"lag": lag}, events=DOSE, observe=observe, **model
    )


LAGS = [0.0, 1e-9, 1e-4, 0.003, 0.04, 0.43, 1.3, 99]


@pytest.mark.parametrize("lag", LAGS)
def test_feedback_follows_the_method_of_steps_through_a_jump(lag):
    study = study_of(
        {"x": "-delay(x, lag)"}, {"x": 1.0}, TIMES, parameters={"lag": "uniform(0, 2)"}, events=DOSE
    )
    path = path_of(study, {"lag": lag})
    assert list(path) == ["x"]
    np.testing.assert_allclose(path["x"], feedback(TIMES, lag), atol=1e-7)


def test_each_lane_has_its_own_history():
    more = {"parameters": {"lag": "normal(0.5, 1)"}, "events": DOSE, "data": {"y": feedback(TIMES, 0.43)}}
    study = study_of({"x": "-delay(x, lag)"}, {"x": 1.0}, TIMES, **more)
    found = in_lanes(study, np.c_[[*LAGS, -0.1] * 3])[0].reshape(3, -1)
    known = [stats.norm.logpdf(feedback(TIMES, 0.43), feedback(TIMES, lag), 0.01).sum() for lag in LAGS]
    np.testing.assert_allclose(found[0], [*known, -np.inf], rtol=1e-4)
    assert (found == found[0]).all() and found[0, 3] == in_lanes(study, [[LAGS[3]]])[0][0]


@pytest.mark.parametrize("lag", [0.0, 0.013, 1.0, 1.05])
@pytest.mark.parametrize(("steps", "error"), [({}, 1e-7), (RK4, 1e-6), ({"dt": 0.1}, 0.15)], ids=str)
def test_a_late_sensor_sees_a_jump_on_time(lag, steps, error):
    """A lag of one puts the jump on a row, which comes first."""
    found = bayesid.simulate(late_sensor(lag, **steps))["y"]
    np.testing.assert_allclose(found, dosed(TIMES - lag), atol=error)


def test_a_late_relay_makes_a_triangle():
    times = np.arange(1, 201) * 0.37
    path = path_of(study_of({"x": "-sign(delay(x, 0.7))"}, {"x": 0.7}, times))
    np.testing.assert_allclose(path["x"], np.abs(times % 2.8 - 1.4) - 0.7, atol=1e-6)


def test_a_delayed_jump_makes_a_condition_true():
    events = [*DOSE, {"when": "delay(x, 1.03) > 2", "set": {"seen": "seen + t"}}]
    path = path_of(study_of({"x": "-x", "seen": 0}, {"x": 1.0, "seen": 0.0}, [1, 4], events=events))
    assert path["seen"] == pytest.approx([0, 3.03])


def test_a_narrow_spike_is_not_stepped_over_a_lag_later():
    drift = {"area": "delay(x, 1.3)", "x": "1e4 * (exp(-((t - 0.5) / 1e-3)^2) - x)"}
    path = path_of(study_of(drift, {"area": 0.0, "x": 0.0}, [5]))
    assert path["area"][0] == pytest.approx(1e-3 * np.sqrt(np.pi), rel=1e-5)


def test_a_lag_may_span_hundreds_of_periods():
    times, observe = 1000 + np.arange(20.0), {"y": "normal(delay(x - v, 900) + delay(x, 0.5), 1e-12)"}
    study = study_of({"x": "v", "v": "-x"}, {"x": 1.0, "v": 0.0}, times, observe=observe)
    known = np.cos(times - 900) + np.sin(times - 900) + np.cos(times - 0.5)
    np.testing.assert_allclose(bayesid.simulate(study)["y"], known, atol=1e-5)


def test_a_stiff_state_is_right_between_its_steps():
    times, observe = np.arange(2, 12.0), {"y": "normal(delay(x, 0.61), 1e-12)"}
    study = study_of({"x": "1e9 * (sin(t) - x)"}, {"x": 0.0}, times, observe=observe)
    np.testing.assert_allclose(bayesid.simulate(study)["y"], np.sin(times - 0.61), atol=1e-6)


@pytest.mark.slow
def test_the_buffer_is_a_ring_and_a_lag_that_overflows_it_fails():
    times = np.arange(1, 2 * history.PIECES) * 1e-4
    model = {"observe": {"y": "normal(delay(x, lag), 1e-12)"}, "parameters": {"lag": "uniform(0, 20)"}}
    study = study_of({"x": "v", "v": "-x"}, {"x": 1.0, "v": 0.0}, times, **model)
    np.testing.assert_allclose(
        bayesid.simulate(study, {"lag": 3})["y"], np.cos(np.maximum(times - 3, 0)), atol=1e-8
    )
    with pytest.raises(bayesid.BayesidError, match="more than its history holds"):
        bayesid.simulate(study, {"lag": 10})


def test_a_portrait_keeps_its_history_from_piece_to_piece(monkeypatch):
    monkeypatch.setattr(portrait, "STEPS_AT_ONCE", 3)
    study = study_of({"x": "-delay(x, 0.43)"}, {"x": 1.0}, events=DOSE)
    (path,) = np.hstack(list(portrait._follow(study, np.empty(0), TIMES)))
    np.testing.assert_allclose(path, feedback(TIMES, 0.43), atol=1e-7)


@pytest.mark.parametrize("lag", [0.0, *slow(0.4, 1.3)])
def test_with_noise_a_smooth_delay_is_approximated_closely(lag):
    more = {"parameters": {"lag": "uniform(0, 2)"}, "diffusion": {"x": 1e-9}}
    path = path_of(study_of({"x": "-delay(x, lag)"}, {"x": 1.0}, TIMES, **more), {"lag": lag})
    np.testing.assert_allclose(path["x"], after_a_unit_jump(TIMES + lag, lag), atol=2e-4)


@pytest.mark.slow
def test_with_noise_a_delayed_jump_that_is_rounded_off_gets_a_warning(caplog):
    bayesid.simulate(late_sensor(1.05, diffusion={"x": 1e-3}))
    assert "finer steps still move the path" in caplog.text


@pytest.mark.slow
def test_with_noise_a_step_that_the_approximation_cannot_bear_is_refused(caplog):
    with pytest.raises(
        bayesid.InputError, match=r"too long for the approximation of a delay.*remove model\.dt"
    ):
        bayesid.simulate(late_sensor(1.05, diffusion={"x": 1e-3}, dt=0.1))
    finer = late_sensor(1.05, diffusion={"x": 1e-3}, dt=0.005, scheme="rk4")
    bayesid.simulate(bayesid.Study(finer, set={"model.events": []}))
    assert "finer steps" not in caplog.text
    bayesid.simulate(late_sensor(1.05, diffusion={"x": 1e-3}, **RK4))
    assert "finer steps" in caplog.text


@pytest.mark.slow
def test_a_late_jump_is_right_and_trusted_without_noise_and_distrusted_with_it():
    values, grid = (
        dosed(TIMES - 1.05) + 0.05 * np.random.default_rng(0).standard_normal(40),
        np.linspace(0.9, 1.1, 2001),
    )
    changes = {"parameters.gain": "uniform(0.5, 2)", "model.observe.y": "normal(gain * delay(x, lag), 0.05)"}
    study = bayesid.Study(late_sensor(1.05), data={"t": TIMES, "y": values}, set=changes)
    weights = np.exp(stats.norm.logpdf(values, grid[:, None] * dosed(TIMES - 1.05), 0.05).sum(axis=1))
    result = bayesid.run(study)
    assert shift(result.draws["gain"], np.interp(LEVELS, np.cumsum(weights) / weights.sum(), grid)) < 0.1
    assert bayesid.check(result).trusted
    noisy = bayesid.Study(
        study, set={"model.diffusion.x": 0.1, "sampler": {"draws": 20, "warmup": 0, "particles": 32}}
    )
    assert "rings around it" in " ".join(bayesid.check(bayesid.run(noisy)).findings)


@pytest.mark.slow
def test_a_prediction_warms_up_under_a_step_that_suits_only_the_history():
    times, more = np.arange(1, 61) / 10, {"parameters": {"k": "uniform(0.5, 2)"}, **RK4}
    values = after_a_unit_jump(times + 0.2, 0.2) + 0.01 * np.random.default_rng(0).standard_normal(60)
    study = study_of({"x": "-k * delay(x, 0.2)"}, {"x": 1.0}, times, data={"y": values}, **more)
    result = bayesid.run(bayesid.Study(study, set={"sampler.draws": 100}))
    assert bayesid.predict(result, warm=10).summary()["rmse"]["y"] < 0.02
    assert bayesid.predict(result, rows=(5, 60), warm=20).summary()["rmse"]["y"] < 0.02


def test_a_parameter_may_still_be_called_delay():
    study = study_of({"x": "delay(delay, delay)"}, {"x": 0.0}, parameters={"delay": 0.5})
    assert path_of(study)["x"][0] == pytest.approx(0.5)


def test_a_delayed_input_begins_at_its_first_value():
    times = np.arange(21) / 5
    more = {"data": {"u": 2 + times}, "inputs": {"u": {"column": "u", "between": "linear"}, "f": "cos(t)"}}
    path = path_of(
        study_of({"x": "delay(u, 0.7)", "z": "delay(f, 0.7)"}, {"x": 0.0, "z": 0.0}, times, **more)
    )
    late = np.maximum(times - 0.7, 0)
    np.testing.assert_allclose(path["x"], 2 * times + late**2 / 2, atol=1e-12)
    np.testing.assert_allclose(path["z"], np.minimum(times, 0.7) + np.sin(late), atol=1e-7)


HELD_TIMES, HELD = np.arange(40) / 4, np.repeat([0.0, 1, -1, 2, 0], 8)


def dead_time(lag):
    return -np.expm1(-np.maximum(HELD_TIMES[:, None] - HELD_TIMES[1:] - lag, 0)) @ np.diff(HELD)


def late_lag(rate="delay(u, lag) - x", lag="normal(1, 0.5)", **more):
    tables = {"inputs": {"u": {"column": "u", "between": "hold"}}, "parameters": {"lag": lag}, **more}
    return study_of({"x": rate}, {"x": 0.0}, HELD_TIMES, data={"u": HELD, "y": dead_time(1.3)}, **tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tables", [{}, {"rate": "delay(u, lag) - x - 1e-12*x^3"}, RK4, {"diffusion": {"x": 1e-9}}], ids=str
)
def test_a_held_input_jumps_at_any_lag(tables):
    study, lags = bayesid.Study(late_lag(**tables), set={"filter.kind": "ekf"}), [1.3, 0, 1.25, 1.31, 99]
    known = [stats.norm.logpdf(dead_time(1.3), dead_time(lag), 0.01).sum() for lag in lags]
    np.testing.assert_allclose(in_lanes(study, np.c_[[*lags, -0.1]])[0], [*known, -np.inf], rtol=1e-5)


@pytest.mark.slow
def test_a_late_input_is_followed_in_live_data_too():
    tracker = bayesid.Tracker(late_lag(lag=1.3))
    found = [tracker.step(t, {"u": u})["mean"]["x"] for t, u in zip(HELD_TIMES, HELD, strict=True)]
    np.testing.assert_allclose(found, dead_time(1.3), atol=0.03)


@pytest.mark.slow
def test_an_unknown_lag_is_tracked_without_showing_its_hidden_states():
    more = {"parameters": {"lag": "uniform(0.6, 1.2)"}, "diffusion": {"x": 0.002}}
    study = study_of({"x": "-tanh(delay(x, lag))"}, {"x": 1.0}, np.arange(1, 17) / 4, **more)
    tracking = bayesid.track(
        bayesid.Study(study, data=bayesid.simulate(study, {"lag": 1.0}), set={"filter.members": 200})
    )
    final = tracking.summary()["parameters"]["lag"]
    assert abs(final["mean"] - 1) < 4 * final["sd"] < 0.1
    assert list(tracking.stored.groups["filtered_mean"]) == ["x", "lag"]
