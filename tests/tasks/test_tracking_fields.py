"""`track` with many states: its results, its checkpoints, and one ensemble across processes."""

import json

import h5py
import numpy as np
import pytest
from fields import HEAT_TRUTH, LORENZ_TRUTH, Rod, lorenz, lorenz_record
from support import launch, slow, study_file

import bayesid

CODE = """
import os, time
import numpy as np

def drift(t, x, p):
    open(os.path.join(os.path.dirname(__file__), f"called by {os.getpid()}"), "w").close()
    time.sleep(0.001)  # so that sharing pays on any machine
    mixed = x + 1e-9 * x.mean(axis=1, keepdims=True)  # shows any change of the blocks
    return (np.roll(mixed, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - p.d * x + p.F
"""
AS_CODE = {"model.drift": {}, "model.python.drift": "model.py:drift", "model.dt": 0.05, "model.scheme": "rk4"}


def in_code(folder, rows=6):
    (folder / "model.py").write_text(CODE)
    path = study_file(lorenz(20, lorenz_record(20, rows, 1)[1]), folder)
    return path, AS_CODE | {"filter.members": 20, "filter.radius": 3.0, "filter.inflation": 1.01}


def callers(folder):
    return len([path.unlink() for path in folder.glob("called by *")])


def test_a_linear_field_is_tracked_exactly_and_is_one_array(tmp_path):
    rod = Rod()
    tracking = bayesid.track(rod.study({"parameters": HEAT_TRUTH}), tmp_path)
    total, mean, sd = rod.filtered(**HEAT_TRUTH)
    assert list(tracking.mean) == ["T"] and tracking.mean["T"].shape == (40, 50)
    assert tracking.mean["T"][-1] == pytest.approx(mean, abs=1e-4) and tracking.sd["T"][-1] == pytest.approx(
        sd, abs=1e-6
    )
    assert tracking.summary()["log_likelihood"] == pytest.approx(total, abs=0.01) and "T, 50 cells" in repr(
        tracking
    )
    with h5py.File(tmp_path / "track.nc") as file:
        assert list(file["filtered_mean"]) == ["row", "i", "T"]
    assert tracking.to_arviz().filtered_sd["T"].dims == ("row", "i") and len(tracking.plot().axes) == 4


def test_a_written_out_plate_is_one_array_too(tmp_path):
    model = {
        "indices": {"i": 2, "j": 3},
        "drift": {"T[i,j]": "-T[i,j]"},
        "initial": {"T[i,j]": "normal(i + 10*j, 0.01)"},
        "observe": {"y[i,j]": "normal(T[i,j], 1)"},
    }
    study = bayesid.Study(
        {"model": model, "data": {"time": "t"}}, data={"t": [0.0, 1.0], "y2_1": [12.0, 4.0]}
    )
    assert bayesid.track(study, tmp_path).mean["T"][0] == pytest.approx(
        np.array([[11, 21, 31], [12, 22, 32]])
    )


def test_unknowns_are_followed_without_collapsing():
    states, data = lorenz_record(200, 100, 1)
    tracking = bayesid.track(lorenz(200, data, {"filter.members": 64}))
    errors = (tracking.mean["x"] - states)[20:]
    assert errors.std() < 0.45 and 0.8 < (errors / tracking.sd["x"][20:]).std() < 1.2
    for name, prior_sd in (("F", 2.0), ("d", 0.3)):
        assert abs(tracking.mean[name][-1] - LORENZ_TRUTH[name]) < 3 * tracking.sd[name][-1] < prior_sd
    assert "`bayesid run`" in tracking.warnings[0]


def test_a_stopped_pass_goes_on_to_the_same_result(tmp_path):
    study = lorenz(20, lorenz_record(20, 6, 1)[1], {"filter.members": 16})
    whole, stops = bayesid.track(study), []
    for _ in range(60):
        try:
            resumed = bayesid.track(study, tmp_path, max_time=0)
            break
        except bayesid.Stopped as stop:
            stops.append(str(stop))
        with pytest.raises(bayesid.InputError, match="seed was 1"):
            bayesid.track(bayesid.Study(study, set={"seed": 2}), tmp_path)
    assert "tuning" in stops[0] and "at row 5 of 6" in stops[-1]
    for group, arrays in whole.stored.groups.items():
        assert all(np.array_equal(x, resumed.stored.groups[group][name]) for name, x in arrays.items()), group
    assert not (tmp_path / "track-checkpoints").exists()


def test_what_track_cannot_do_is_refused(tmp_path):
    with pytest.raises(bayesid.InputError, match="leave out --smooth"):
        bayesid.track(Rod().study(), smooth=True)
    with pytest.raises(bayesid.InputError, match="leave out --max-time"):
        bayesid.track(Rod(size=10).study(), tmp_path, max_time=5)


def test_workers_share_one_ensemble_and_change_nothing(tmp_path):
    path, changes = in_code(tmp_path)
    found = {}
    for workers in (1, 3):
        study = bayesid.Study(path, set=changes | {"run.workers": workers})
        found[workers] = bayesid.track(study).mean["x"].tolist(), callers(tmp_path)
        found[workers] += bayesid.loglik(study, LORENZ_TRUTH)["mean"], callers(tmp_path)
    assert found[1][::2] == found[3][::2] and found[1][1::2] == (1, 1) and found[3][1::2] == (3, 3)


@pytest.mark.parametrize("ranks", slow(2, 3))
def test_ranks_share_one_ensemble_and_change_nothing(tmp_path, ranks):
    path, changes = in_code(tmp_path)
    alone = bayesid.track(bayesid.Study(path, set=changes)).summary()
    flags = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
    callers(tmp_path)
    assert launch("track", path, "--out", tmp_path, "--max-time", 0, *flags, ranks=ranks).returncode == 75
    assert callers(tmp_path) == ranks
    done = launch("track", path, "--out", tmp_path, "--json", *flags, ranks=5 - ranks)
    assert json.loads(done.stdout)["states"] == alone["states"]
