"""Runs that stop, and lose nothing by it."""

import errno
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from support import (
    ROOT,
    SHORT_ENKF,
    command,
    duffing,
    duffing_file,
    flags,
    invoke,
    resumed_at_every_chance,
    same_draws,
    until_the_first_chance,
)

import bayesid

OFTEN = {**SHORT_ENKF, "run.checkpoint_seconds": 0, "run.workers": 1}


def study(changes=None):
    return duffing("sparse", {**OFTEN, **(changes or {})})


def stop_once(folder, changes=None):
    with pytest.raises(bayesid.Stopped, match="run the same command again"):
        until_the_first_chance(study(changes), folder)


def checkpoints(folder):
    return sorted((folder / "checkpoints").glob("*.npz"))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return bayesid.run(study(), tmp_path_factory.mktemp("finished"))


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.folder, tmp_path / "copy")


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"filter.kind": "auto", "sampler.draws": 400},
        {"filter.kind": "ekf", "sampler.chains": 11, "sampler.accelerations": ["jumps", "gradient"]},
        {"sampler.kind": "smc", "filter.kind": "ekf", "sampler.draws": 400},
        {"sampler.kind": "emcee", "sampler.draws": 20},
        {"sampler.accelerations": ["screening", "correlation"]},
    ],
    ids=["corrected", "groups", "smc", "emcee", "accelerated"],
)
def test_stopping_at_every_chance_changes_no_draw(tmp_path, changes):
    stages = set()

    def look(stop, summary):
        stages.add(re.search(r"searching|correcting|%", str(stop))[0])
        assert summary["draws"] or "warming up" in summary["warnings"][0]

    resumed = resumed_at_every_chance(study(changes), tmp_path, look)
    assert stages == {"searching", "%", *["correcting"] * bool(resumed.summary()["correction"])}
    assert same_draws(resumed, bayesid.run(study({**changes, "run.workers": 2})))
    assert not (tmp_path / "checkpoints" / "journal.npz").exists()


def test_a_search_in_progress_belongs_to_its_study_and_survives_damage(tmp_path, finished, capsys):
    stop_once(tmp_path)
    assert "with its search" in repr(bayesid.load(tmp_path))
    with pytest.raises(bayesid.InputError, match="seed was 1"):
        bayesid.run(study({"seed": 2}), tmp_path)
    os.truncate(tmp_path / "checkpoints" / "journal.npz", 300)
    assert same_draws(bayesid.run(study(), tmp_path), finished)
    assert "journal.npz is damaged" in capsys.readouterr().err


def test_more_draws_extend_a_finished_run(copy):
    longer = {"sampler.draws": 1000}
    stop_once(copy, longer)
    assert 120 < bayesid.summary(copy)["draws"] < 1000
    assert same_draws(bayesid.run(study(longer), copy), bayesid.run(study(longer)))
    sizes = [path.stat().st_size for path in checkpoints(copy)]
    assert max(sizes) < sum(sizes) / 4, "a checkpoint holds only the new draws"


@pytest.mark.parametrize(
    "change",
    [{"seed": 2}, {"parameters.c": "normal(0.4, 0.045)"}, {"sampler.draws": 100}, {"filter.members": 96}],
)
def test_any_other_change_is_refused_by_name(copy, change):
    before = (copy / "posterior.nc").read_bytes()
    with pytest.raises(bayesid.InputError, match=f"{next(iter(change))} was .* and is now"):
        bayesid.run(study(change), copy)
    assert (copy / "posterior.nc").read_bytes() == before


def test_changed_data_are_refused_unless_overwriting(copy, finished):
    record = study().records[0]
    other = bayesid.Study(study(), data={"t": record.time, "u": record.columns["u"] + 1e-3})
    with pytest.raises(bayesid.InputError, match="column 'u'"):
        bayesid.run(other, copy)
    assert not same_draws(bayesid.run(other, copy, overwrite=True), finished)


def test_a_truncated_checkpoint_falls_back_to_the_last_good_one(copy, finished, capsys):
    (copy / "posterior.nc").unlink()
    victim = checkpoints(copy)[-2]
    victim.write_bytes(victim.read_bytes()[:200])
    assert same_draws(bayesid.run(study(), copy), finished)
    assert f"{victim.name} is damaged" in capsys.readouterr().err


def test_a_full_disk_leaves_the_last_good_state(tmp_path, finished, monkeypatch):
    def fill_up(path, content, write=Path.write_bytes):
        write(path, content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    stop_once(tmp_path)
    before = sorted(tmp_path.rglob("*"))
    with (
        monkeypatch.context() as patch,
        pytest.raises(bayesid.BayesidError, match=r"No space left.*free some space"),
    ):
        patch.setattr(Path, "write_bytes", fill_up)
        bayesid.run(study(), tmp_path)
    assert sorted(tmp_path.rglob("*")) == before
    assert same_draws(bayesid.run(study(), tmp_path), finished)


def test_where_locks_are_local_the_earlier_run_makes_way(tmp_path, finished, monkeypatch, capsys):
    """A process's own lock does not hold it back, so a second run here is like one on another node."""
    (tmp_path / "mounts").write_text(f"a / ext4 rw 0 0\nb {tmp_path}/run lustre rw,localflock 0 0\n")
    monkeypatch.setattr("bayesid.inference.run.lock._MOUNTS", tmp_path / "mounts")
    stop_once(tmp_path / "elsewhere")
    assert "no other node" not in capsys.readouterr().err

    def let_another_in(records):
        monkeypatch.undo()
        stop_once(tmp_path / "run")

    monkeypatch.setattr("bayesid.tasks.estimating.run.log_records", let_another_in)
    with pytest.raises(bayesid.BayesidError, match="a later run has taken over"):
        bayesid.run(study({"seed": 2}), tmp_path / "run")
    assert "its locks reach no other node" in capsys.readouterr().err
    assert same_draws(bayesid.run(study(), tmp_path / "run"), finished)


def test_target_ess_stops_early_at_the_same_draw_whatever_the_workers():
    changes = {"sampler.draws": 50_000, "sampler.target_ess": 500, "run.checkpoint_seconds": 30}
    one, two = (bayesid.run(study({**changes, "run.workers": workers})) for workers in (1, 2))
    assert 500 <= min(row["ess_bulk"] for row in one.summary()["parameters"].values()) < 1000
    assert same_draws(one, two)


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "ranks"), [(signal.SIGUSR1, 2), (signal.SIGTERM, 0), (signal.SIGINT, 0)])
def test_a_live_run_keeps_others_out_and_saves_on_a_signal(tmp_path, finished, sign, ranks):
    changes = {**SHORT_ENKF, "sampler.draws": 1_000_000, "run.checkpoint_seconds": 0.2}
    words = "run", duffing_file(tmp_path), "--out", tmp_path, *flags(changes)
    with subprocess.Popen(command(*words, ranks=ranks), stderr=subprocess.PIPE, text=True) as process:
        try:
            while not checkpoints(tmp_path) or bayesid.summary(tmp_path)["draws"] < 120:
                assert process.poll() is None, process.stderr.read()
                time.sleep(0.2)
            assert "another run is writing" in invoke(*words).stderr
            process.send_signal(sign)
            assert process.wait(60) == 75
        finally:
            process.terminate()
        assert f"stopped by {sign.name}" in process.stderr.read()
    assert np.array_equal(bayesid.load(tmp_path).draws["c"][:, :120], finished.draws["c"])


@pytest.mark.slow
def test_sigkill_at_random_moments_changes_no_draw():
    done = subprocess.run(
        [sys.executable, ROOT / "scripts" / "kill_test.py", "5"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
