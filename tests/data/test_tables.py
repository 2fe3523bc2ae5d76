"""What a table can say beside its measurements: error bars, events as rows, and inputs that held until their row."""

import logging
import math

import numpy as np
import pandas as pd
import pytest
from motions import in_lanes, path_of, study_of
from scipy import stats
from support import SHORT, slow

import bayesid
from bayesid.data.interpolation import Samples, at_times

NO = math.nan
GIVEN = {"dt": 0.05, "scheme": "rk4"}
WITH_BARS = {"inputs": {"error": {"column": "error"}}, "observe": {"y": "normal(x, error)"}}
ADD_DOSE = [{"at": {"column": "dose"}, "set": {"x": "x + dose"}}]
SINCE = {"I": {"column": "I", "between": "since"}}


def decay(t, x, p):
    return -x


def decay_as_code(times, **more):
    return study_of({}, {"x": 1.0}, times, python={"drift": decay}, dt=0.02, scheme="rk4", **more)


def log_likelihood(study, at=None):
    return bayesid.loglik(study, at)["mean"]


def normal_terms(values, means, sds):
    return np.nansum(stats.norm.logpdf(values, means, sds))


def live(study):
    """What `Tracker` makes of the study's own rows."""
    tracker, rows = bayesid.Tracker(study), pd.DataFrame(study.given[0]).to_dict("records")
    return [tracker.step(row.pop("t"), row) for row in rows]


def live_path(study):
    return [row["mean"]["x"] for row in live(bayesid.Study(study, set={"filter.kind": "ekf"}))]


# Error bars

BAR_TIMES = np.array([0.5, 1, 1, 1.5, 2, 3])
BARS = {"y": [NO, 0.4, 0.3, NO, 0.1, 0.0], "error": [NO, 0.1, 0.3, 0.0, 0.2, 0.05]}


@pytest.mark.parametrize("kind", ["formulas", "code"])
def test_error_bars_are_needed_only_where_there_is_a_measurement(kind):
    more = {"data": BARS, **WITH_BARS}
    study = (
        decay_as_code(BAR_TIMES, **more)
        if kind == "code"
        else study_of({"x": "-x"}, {"x": 1.0}, BAR_TIMES, **more)
    )
    assert log_likelihood(study) == pytest.approx(normal_terms(BARS["y"], np.exp(-BAR_TIMES), BARS["error"]))


@pytest.mark.parametrize("steps", [{}, *slow(GIVEN)], ids=str)
@pytest.mark.parametrize("kind", ["ekf", *slow("ukf", "enkf", "pf", "auto")])
def test_a_missing_error_bar_leaves_the_other_columns_alone(kind, steps):
    """A random walk, whose measurements are jointly normal. The unused sd of the fourth row is not a number."""
    data = {**BARS, "z": [0.2, NO, 0.5, 0.1, NO, 0.3], "spread": [0.09, NO, 0.04, 0.16, -1.0, 0.25]}
    inputs = {name: {"column": name} for name in ("error", "spread")}
    observe = {"y": "normal(x, error)", "z": "normal(x, sqrt(spread))"}
    study = study_of(
        {"x": 0},
        {"x": "a"},
        BAR_TIMES,
        data=data,
        parameters={"a": "normal(0, 1)"},
        inputs=inputs,
        observe=observe,
        diffusion={"x": 0.3},
        **steps,
    )
    study = bayesid.Study(study, set={"filter.kind": kind, "filter.members": 20_000})
    values, times = np.append(data["y"], data["z"]), np.tile(BAR_TIMES, 2)
    variances, seen = np.append(np.square(data["error"]), data["spread"]), ~np.isnan(values)
    covariance = 0.09 * np.minimum.outer(times[seen], times[seen]) + np.diag(variances[seen])
    exact = stats.multivariate_normal.logpdf(values[seen], cov=covariance)
    tolerance = 0.05 if kind in ("enkf", "pf") else 1e-7
    assert log_likelihood(study, {"a": 0}) == pytest.approx(exact, abs=tolerance)
    assert in_lanes(study, [[0.0]])[0][0] == pytest.approx(exact, abs=tolerance)


def test_a_measurement_without_its_error_bar_is_refused():
    study = study_of({"x": "-x"}, {"x": 1.0}, [1, 2], data={"error": [0.1, NO]}, **WITH_BARS)
    with pytest.raises(bayesid.InputError, match="row 1: 'y' is measured, and its input 'error' has a gap"):
        log_likelihood(study)
    with pytest.raises(bayesid.InputError, match=r"'error' has no value at t = 2; .* every row that has 'y'"):
        live(study)


@pytest.mark.parametrize(
    "more",
    [
        {"diffusion": {"x": "error"}},
        {"events": [{"at": [1.5], "set": {"x": "error"}}]},
        {"observe": {"y": "normal(x, delay(error, 0.5))"}},
    ],
    ids=str,
)
def test_an_input_that_is_used_between_the_rows_may_have_no_gap(more):
    study = study_of({"x": "-x"}, {"x": 1.0}, BAR_TIMES, data=BARS, **WITH_BARS | more)
    with pytest.raises(bayesid.InputError, match="row 0: the input 'error' has a gap"):
        log_likelihood(study)


@pytest.mark.parametrize("drift", [lambda t, x, p: p.error - x, lambda t, x, p: p["error"] - x])
def test_code_cannot_read_an_input_with_gaps(drift):
    study = study_of({}, {"x": 1.0}, BAR_TIMES, data=BARS, python={"drift": drift}, **WITH_BARS, **GIVEN)
    with pytest.raises(
        bayesid.InputError, match=r"model\.inputs\.error: the motion needs it at every moment"
    ):
        log_likelihood(study)
    whole = bayesid.Study(study, data={"t": [0, 1], "y": [1, 1], "error": [1, 1]})
    assert path_of(whole)["x"] == pytest.approx([1, 1])


def test_error_bars_may_move_in_steps():
    data = {"error": np.repeat([0.1, 0.5, 0.2], 5)}
    assert not study_of({"x": "-x"}, {"x": 1.0}, range(15), data=data, **WITH_BARS).records[0].cautions


def test_a_record_may_lack_a_column_together_with_its_error_bars():
    observe = {"y": "normal(x, error)", "z": "normal(x, 1)"}
    study = study_of({"x": "-x"}, {"x": 1.0}, inputs=WITH_BARS["inputs"], observe=observe)
    both, one = {"t": [0], "y": [1.2], "error": [0.1], "z": [0.0]}, {"t": [0], "z": [3.0]}
    found = log_likelihood(bayesid.Study(study, data=[both, one]))
    assert found == pytest.approx(normal_terms([1.2, 0, 3], 1, [0.1, 1, 1]))
    with pytest.raises(bayesid.InputError, match="its input 'error' has no column"):
        log_likelihood(bayesid.Study(study, data=[both, {**one, "y": [1.0]}]))


def with_a_log(study, folder, column, times, values):
    pd.DataFrame({"t": times, column: values}).to_csv(folder / "log.csv", index=False)
    return bayesid.Study(study, set={f"data.inputs.{column}": {"file": str(folder / "log.csv"), "time": "t"}})


def test_a_log_of_error_bars_need_only_reach_the_measurements(tmp_path):
    study = study_of({"x": "-x"}, {"x": 1.0}, [1, 2, 5], data={"y": [0.3, 0.1, NO]}, **WITH_BARS)
    found = log_likelihood(with_a_log(study, tmp_path, "error", [1, 3], [0.1, 0.3]))
    assert found == pytest.approx(normal_terms([0.3, 0.1], np.exp([-1, -2]), [0.1, 0.2]))
    with pytest.raises(bayesid.InputError, match=r"runs from t = 1\.5 to 3"):
        log_likelihood(with_a_log(study, tmp_path, "error", [1.5, 3], [0.1, 0.3]))


def test_a_simulation_measures_only_where_there_is_an_error_bar():
    table = bayesid.simulate(study_of({"x": "-x"}, {"x": 1.0}, BAR_TIMES, data=BARS, **WITH_BARS))
    np.testing.assert_array_equal(table["error"], BARS["error"])
    assert list(table["y"].isna()) == [True, *[False] * 5]
    assert table["y"][3] == pytest.approx(math.exp(-1.5))


# Events as rows

DOSE_TIMES = np.array([0, 0, 1, 2, 2, 2, 3, 4, 5, 5.0])
DOSES = np.array([3, NO, NO, 1, NO, 2, 0, NO, 7, NO])


def dosed(times, doses, rate=1.0):
    """Each dose decays from its own time, and comes after the measurements there."""
    ages = np.subtract.outer(times, times)
    return np.exp(-rate * times) + ((ages > 0) * np.exp(-rate * ages)) @ np.nan_to_num(doses)


@pytest.mark.parametrize(
    "steps", [{}, GIVEN, *slow({"scheme": "splitting", "diffusion": {"x": 1e-9}})], ids=str
)
def test_each_number_in_a_column_is_an_event(steps):
    study = study_of({"x": "-x"}, {"x": 1.0}, DOSE_TIMES, data={"dose": DOSES}, events=ADD_DOSE, **steps)
    np.testing.assert_allclose(path_of(study)["x"], dosed(DOSE_TIMES, DOSES), rtol=1e-5)


def test_code_takes_events_from_a_column():
    study = decay_as_code(DOSE_TIMES + 1, data={"dose": DOSES}, events=ADD_DOSE)
    np.testing.assert_allclose(path_of(study)["x"], dosed(DOSE_TIMES + 1, DOSES), rtol=1e-7)


def test_code_takes_events_and_error_bars_for_many_sets_at_once():
    data = {"dose": DOSES, "y": np.where(np.isnan(DOSES), 2, NO), "error": np.where(np.isnan(DOSES), 0.5, NO)}
    more = {"python": {"drift": lambda t, x, p: -p.k * x}, "parameters": {"k": "lognormal(0, 0.3)"}}
    study = study_of({}, {"x": 1.0}, DOSE_TIMES, data=data, events=ADD_DOSE, **more, **WITH_BARS, **GIVEN)
    exact = [normal_terms(data["y"], dosed(DOSE_TIMES, DOSES, rate=k), 0.5) for k in (0.5, 1)]
    np.testing.assert_allclose(in_lanes(study, [[0.5], [1]])[0], exact, rtol=1e-6)


def test_events_at_one_time_go_by_the_study_and_then_by_the_rows():
    events = [
        {"at": {"column": "digit"}, "set": {"x": "10 * x + digit"}},
        {"at": {"column": "turned over"}, "set": {"x": "-x"}},
        {"at": {"column": "digit"}, "set": {"count": "count + 1"}},
    ]
    data = {"digit": [NO, 1, 2, 3, 0, NO], "turned over": [0, NO, NO, NO, NO, NO]}
    rules = {"next": {"x": "x", "count": "count"}, "dt": 1}
    path = path_of(
        study_of({}, {"x": 0.0, "count": 0.0}, [1, 1, 1, 1, 3, 4], data=data, events=events, **rules)
    )
    assert (list(path["x"]), path["count"][-1]) == ([0, 0, 0, 0, -123, -1230], 4)


@pytest.mark.parametrize("kind", ["ekf", *slow("ukf", "enkf", "pf", "auto")])
def test_each_filter_follows_events_that_scale_the_state(kind):
    data = {"y": [1.1, 0.9, NO, 0.2, 0.1], "dose": [2, 4, NO, 0.5, NO]}
    events, observe = [{"at": {"column": "dose"}, "set": {"x": "x / dose"}}], {"y": "normal(x, 0.2)"}
    more = {"data": data, "events": events, "observe": observe, "parameters": {"a": "normal(1, 1)"}}
    study = study_of({"x": 0}, {"x": "normal(a, 0.3)"}, [1, 1, 2, 3, 4], **more)
    study = bayesid.Study(study, set={"filter.kind": kind, "filter.members": 20_000})
    gains = np.array([1, 1, 1 / 8, 1 / 4])
    exact = stats.multivariate_normal(gains, 0.09 * np.outer(gains, gains) + 0.04 * np.eye(4))
    wanted = pytest.approx(exact.logpdf([1.1, 0.9, 0.2, 0.1]), abs=0.03 if kind in ("enkf", "pf") else 1e-7)
    assert log_likelihood(study, {"a": 1}) == wanted
    assert in_lanes(study, [[1.0]])[0][0] == wanted


def test_each_record_has_its_own_events_in_the_units_of_the_study():
    doses = [DOSES, np.full(10, NO), np.where(DOSE_TIMES == 1, 5, NO)]
    paths = [dosed(DOSE_TIMES, one) for one in doses]
    data = {"id": np.repeat([1, 2, 3], 10), "Dose (mg)": 1000 * np.ravel(doses), "y": np.ravel(paths)}
    study = study_of({"x": "-x"}, {"x": 1.0}, np.tile(DOSE_TIMES, 3), data=data, events=ADD_DOSE)
    keys = {"data.by": "id", "data.rename": {"Dose (mg)": "dose"}, "data.scale.dose": 0.001}
    study = bayesid.Study(study, set=keys)
    assert log_likelihood(study) == pytest.approx(30 * stats.norm.logpdf(0, 0, 0.01))
    np.testing.assert_allclose(bayesid.simulate(study)["Dose (mg)"], data["Dose (mg)"])


def test_events_before_the_chosen_rows_get_a_caution():
    study = study_of({"x": "-x"}, {"x": 1.0}, DOSE_TIMES, data={"dose": DOSES}, events=ADD_DOSE)
    study = bayesid.Study(study, set={"data.rows": [2, 8]})
    np.testing.assert_allclose(path_of(study)["x"], dosed(DOSE_TIMES[2:8], DOSES[2:8]), rtol=1e-5)
    assert "does not see 'dose' in the rows" in study.records[0].cautions[0]


def test_a_row_of_events_is_no_copy_of_a_measurement(caplog):
    data = {"dose": [1, NO, NO], "y": [NO, 0.5, 0.4]}
    with caplog.at_level(logging.INFO, "bayesid"):
        assert study_of({"x": "-x"}, {"x": 1.0}, [0, 0, 1], data=data, events=ADD_DOSE).records
    assert "repeat" not in caplog.text


@pytest.mark.parametrize(
    ("at", "change", "keys", "complaint"),
    [
        ({"column": "x"}, "2 * x", {}, "'x' is both the column and a name in the model; .*data.rename"),
        ({"column": "a dose"}, "x + a dose", {}, "'a dose' cannot stand in a formula; .*data.rename"),
        ({"column": "y"}, "x + y", {}, "'y' is measured"),
        ({"colum": "dose"}, "x", {}, "unknown key model.events.0.at.colum.*'column'"),
        ({"column": "doses"}, "x", {}, "no column 'doses'"),
        ({"column": "dose"}, "x", {"data.by": "dose"}, "data.by is 'dose'"),
        ({"column": "dose"}, "x", {}, "row 8: 'dose' has over 8 events at one time"),
        (
            {"column": "dose"},
            "x",
            {"simulate": {"every": 1, "until": 2}},
            "only at the times of its data file",
        ),
    ],
)
def test_a_faulty_column_of_events_is_explained(at, change, keys, complaint):
    more = {"data": {"dose": np.ones(9)}, "events": [{"at": at, "set": {"x": change}}]}
    with pytest.raises(bayesid.InputError, match=complaint):
        bayesid.simulate(bayesid.Study(study_of({"x": "-x"}, {"x": 1.0}, np.ones(9), **more), set=keys))


def test_live_data_has_events_and_error_bars():
    """The measurements share the one random number, so the likelihood shows any that is lost."""
    errors = np.array([NO, 0.5, 0.2, NO, 0.3, 0.1, NO, 0.2, NO, 0.4])
    seen, means, gains = ~np.isnan(errors), dosed(DOSE_TIMES, DOSES), np.exp(-DOSE_TIMES)
    data = {"dose": DOSES, "error": errors, "y": means + errors}
    study = study_of({"x": "-x"}, {"x": "normal(1, 1)"}, DOSE_TIMES, data=data, events=ADD_DOSE, **WITH_BARS)
    rows = live(bayesid.Study(study, set={"filter.kind": "ekf"}))
    covariance = np.outer(gains[seen], gains[seen]) + np.diag(errors[seen] ** 2)
    exact = stats.multivariate_normal.logpdf(errors[seen], cov=covariance)
    assert sum(row["log_likelihood"] for row in rows) == pytest.approx(exact, abs=1e-3)


# Inputs that have held since the row before

SINCE_TIMES, CURRENTS, CHARGES = [1, 2, 2, 4, 4.5], [3, -1, 50, 2, 4], [3, 2, 2, 6, 8]


@pytest.mark.parametrize("steps", [{}, GIVEN, {"dt": 0.3, "scheme": "euler"}], ids=str)
def test_a_value_has_held_since_the_row_before(steps):
    more = {"data": {"I": CURRENTS}, "inputs": SINCE, "observe": {"y": "normal(I, 1)"}, **steps}
    study = study_of({"x": "I"}, {"x": 0.0}, SINCE_TIMES, **more)
    np.testing.assert_allclose(path_of(study)["x"], CHARGES)
    assert log_likelihood(study) == pytest.approx(normal_terms(0, CURRENTS, 1))


@pytest.mark.parametrize(
    "dynamics", [{"next": {"x": "x + I / 2"}}, {"python": {"drift": lambda t, x, p: 0 * x + p.I}}], ids=list
)
def test_maps_and_code_see_the_value_that_holds_over_their_step(dynamics):
    study = study_of({}, {"x": 0.0}, SINCE_TIMES, data={"I": CURRENTS}, inputs=SINCE, dt=0.5, **dynamics)
    np.testing.assert_allclose(path_of(study)["x"], CHARGES)


def test_only_a_value_that_held_for_no_time_may_be_missing():
    study = study_of({"x": "I"}, {"x": 0.0}, [0, 1, 1, 2], data={"I": [NO, 3, NO, 1]}, inputs=SINCE)
    np.testing.assert_allclose(path_of(study)["x"], [0, 3, 3, 4])
    with pytest.raises(bayesid.InputError, match="row 0: the input 'I' has a gap"):
        path_of(bayesid.Study(study, set={"model.start": -1}))


def charge(ends, currents, times):
    """The integral from zero, where the first current has always flowed."""
    knots = np.append(-100, ends)
    areas = np.append(0, np.cumsum(np.diff(knots) * currents))
    return np.interp(times, knots, areas) - np.interp(0, knots, areas)


@pytest.mark.parametrize("lag", [0, 0.1, 0.25])
@pytest.mark.parametrize("is_logged", [False, True])
def test_such_an_input_may_be_delayed_or_logged(is_logged, lag, tmp_path):
    times, currents = np.arange(1, 9) / 10, np.array([3, -1, 4, 1, -5, 9, 2, 6.0])
    rows = times[[1, 2, 6, 7]] if is_logged else times
    more = {"inputs": SINCE, "observe": {"y": "normal(late, 1)"}, "define": {"late": "delay(I, lag)"}}
    data, parameters = {} if is_logged else {"I": currents}, {"lag": "uniform(0, 1)"}
    study = study_of({"x": "late"}, {"x": 0.0}, rows, data=data, parameters=parameters, **more)
    study = with_a_log(study, tmp_path, "I", times, currents) if is_logged else study
    charges = charge(times, currents, rows - lag) - charge(times, currents, -lag)
    np.testing.assert_allclose(path_of(study, {"lag": lag})["x"], charges, atol=1e-9)
    seen = currents[np.searchsorted(times, rows - lag - 1e-6)]
    assert log_likelihood(study, {"lag": lag}) == pytest.approx(normal_terms(0, seen, 1))


def test_a_delayed_value_is_the_same_in_all_rows_at_one_time():
    more = {"data": {"I": [1, 2, 4, 4, 8]}, "inputs": SINCE, "observe": {"y": "normal(delay(I, 1), 1)"}}
    study = study_of({"x": "I"}, {"x": 0.0}, [0, 1, 2, 2, 3], **more)
    assert log_likelihood(study) == pytest.approx(normal_terms(0, [1, 1, 2, 2, 4], 1))


def test_a_log_must_reach_the_last_row(tmp_path):
    study = study_of({"x": "I"}, {"x": 0.0}, [0, 1.5, 3], inputs=SINCE, observe={"y": "normal(I, 1)"})
    logged = with_a_log(study, tmp_path, "I", [1, 2, 3], [2, 4, 8])
    np.testing.assert_allclose(path_of(logged)["x"], [0, 4, 14])
    assert log_likelihood(logged) == pytest.approx(normal_terms(0, [2, 4, 8], 1))
    with pytest.raises(bayesid.InputError, match=r"runs from t = 1 to 2\.9"):
        path_of(with_a_log(study, tmp_path, "I", [1, 2, 2.9], [2, 4, 8]))


@pytest.mark.parametrize(
    ("event", "path"),
    [
        ({"when": "I > 5", "set": {"x": "x + I"}}, [0, 7, 7, 7, 16, 16]),
        ({"at": "rows", "set": {"x": "x + I"}}, [0, 1, 8, 8, 10, 19]),
        ({"at": [1, 3.5], "set": {"x": "x + I"}}, [0, 0, 7, 7, 7, 15]),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "follow", [lambda study: path_of(study)["x"], *slow(live_path)], ids=["whole", "live"]
)
def test_the_jump_comes_after_the_events_at_a_row_and_can_meet_a_condition(follow, event, path):
    more = {"data": {"I": [1, 7, 2, 9, 9, 8], "y": np.full(6, NO)}, "inputs": SINCE, "events": [event]}
    np.testing.assert_allclose(follow(study_of({"x": 0}, {"x": 0.0}, [0, 1, 2, 2, 3, 4], **more)), path)


def test_a_held_input_can_meet_a_condition_in_live_data():
    more = {
        "data": {"I": [1, 7, 7, 2, 9, 9], "y": np.full(6, NO)},
        "inputs": {"I": {"column": "I", "between": "hold"}},
    }
    study = study_of(
        {"x": 0}, {"x": 0.0}, range(6), events=[{"when": "I > 5", "set": {"x": "x + I"}}], **more
    )
    np.testing.assert_allclose(live_path(study), [0, 0, 7, 7, 7, 16])


# All three


def three_tables(time=1.0, size=1.0, between="since", **more):
    """With so many units of time and of the columns in each of the first."""
    errors = np.array([NO, 0.05, 0.02, NO, 0.03, 0.01, NO, 0.02, NO, 0.04])
    currents = np.array([1, 1, 2, 0, 0, 0, 1, 3, 1, 1.0])
    ends, firsts = np.unique(DOSE_TIMES, return_index=True)
    fed = np.diff(np.exp(np.minimum(np.subtract.outer(ends, DOSE_TIMES), 0)), axis=0).T @ currents[firsts[1:]]
    columns = {
        "y": dosed(DOSE_TIMES, DOSES) + fed + 0 * errors,
        "error": errors,
        "dose": DOSES,
        "I": currents,
    }
    return study_of(
        {"x": "rate * (I - k * x)"},
        {"x": "size"},
        time * DOSE_TIMES,
        data={name: size * values for name, values in columns.items()},
        parameters={"k": "lognormal(0, 0.3)", "rate": 1 / time, "size": size},
        inputs={"I": {"column": "I", "between": between}, **WITH_BARS["inputs"]},
        observe=WITH_BARS["observe"],
        events=ADD_DOSE,
        **more,
    )


@pytest.mark.parametrize("between", ["since", "hold", "cubic", "bandlimited"])
@pytest.mark.parametrize(("time", "size"), [(1e-15, 1e15), (1e15, 1e-15)])
def test_the_likelihood_does_not_depend_on_the_units(time, size, between):
    plain, scaled = (
        log_likelihood(three_tables(*units, between, dt=0.05 * units[0], scheme="rk4"), {"k": 1})
        for units in ((1.0, 1.0), (time, size))
    )
    assert scaled + 6 * math.log(size) == pytest.approx(plain, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e15, 1e18])
def test_interpolation_has_no_unit_of_time(unit):
    samples = Samples(unit * np.array([0, 1, 3.0]), np.array([0, 1, 9.0]))
    times = unit * np.array([1 - 1e-12, 1 + 1e-12, 2])
    for between, values in {"hold": [1, 1, 1], "since": [1, 1, 9], "cubic": [1, 1, 4]}.items():
        np.testing.assert_allclose(at_times(between, samples, times), values)


@pytest.mark.slow
def test_every_command_takes_the_three_tables(tmp_path):
    study = bayesid.Study(three_tables(**GIVEN), set=SHORT)
    assert bayesid.fit(study).best["k"] == pytest.approx(1, abs=1e-3)
    bayesid.run(study, tmp_path)
    result = bayesid.load(tmp_path)
    np.testing.assert_equal(result.study.records[0].columns, study.records[0].columns)
    assert result.draws["k"].mean() == pytest.approx(1, abs=0.005)
    assert "at each row with a number in dose" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert bayesid.check(tmp_path).summary()["log_evidence"] > 0
    prediction = bayesid.predict(result)
    assert prediction.summary()["rmse"]["y"] < 0.005
    assert "4 rows lack an input of 'y'" in prediction.warnings[0]
    with pytest.raises(bayesid.InputError, match=r"model\.inputs\.error: the motion needs it"):
        bayesid.predict(result, set={"model.drift.x": "error - k * x"})
    other = bayesid.Study(study, data={**study.given[0], "dose": np.nan_to_num(DOSES)})
    with pytest.raises(bayesid.InputError, match="the data's column 'dose'"):
        bayesid.run(other, tmp_path)


@pytest.mark.slow
def test_a_forecast_takes_the_last_event_and_the_last_error_bar():
    data = {"y": [0.37, 0.135], "error": [0.002, 0.001], "dose": [NO, 5]}
    more = {"data": data, "parameters": {"k": "lognormal(0, 0.3)"}, "events": ADD_DOSE, **WITH_BARS, **GIVEN}
    result = bayesid.run(bayesid.Study(study_of({"x": "-k * x"}, {"x": 1.0}, [1, 2], **more), set=SHORT))
    forecast = bayesid.predict(result, ahead=2)
    np.testing.assert_allclose(forecast.mean["y"], 5.135 * np.exp([-1, -2]), rtol=0.01)
    assert "its last value stands in" in forecast.warnings[0]
