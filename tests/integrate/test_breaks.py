"""Breaks in time, switches in the state, events and bounds, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from motions import heights, in_lanes, path_of, sticking, study_of
from scipy import special, stats
from support import slow

import bayesid
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build

STEPS = [{}, {"dt": 0.05, "scheme": "rk4"}]
BALL = {"h": "v", "v": "-10"}, {"h": 1.0, "v": 0.0}
BOUNCE = [{"when": "h < 0", "set": {"v": "-e * v"}}]


@pytest.mark.parametrize("steps", [{}, {"dt": 0.5, "scheme": "rk4"}], ids=str)
@pytest.mark.parametrize(
    ("feed", "area"),
    [
        ("step(t - 0.3) - step(t - 0.3001)", 1e-4),
        ("step(t - 1) * step(1.25 - t)", 0.25),
        ("max(0, 1e-3 - abs(t - 2.6))", 1e-6),
        ("step(sin(7 * t) - 0.99999)", 4 * 2 * math.acos(0.99999) / 7),
        ("sign(sin(40 * pi * t)) + min(t, 0.37)", 0.37 * (3 - 0.37 / 2)),
    ],
)
def test_steps_end_at_each_break_in_time(feed, area, steps):
    study = study_of({"x": "feed"}, {"x": 0.0}, [1, 3], inputs={"feed": feed}, **steps)
    assert path_of(study)["x"][-1] == pytest.approx(area, rel=1e-5)


def test_steps_that_are_the_model_stay_as_they_are():
    study = study_of({"x": "step(t - 0.3)"}, {"x": 0.0}, dt=0.25, steps_are_model=True)
    assert path_of(study)["x"][0] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("noise", [{}, {"x": 1e-9}], ids=str)
@pytest.mark.parametrize(
    ("feed", "area"),
    [
        ("step(t - at) * step(at + 0.001 - t)", 0.001),
        ("exp(-((t - at) / 0.001)^2)", 0.001 * math.sqrt(math.pi)),
    ],
)
def test_a_narrow_pulse_is_found_at_a_known_or_an_unknown_time(feed, area, noise):
    more = {"data": {"y": [1.0]}, "parameters": {"at": "uniform(0.1, 0.9)"}, "diffusion": noise}
    study = study_of({"x": f"({feed}) / {area} - 1e-9 * x^3"}, {"x": 0.0}, **more)
    assert path_of(study, {"at": 0.4321})["x"][0] == pytest.approx(1, abs=1e-4)
    found = in_lanes(bayesid.Study(study, set={"filter.kind": "ekf"}), np.linspace(0.1, 0.9, 37)[:, None])[0]
    np.testing.assert_allclose(found, stats.norm.logpdf(0, 0, 0.01), atol=1e-3)


@pytest.fixture(scope="module")
def friction():
    times = np.arange(1, 81) / 2
    more = {"data": {"y": sticking(times, 1, 0.11)}, "parameters": {"f": "uniform(0.01, 2)"}}
    return study_of({"x": "v", "v": "-x - f * sign(v)"}, {"x": 1.0, "v": 0.0}, times, **more)


def test_dry_friction_sticks(friction):
    path = path_of(friction, {"f": 0.11})
    np.testing.assert_allclose(path["x"], sticking(friction.records[0].time, 1, 0.11), atol=1e-7)
    assert np.abs(path["v"][-40:]).max() < 1e-9


@given(st.lists(st.floats(0.01, 2), min_size=1, max_size=20))
def test_each_lane_sticks_by_itself(friction, values):
    (record,), found = friction.records, in_lanes(friction, np.c_[values])[0]
    known = [stats.norm.logpdf(record.columns["y"], sticking(record.time, 1, f), 0.01).sum() for f in values]
    np.testing.assert_allclose(found, known, rtol=1e-4, atol=0.01)
    assert found[-1] == in_lanes(friction, [values[-1:]])[0][0]


@pytest.mark.slow
def test_a_stuck_mass_breaks_free_and_two_slide_together():
    times = np.arange(1, 9) / 2
    path = path_of(study_of({"v": "t - 1.3 * sign(v)"}, {"v": 0.0}, times))
    np.testing.assert_allclose(path["v"], np.maximum(times - 1.3, 0) ** 2 / 2, atol=1e-7)
    path = path_of(
        study_of(
            {"a": "t - 5 * sign(a - b)", "b": "5 * sign(a - b) - 1.3 * sign(b)"}, {"a": 0.0, "b": 0.0}, times
        )
    )
    np.testing.assert_allclose([path["a"], path["b"]], [np.maximum(times - 1.3, 0) ** 2 / 4] * 2, atol=1e-5)


@pytest.mark.parametrize("gap", [0.5, 0.9999])
def test_an_oscillator_hits_a_stop(gap):
    """Elastically, so that the swing beyond the stop is simply left out. The wider gap is only grazed."""
    times, period = np.arange(1, 30.0), 2 * math.acos(-gap)
    events = [{"when": f"x > {gap}", "set": {"v": "-v"}}]
    path = path_of(study_of({"x": "v", "v": "-x"}, {"x": -1.0, "v": 0.0}, times, events=events))
    np.testing.assert_allclose(path["x"], -np.cos((times + period / 2) % period - period / 2), atol=1e-4)


def test_a_gap_closes_on_a_hard_spring():
    times, contact = np.arange(1, 20) * 0.7, np.pi / 1000
    study = study_of({"x": "v", "v": "1e6 * (max(-1 - x, 0) - max(x - 1, 0))"}, {"x": 0.0, "v": 1.0}, times)
    phase = (times + 1) % (4 + 2 * contact)
    np.testing.assert_allclose(
        path_of(study)["x"], np.where(phase < 2, phase - 1, 3 + contact - phase), atol=1e-6
    )


@pytest.mark.parametrize("steps", [*STEPS, {"dt": 1e-5}], ids=str)
def test_a_ball_bounces_many_times_within_a_row(steps):
    times = np.array([0.3, 1.5, 3.0, 3.9])
    study = study_of(*BALL, times, events=BOUNCE, parameters={"e": 0.8}, **steps)
    np.testing.assert_allclose(
        path_of(study)["h"], heights(times, 0.8), atol=1e-3 if len(steps) == 1 else 1e-7
    )


@pytest.mark.parametrize("e", [0.8, 0.05])
def test_chatter_ends_with_a_message(e):
    study = study_of(*BALL, [1, 10], events=BOUNCE, parameters={"e": e})
    for command in (bayesid.simulate, bayesid.loglik):
        with pytest.raises(bayesid.BayesidError, match=r"chattered.*comes to rest"):
            command(study)


def test_switching_without_end_ends_with_a_message():
    with pytest.raises(bayesid.BayesidError, match=r"switched without end.*tanh"):
        bayesid.simulate(study_of({"x": "v", "v": "-2*sign(x) - sign(v)"}, {"x": 1.0, "v": 0.0}, [10]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ekf", "ukf", "enkf", "pf"])
def test_every_filter_follows_a_noisy_ball(kind):
    """With so little noise the likelihood is nearly that of the one path."""
    times = np.arange(1, 41) / 20
    values = heights(times, 0.8) + 0.01 * np.random.default_rng(0).standard_normal(40)
    study = study_of(
        *BALL, times, data={"y": values}, events=BOUNCE, parameters={"e": 0.8}, diffusion={"v": 1e-4}
    )
    found = bayesid.loglik(bayesid.Study(study, set={"filter.kind": kind, "filter.members": 256}))["mean"]
    assert found == pytest.approx(stats.norm.logpdf(values, heights(times, 0.8), 0.01).sum(), abs=0.05)


def test_the_ekf_keeps_its_variance_where_a_step_ends_at_an_impact():
    """The row is a hair before the landing, so that some of its differences reach across."""
    more = {"events": BOUNCE, "parameters": {"e": 0.8}, "diffusion": {"v": 1e-4}}
    study = study_of(BALL[0], {"h": "normal(1, 0.001)", "v": 0.0}, **more)
    time = math.sqrt(0.2) - 1e-6
    found = bayesid.Tracker(bayesid.Study(study, set={"filter.kind": "ekf"})).step(time, {})["sd"]
    assert found == pytest.approx({"h": 0.001, "v": 1e-4 * math.sqrt(time)}, rel=0.01)


@pytest.mark.slow
def test_an_analysis_does_not_push_a_ball_through_its_floor():
    times = np.arange(1, 121) / 40
    values = heights(times, 0.8) + 0.05 * np.random.default_rng(1).standard_normal(120)
    more = {"events": BOUNCE, "parameters": {"e": "uniform(0.75, 0.9)"}, "observe": {"y": "normal(h, 0.05)"}}
    study = bayesid.Study(study_of(*BALL, times, data={"y": values}, **more), set={"filter.members": 500})
    tracking = bayesid.track(study)
    final, points = tracking.summary()["parameters"]["e"], tracking.stored.groups["ensemble"]["h"]
    assert abs(final["mean"] - 0.8) < 4 * final["sd"] and points.min() > -0.1


@pytest.mark.parametrize(
    "steps", [*STEPS, {"python": {"drift": lambda t, x, p: 0 * x}, "drift": {}}], ids=["auto", "rk4", "code"]
)
def test_events_at_times_and_at_rows(steps):
    events = [
        {"at": [0, 0.33, 2, 99], "set": {"x": "x + 1", "old": "x"}},
        {"at": "rows", "set": {"rows": "rows + t"}},
    ]
    tables = {
        "drift": {"x": 0, "old": 0, "rows": 0},
        "initial": {"x": 0.0, "old": -1.0, "rows": 0.0},
        **steps,
    }
    path = path_of(study_of(times=[1, 2, 3], events=events, **tables))
    np.testing.assert_allclose(list(path.values()), [[2, 2, 3], [1, 1, 2], [0, 1, 3]], atol=1e-8)


@pytest.mark.parametrize("at", [0.1, 0.3, 0.7, 0.75])
def test_an_event_at_a_parameters_time_happens_once(at):
    events = [{"at": ["at"], "set": {"x": "x + 1"}}]
    study = study_of({"x": "-x"}, {"x": 0.0}, np.arange(1, 11) / 10, events=events, parameters={"at": at})
    assert path_of(study)["x"][-1] == pytest.approx(np.exp(at - 1), rel=1e-6)


def test_a_held_input_or_another_event_can_make_a_condition_true():
    events = [
        {"when": "u > 1", "set": {"n": "n + 1"}},
        {"at": 2.5, "set": {"x": 5}},
        {"when": "x > 1", "set": {"n": "n + 10"}},
    ]
    more = {"data": {"u": [0.0, 2, 2, 0, 3, 3]}, "inputs": {"u": {"column": "u", "between": "hold"}}}
    study = study_of({"x": 0, "n": 0}, {"x": 0.0, "n": 0.0}, range(6), events=events, **more)
    assert path_of(study)["n"].tolist() == [0, 0, 1, 11, 11, 12]


@pytest.mark.parametrize("steps", [{}, {"dt": 1e-4}], ids=str)
def test_a_tank_overflows_into_another_and_empties(steps):
    times = np.arange(1, 13) / 2
    drift = {"x": "cos(t)", "spilt": "step(x - 0.5) * max(cos(t), 0)"}
    path = path_of(study_of(drift, {"x": 0.0, "spilt": 0.0}, times, bounds={"x": [0, 0.5]}, **steps))
    known = np.select(
        [times < np.pi / 2, times < 1.5 * np.pi],
        [np.minimum(np.sin(times), 0.5), np.maximum(np.sin(times) - 0.5, 0)],
        np.minimum(1 + np.sin(times), 0.5),
    )
    np.testing.assert_allclose(path["x"], known, atol=1e-3 if steps else 1e-6)
    assert path["spilt"][5] == pytest.approx(0.5, abs=1e-3 if steps else 1e-6)


TRIPS = {"events": [{"when": "x < 0.2", "set": {"z": "x"}}]}
DOSE = {"events": [{"at": [1.5], "set": {"x": "x + 1"}}]}


@pytest.mark.parametrize(
    "case",
    [
        ("rest - x", {"bounds": {"x": [0.25, 9]}, **DOSE}, [0.5, -1], [0.5, 0.25]),
        *slow(
            ("rest", {"bounds": {"x": [0.25, 9]}, **DOSE}, [1, -1], [9, 0.25]),
            ("rest - sign(x - 0.25)", DOSE, [0.5, -0.5], [0.25, 0.25]),
            ("rest - x^3", {"bounds": {"x": [0, 9]}}, [0.125, -1], [0.5, 0]),
            ("rest - x - sign(x - 0.25) / 4", {}, [0.75, 0.1], [0.5, 0.25]),
            ("rest - x", TRIPS, [0.5, 0.1], [0.5, 0.3]),
        ),
    ],
    ids=["bound", "steady", "steady friction", "cubic", "friction", "event"],
)
def test_a_fast_state_meets_a_guard_only_once_it_gets_there(case):
    """At its first rate it would be there in no time. The sensor reads x + z."""
    rate, tables, rest, known = case
    unknown = {"fast": "loguniform(1, 1e18)", "rest": "normal(0, 1)", "known": "normal(0, 1)"}
    more = {"parameters": unknown, "observe": {"y": "normal(x + z - known, 1e-6)"}, **tables}
    study = study_of({"x": f"fast * ({rate})", "z": 0}, {"x": 1.0, "z": 0.0}, [1, 2], **more)
    values = [[10.0**power, *pair] for power in range(4, 18) for pair in zip(rest, known, strict=True)]
    assert in_lanes(study, values)[0] == pytest.approx(2 * stats.norm.logpdf(0, 0, 1e-6), abs=1)


@pytest.mark.slow
@pytest.mark.parametrize("fast", [1e6, 1e12, 1e15])
def test_a_stiff_state_far_below_its_peak_is_not_held_by_a_bound_at_zero(fast):
    times, more = np.arange(5.0, 40, 5), {"parameters": {"fast": fast}, "bounds": {"x": [0, np.inf]}}
    study = study_of({"x": "fast * (a - x)", "a": "-a"}, {"x": 1.0, "a": 1.0}, times, **more)
    np.testing.assert_allclose(path_of(study)["x"], np.exp(-times), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [{}, {"x": [0, 9]}], ids=str)
def test_a_tank_that_is_all_but_dry_does_not_stall(bounds):
    """Its level comes to follow the inflow's square, ever more stiffly."""
    times = np.arange(8, 40.0, 2)
    path = path_of(study_of({"x": "exp(-t) - sqrt(x)"}, {"x": 1.0}, times, bounds=bounds))
    np.testing.assert_allclose(path["x"], np.exp(-2 * times), atol=1e-9)


@pytest.mark.slow
def test_a_full_tank_keeps_another_full_by_its_overflow():
    drift = {"low": "step(high - 1) * max(2 - high, 0) - 0.8", "high": "2 - high"}
    study = study_of(drift, {"low": 0.6, "high": 0.0}, [0.5, 2, 9], bounds={"low": [0, 1], "high": [0, 1]})
    np.testing.assert_allclose(path_of(study)["low"], [0.2, 1 - np.log(2), 1], atol=1e-7)


def test_noise_is_reflected_at_a_bound():
    study = study_of(
        {"x": -1},
        {"x": 0.3},
        diffusion={"x": 1.0},
        bounds={"x": [0, math.inf]},
        observe={"y": "normal(x, 0.2)"},
    )
    grid = np.linspace(0, 3, 3001)
    below = special.ndtr(grid + 0.7) - np.exp(-2 * grid) * special.ndtr(0.7 - grid)
    known = np.log(np.diff(below) @ stats.norm.pdf(grid[1:] - 5e-4, 0, 0.2))
    found = bayesid.loglik(bayesid.Study(study, set={"filter.kind": "pf", "filter.members": 50_000}))["mean"]
    assert found == pytest.approx(known, abs=0.02)


@pytest.mark.slow
def test_a_walk_between_bounds_does_not_pass_for_gaussian():
    tables = {"drift": {"x": 0}, "initial": {"x": 0.3}, "diffusion": {"x": 1.0}}
    assert first_spec(study_of(**tables)).filter_kind == "ekf"
    assert first_spec(study_of(**tables, bounds={"x": [0, 1]})).filter_kind != "ekf"


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "scheme"), [(0.6, "splitting"), (0.001, "adaptive")])
def test_friction_with_noise_settles_to_laplaces_law(noise, scheme):
    study = study_of({"v": "-sign(v)"}, {"v": 0.0}, np.arange(1, 2001) * 2.0, diffusion={"v": noise})
    assert build(study, first_spec(study)).stepping.scheme == scheme
    assert np.abs(path_of(study)["v"]).mean() == pytest.approx(noise**2 / 2, rel=0.1, abs=1e-5)


def test_friction_with_noise_starts_with_few_steps_on_a_long_record_where_they_will_be_measured():
    def stepping(rows):
        data = {"t": np.arange(1, rows + 1) * 0.01, "y": np.zeros(rows)}
        tables = {"diffusion": {"v": 0.001}, "observe": {"y": "normal(v, 0.01)"}}
        study = study_of(
            {"v": "-f * sign(v)"}, {"v": 0.0}, data=data, parameters={"f": "uniform(1, 2)"}, **tables
        )
        return build(study, first_spec(study)).stepping

    short, long = stepping(500), stepping(10_000)
    assert short.scheme == "adaptive" and long.scheme == "splitting" and long.dt >= 0.005


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"events": [{"set": {"x": 0}}]}, "needs one of at"),
        ({"events": [{"when": "x = 0", "set": {"x": 1}}]}, r"events.0.when: it must be one comparison"),
        ({"events": [{"when": "k > 1", "set": {"x": 1}}]}, "can never become true"),
        ({"events": [{"at": [1], "set": {"k": 1}}]}, "'k' is not a state"),
        ({"events": [{"at": ["x"], "set": {"x": 1}}]}, "only numbers and parameters"),
        ({"events": [{"at": [1, 1], "set": {"x": 1}}]}, "stands twice"),
        ({"bounds": {"x": [1, 0]}}, "lower bound must be below"),
        ({"bounds": {"x": [math.inf, 0]}}, "lower bound must be below"),
        ({"bounds": {"z": [0, 1]}}, "'z' is not a state"),
        ({"drift": {"x": "delay(x, x)"}}, "varies in time"),
        ({"drift": {"x": "delay(x, -k)"}}, "below zero"),
        ({"drift": {"x": "delay(x)"}}, "two arguments"),
        ({"steps_are_model": True}, "give model.dt"),
        (
            {"drift": {}, "python": {"drift": print}, "events": [{"when": "x > 1", "set": {"x": 0}}]},
            "only from formulas",
        ),
    ],
)
def test_what_cannot_work_is_refused(tables, message):
    with pytest.raises(bayesid.InputError, match=message):
        study_of(**{"drift": {"x": "-x"}, "initial": {"x": 1.0}, "parameters": {"k": 1.0}, **tables})
