"""Predictions of any formula, under a new load and from a chosen start, against closed forms."""

import functools
import json

import numpy as np
import passage
import pytest
from scipy import stats
from support import invoke

import bayesid
from bayesid.data.store import read_stored

DAMPED = np.sqrt(4 - 0.25)  # the frequency of the oscillator u″ + u′ + 4u = f
OVERSHOOT = np.exp(-0.5 * np.pi / DAMPED)
TIMES = np.arange(0.0, 20.0, 0.5)


def step_response(time):
    return (1 - np.exp(-time / 2) * (np.cos(DAMPED * time) + np.sin(DAMPED * time) / 2 / DAMPED)) / 4


@pytest.fixture(scope="module")
def driven(tmp_path_factory):
    """The oscillator with a measured load, and an estimated start, of which only the velocity is measured."""
    model = {
        "drift": {"u": "v", "v": "f - v - k*u"},
        "inputs": {"f": {"column": "force", "between": "hold"}},
        "initial": {"u": "u0", "v": 0.0},
        "observe": {"speed": "normal(v, 1e-4)"},
    }
    study = {
        "model": model,
        "parameters": {"k": 4.0, "u0": "normal(0, 3)"},
        "data": {"time": "t"},
        **passage.QUICK,
    }
    load = {"t": TIMES, "force": np.full(len(TIMES), 2.0)}
    record = bayesid.simulate(bayesid.Study(study, data=load), {"u0": 1.5})
    folder = tmp_path_factory.mktemp("driven")
    return bayesid.run(bayesid.Study(study, data=record), folder)


@pytest.fixture(scope="module")
def known_ramp():
    model = {"drift": {"x": "rate"}, "initial": {"x": 0.0}, "observe": {"y": "normal(x, 1)"}}
    return passage.fitted(model, {"rate": "normal(0.5, 1e-6)"}, passage.TIMES / 2)


def test_peaks_between_the_rows_count(tmp_path):
    formulas = {"u": "u", "spring": "-k*u"}
    options = {"load": {"f": 1.0}, "until": 10, "every": 5, "limit": "u > 0.3"}
    prediction = bayesid.predict(passage.oscillator(), tmp_path, of=formulas, **options)
    assert prediction.paths["u"] == pytest.approx(np.tile(step_response(prediction.time), (400, 1)), abs=1e-5)
    fine = np.linspace(0, 10, 100_001)
    exact = {"max": 0, "min": -1 - OVERSHOOT, "peak": 1 + OVERSHOOT, "last": -4 * step_response(10)}
    exact["rms"] = 4 * np.sqrt(np.mean(step_response(fine) ** 2))
    summary = prediction.summary()
    assert {key: row["median"] for key, row in summary["of"]["spring"].items()} == pytest.approx(
        exact, abs=5e-4
    )
    assert summary["limit"]["time"]["median"] == pytest.approx(fine[step_response(fine) > 0.3][0], abs=0.005)
    stored = read_stored(tmp_path / "prediction.nc", "prediction")
    assert np.array_equal(stored.groups["sample_paths"]["spring"], prediction.paths["spring"])
    assert np.array_equal(stored.groups["path_rms"]["u"], prediction.quantities["u"]["rms"])


def test_a_wandering_load_has_the_maximum_of_a_brownian_motion():
    prediction = bayesid.predict(passage.oscillator(), of="f", load={"f": "drifting(0.5)"}, until=4, every=2)
    assert stats.kstest(prediction.quantities["f"]["max"], stats.halfnorm.cdf).pvalue > 0.01
    assert stats.kstest(-prediction.quantities["f"]["min"], stats.halfnorm.cdf).pvalue > 0.01


def test_noise_between_the_steps_keeps_to_the_bounds_and_to_a_formulas_own_range():
    changes = {"model.diffusion.v": 0.5, "model.bounds.v": [-0.3, 0.3]}
    formulas = ["v", "-2*v", "abs(v)", "v^2", "sqrt(u^2 + v^2)"]
    found = bayesid.predict(passage.oscillator(), of=formulas, until=5, paths=40, set=changes).quantities
    assert (found["v"]["max"].max(), found["-2*v"]["min"].min()) == (0.3, -0.6)
    assert all(found[name]["min"].min() == 0 for name in formulas[2:])


def test_a_rough_stationary_start_is_pointed_out():
    for drift, is_rough in (("-x", False), ("x - x^3", True)):
        options = {"start": "stationary", "until": 1, "paths": 16, "set": {"model.drift.x": drift}}
        warnings = bayesid.predict(passage.relaxation()[0], of="x", **options).warnings
        assert any("only a Gaussian" in warning for warning in warnings) == is_rough


def test_inputs_and_events_that_only_the_rows_have():
    model = {
        "drift": {"x": "rate"},
        "inputs": {"g": {"column": "g", "between": "linear"}},
        "initial": {"x": 0.0},
        "events": [{"at": {"column": "dose"}, "set": {"x": "x + dose"}}],
        "observe": {"y": "normal(x - g, 1)"},
    }
    study = {"model": model, "parameters": {"rate": "normal(1, 1e-9)"}, **passage.QUICK}
    study["data"] = {"rate": 1.0, "scale": {"t": 0.5}, "rows": [0, 30]}
    data = {"g": TIMES, "dose": 0 * TIMES, "y": 0 * TIMES}
    result = bayesid.run(bayesid.Study(study, data=data))
    assert bayesid.predict(result, of="x - g", data=data).quantities["x - g"]["peak"].max() < 1e-6
    assert any("no events" in warning for warning in bayesid.predict(result, until=3).warnings)
    with pytest.raises(bayesid.InputError, match="rows lack"):
        bayesid.predict(result, of="x - g", until=3)
    assert bayesid.predict(result, rows=(30, 40)).summary()["rmse"]["y"] < 1e-6, "the table goes on"
    assert any(
        "row 30 starts from" in one for one in bayesid.predict(result, data=data, rows=(30, 40)).warnings
    )


def test_a_cubic_that_swings_through_a_typed_pulse_is_pointed_out():
    pulse = {"t": [0, 0.01, 0.02, 0.03, 0.04, 0.5, 1], "push": [0, 1, 2, 1, 0, 0, 0]}
    for between, swings in (("cubic", True), ("linear", False)):
        load = {"f": {"column": "push", "between": between}}
        warnings = bayesid.predict(passage.oscillator(), data=pulse, load=load, paths=16).warnings
        assert any("swings to" in warning for warning in warnings) == swings


def test_the_fitted_measurements_are_not_scored_under_a_new_load(driven):
    assert (
        bayesid.predict(driven).summary()["rmse"]
        and not bayesid.predict(driven, load={"f": 1}).summary()["rmse"]
    )


def test_a_load_from_a_file_needs_no_response_and_its_start_is_stated(driven, tmp_path):
    np.savetxt(
        tmp_path / "load.csv", np.column_stack([TIMES, np.ones(len(TIMES))]), delimiter=",", header="t,force"
    )

    def outcome(*words):
        done = invoke(
            "predict", driven.folder, "--data", tmp_path / "load.csv", "--of", "u", "--json", *words
        )
        facts = json.loads(done.stdout)
        return (
            facts["of"]["u"]["max"]["median"],
            facts["start"],
            any("u0" in one for one in facts["warnings"]),
        )

    near = functools.partial(pytest.approx, abs=1e-3)
    assert outcome() == (near(1.5), "at t = 0, from the study's initial state, u = u0 and v = 0", True)
    assert outcome("--start", "initial")[::2] == (near(1.5), False)
    assert outcome("--start", "rest") == (
        near((1 + OVERSHOOT) / 4),
        "at t = 0, from rest, with every state zero",
        False,
    )
    assert outcome("--start", "u=0.25") == (near(0.25), "at t = 0, from u = 0.25 and v = 0", False)
    assert outcome("--start", "end") == (
        near(0.5),
        "at t = 0, from the state that the fitted record ends in",
        False,
    )


def test_a_new_load_acts_only_after_the_filtered_rows(driven):
    prediction = bayesid.predict(driven, of="u", ahead=5, load={"f": "step(t - 20.5)"})
    since = prediction.time - TIMES[-1]
    exact = 0.5 - 2 * step_response(since) + step_response(np.maximum(since - 1, 0))
    assert prediction.paths["u"].mean(axis=0) == pytest.approx(exact, abs=2e-4)


def test_a_formula_input_may_become_a_column():
    data = {"t": TIMES, "push": np.ones(len(TIMES))}
    prediction = bayesid.predict(passage.oscillator(), of="u", data=data, load={"f": "push"}, paths=16)
    assert prediction.paths["u"][0] == pytest.approx(step_response(TIMES), abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"of": "abs(w)"}, r"the formula abs\(w\): .*'w'"),
        ({"of": "=u"}, "--of is empty"),
        ({"limit": "u"}, "one comparison"),
        ({"limit": "0 < u < 1"}, "one comparison"),
        ({"load": {"ff": 1}}, "did you mean 'f'"),
        ({"load": {"f": {"column": "other"}}}, "needs the column 'other'"),
        ({"start": "resting"}, "did you mean 'rest'"),
        ({"start": {"w": 1}}, "'w' is not a state"),
        ({"start": "rest", "warm": 3}, "both set the state"),
        ({"start": "rest", "ahead": 3}, "give --until"),
        ({"until": 3}, "--load f=0"),
        ({"until": -3, "load": {"f": 0}}, "later"),
        ({"of": "delay(u, 1)", "start": "end"}, "own delays"),
        ({"rows": "3:4"}, "two whole numbers"),
        ({"load": {"f": np.sin}}, "formula as text"),
        ({"every": 3}, "--ahead or --until"),
        ({"error": 0.1}, "give both"),
        ({"paths": 3}, "from 16"),
        ({"data": {"t": TIMES, "force": TIMES}, "warm": 3}, "needs measurements"),
    ],
)
def test_bad_requests_name_the_remedy(driven, options, message):
    with pytest.raises(bayesid.InputError, match=message):
        bayesid.predict(driven, **options)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda t, y: y, None),
        (lambda t, y: y + 3 * (t <= 16), "its start is wrong"),
        (lambda t, y: y + 0.3 * np.maximum(t - 42, 0), "beyond any that was fitted"),
        (lambda t, y: y - 3, "off by -3"),
        (lambda t, y: y + 3 * np.sin(t), "times the size"),
        (lambda t, y: t / 2 + (y - t / 2) / 4, "are only 0.2"),
    ],
)
def test_a_band_that_misses_is_explained(known_ramp, change, reason):
    times = np.linspace(0.1, 80, 400)
    values = change(times, times / 2 + np.random.default_rng(3).standard_normal(400))
    told = [
        one
        for one in bayesid.predict(known_ramp, data={"t": times, "y": values}).warnings
        if "90% band" in one
    ]
    assert (reason in told[0]) if reason else not told


def test_errors_that_go_together_may_leave_any_share_in_the_band():
    walk = {"model.diffusion.x": 3.0}
    prediction = bayesid.predict(passage.ramp()[0], set=walk)
    assert prediction.summary()["coverage"]["y"] > 0.97 and "may be chance" in prediction.notes[0]
