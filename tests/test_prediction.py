"""Forecasts against the Kalman filter's."""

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
