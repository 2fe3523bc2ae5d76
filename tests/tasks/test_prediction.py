"""Forecasts against the Kalman filter's."""

import itertools
import re

import kalman
import numpy as np
import pytest

import bayesid

FITTED = 20


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    """The one unknown is as good as known, so the exact forecast is the Kalman filter's."""
    folder, (times, values) = tmp_path_factory.mktemp("linear"), kalman.record()
    np.savetxt(folder / "record.csv", np.column_stack([times, values]), delimiter=",", header="t,a,b")
    changes = {
        "parameters.c": "normal(0.4, 1e-6)",
        "data": {"file": folder / "record.csv", "time": "t", "rows": [0, FITTED]},
        "sampler": {"chains": 2, "draws": 200, "warmup": 50},
    }
    return bayesid.run(bayesid.Study(kalman.STUDY, set=changes))


def exact_forecast():
    """The mean and sd of column a over the later rows."""
    tracker, (times, values) = bayesid.Tracker(kalman.STUDY), kalman.record()
    for time, (a, b) in zip(times, values[:FITTED], strict=False):
        tracker.step(time, {"a": a, "b": b})
    steps = [tracker.step(time, {}) for time in times[FITTED:]]
    return np.array([step["mean"]["u"] for step in steps]), np.hypot([step["sd"]["u"] for step in steps], 0.2)


@pytest.mark.parametrize(
    "options", [{"rows": (FITTED, 30)}, {"rows": (0, 30), "warm": FITTED}], ids=["held out", "warmed"]
)
def test_forecast_and_its_band(result, options):
    prediction, (mean, sd) = bayesid.predict(result, **options), exact_forecast()
    np.testing.assert_array_less(np.abs(prediction.mean["a"] - mean), 4 * sd / np.sqrt(400))
    np.testing.assert_allclose(prediction.upper["a"] - prediction.lower["a"], 2 * 1.645 * sd, rtol=0.2)
    errors = kalman.record()[1][FITTED:, 0] - prediction.mean["a"]
    assert prediction.summary()["rmse"]["a"] == pytest.approx(np.sqrt(np.mean(errors**2)))


def test_scored_rows_of_another_record_do_not_steer_the_forecast(result):
    times, values = kalman.record()
    shifts = np.zeros(30), 9.0 * (np.arange(30) >= 5), 9.0 * (np.arange(30) == 4)
    plain, later, warming = (
        bayesid.predict(result, data={"t": times, "a": values[:, 0] + shift, "b": values[:, 1]}, warm=5).mean[
            "a"
        ]
        for shift in shifts
    )
    assert len(plain) == 25 and np.array_equal(plain, later) and warming[0] > plain[0] + 1


def test_forecast_beyond_the_record(result):
    prediction = bayesid.predict(result, ahead=3)
    assert prediction.time[0] > kalman.record()[0][FITTED - 1] and prediction.summary()["rmse"] == {}


def test_a_prediction_inherits_the_runs_warnings_and_what_check_found(tmp_path, capsys):
    wrong = {"parameters.c": "normal(0.4, 0.1)", "parameters.noise": 1e-3, "model.diffusion": {"v": 1e-3}}
    result = bayesid.run(
        kalman.study({**wrong, "sampler": {"chains": 2, "draws": 20, "warmup": 20}}), tmp_path
    )
    assert re.search(r"warning: the forecast errors.*other units", capsys.readouterr().err), (
        "the run itself says it"
    )
    assert result.warnings and {*result.warnings} <= {*bayesid.predict(result).warnings}
    assert not bayesid.check(result, draws=100).trusted
    assert "warning: the forecast errors in 'a'" in repr(bayesid.predict(result))


@pytest.mark.parametrize("name", ["k", "c"], ids=["a known value", "an unknown"])
def test_what_if_a_parameter_were_otherwise(result, monkeypatch, name):
    prediction = bayesid.predict(result, set={f"parameters.{name}": 5.0})
    drift = kalman.DRIFT.copy()
    drift[1, "kc".index(name)] = -5.0
    monkeypatch.setattr(kalman, "DRIFT", drift)
    mean, covariance = kalman.START_MEAN, kalman.START_COVARIANCE
    for row, gap in enumerate(itertools.pairwise([0, *prediction.time])):
        matrix, push, noise = kalman.transition(*gap)
        mean, covariance = matrix @ mean + push, matrix @ covariance @ matrix.T + noise
        assert abs(prediction.mean["a"][row] - mean[0]) < 4 * np.sqrt(covariance[0, 0] / 400)
    assert f"without the change to parameters.{name}" in prediction.warnings[0]


def test_set_takes_a_seed_a_filter_and_a_step(result):
    plain = bayesid.predict(result, warm=5)
    assert np.array_equal(bayesid.predict(result, warm=5, set={"run.workers": 2}).mean["a"], plain.mean["a"])
    for changes in ({"seed": 2}, {"filter.kind": "enkf"}, {"model.dt": 0.04}):
        assert (
            0 < np.abs(bayesid.predict(result, warm=5, set=changes).mean["a"] - plain.mean["a"]).max() < 0.2
        )


@pytest.mark.parametrize(
    "changes",
    [
        {"parameters.c": "normal(1, 1)"},
        {"parameters.k": "normal(1, 1)"},
        {"sampler.draws": 9},
        {"model.observe.z": "normal(u, 1)"},
    ],
)
def test_set_refuses_what_only_a_new_run_could_change(result, changes):
    with pytest.raises(bayesid.InputError, match="make a new run"):
        bayesid.predict(result, set=changes)


def test_a_vague_start_is_pointed_out(result, capsys):
    bayesid.predict(result)
    assert "--warm" not in capsys.readouterr().err
    bayesid.predict(result, set={"model.initial.u": "normal(0, 30)"})
    assert "--warm N" in capsys.readouterr().err


@pytest.mark.parametrize("start", [5.0, "normal(5, 1e-4)"])
def test_a_band_that_the_parameters_widen_is_not_laid_to_the_start(capsys, start):
    model = {
        "start": 0.0,
        "drift": {"x": "-k*x"},
        "initial": {"x": start},
        "observe": {"y": "normal(x, 0.01)"},
    }
    study = {
        "model": model,
        "parameters": {"k": "lognormal(0, 0.2)"},
        "data": {"time": "t"},
        "sampler": {"chains": 2, "draws": 50, "warmup": 20, "particles": 32},
        "run": {"workers": 1},
    }
    band = bayesid.predict(bayesid.run(bayesid.Study(study, data={"t": [1, 20], "y": [np.nan, 0.0]})))
    first, last = band.upper["y"] - band.lower["y"]
    assert first > 10 * last and "vague" not in capsys.readouterr().err
