"""Under a real `mpirun`."""

import json
import os
import signal
import socket
import subprocess
import sys

import h5py
import pytest
from support import SHORT, TRUTH, command, duffing, duffing_file, flags, launch, launcher, same_draws, slow

import bayesid

DRIFT = """
import os

def drift(t, x, p):
    if os.environ.get("PMI_RANK", "none") == os.environ.get("FAILING_RANK"):
        raise KeyError("no such table")
    return [x[1], p.f - p.c * x[1] - p.k1 * x[0] - p.k3 * x[0] ** 3]
"""
AS_CODE = {
    "model.python.drift": "model.py:drift",
    "model.drift": {},
    "model.dt": 0.25,
    "data.rows": [0, 4],
    "filter.kind": "ekf",
    "sampler.chains": 2,
    "sampler.draws": 30,
    "sampler.warmup": 0,
    "sampler.particles": 32,
}


@pytest.mark.parametrize("ranks", [2, *slow(1, 3, 4)])  # the study has three chains
def test_draws_do_not_depend_on_the_ranks(tmp_path, ranks):
    alone = bayesid.run(duffing("sparse", {**SHORT, "run.workers": 1}))
    done = launch("run", duffing_file(tmp_path), "--out", tmp_path, *flags(SHORT), "--json", ranks=ranks)
    assert done.returncode == 0 and f"processes: {ranks}" in done.stderr
    assert json.loads(done.stdout)["complete"] and same_draws(bayesid.load(tmp_path), alone)


@pytest.mark.slow
def test_a_script_gets_the_same_answers_on_every_rank(tmp_path):
    changes = {"filter.kind": "kde-pf", "filter.members": 2048, "data.rows": [0, 5]}
    script = f"""
import os, bayesid
study = bayesid.Study({str(duffing_file(tmp_path))!r}, set={changes})
found = bayesid.track(study).mean["c"][-1], bayesid.density(study, times=[1], samples=20000).values.max()
os.write(1, f"{{found}}\\n".encode())
"""
    alone, *ranks = (
        line
        for count in (0, 3)
        for line in subprocess.check_output(
            [*launcher(count), sys.executable, "-c", script], timeout=600
        ).splitlines()
    )
    assert ranks == [alone] * 3


@pytest.fixture
def coded(tmp_path):
    (tmp_path / "model.py").write_text(DRIFT)
    return duffing_file(tmp_path)


@pytest.mark.slow
def test_a_python_model_runs_on_every_rank(coded, tmp_path):
    assert launch("run", coded, "--out", tmp_path, *flags(AS_CODE), ranks=2).returncode == 0
    assert same_draws(bayesid.load(tmp_path), bayesid.run(bayesid.Study(coded, set=AS_CODE)))


@pytest.mark.slow
@pytest.mark.parametrize("rank", ["0", "1"])
def test_an_error_on_any_rank_ends_the_job_with_one_message(coded, tmp_path, rank):
    done = launch("run", coded, "--out", tmp_path, *flags(AS_CODE), ranks=3, FAILING_RANK=rank)
    assert (
        done.returncode == 1
        and done.stderr.count("KeyError at line 6") == 1
        and "Traceback" not in done.stderr
    )


def test_bad_input_is_reported_once(tmp_path):
    done = launch("run", tmp_path / "none.toml", "--out", tmp_path, ranks=3)
    assert done.returncode == 2 and done.stderr.count("there is no study file") == 1


@pytest.mark.parametrize(
    "variables",
    [{"SLURM_STEP_NUM_TASKS": "2"}, {"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"}],
    ids=["srun", "PALS"],
)
def test_a_launcher_that_does_not_match_the_library_is_caught_before_any_work(tmp_path, variables):
    done = launch("run", duffing_file(tmp_path), "--out", tmp_path / "run", **variables)
    assert done.returncode == 2 and "--mpi=pmi2" in done.stderr and not (tmp_path / "run").exists()


def test_a_long_message_goes_in_pieces():
    script = """
from bayesid.core.parallel import mpi
mpi.LARGEST_PIECE, rank = 100, mpi.world().rank
link, messages = mpi.Link(1 - rank), [bytes(range(250))[:size] for size in (0, 99, 100, 200, 250)]
for message in messages:
    if rank:
        link.send_bytes(message)
    else:
        assert link.recv_bytes() == message
"""
    assert subprocess.run([*launcher(2), sys.executable, "-c", script], timeout=600).returncode == 0


def test_doctor_hears_from_every_rank():
    facts = json.loads(launch("doctor", "--json", ranks=2).stdout)
    assert facts["mpi"]["ranks"] == 2 and "MPICH" in facts["mpi"]["library"] and not facts["problems"]


@pytest.mark.slow
def test_many_ranks_fill_a_cold_cache_safely(tmp_path):
    words, cache = ("run", duffing_file(tmp_path), "--out", tmp_path, *flags(SHORT)), str(tmp_path / "cache")
    assert launch(*words, ranks=4, BAYESID_CACHE=cache).returncode == 0
    assert same_draws(bayesid.load(tmp_path), bayesid.run(duffing("sparse", SHORT)))
    assert json.loads(launch("doctor", "--json", BAYESID_CACHE=cache).stdout)["cache"]["damaged"] == 0


def side_by_side(*commands, **environment):
    """One rank for each pair of a folder and a command's words."""
    parts = [[":", "-n", "1", "-wdir", str(folder), *command(*words)] for folder, words in commands]
    words = [launcher(1)[0], *[word for part in parts for word in part][1:]]
    return subprocess.run(
        words, env={**os.environ, **environment}, capture_output=True, text=True, timeout=600
    )


@pytest.fixture
def two_folders(tmp_path):
    for name in "ab":
        (tmp_path / name).mkdir()
        duffing_file(tmp_path / name)
    return tmp_path / "a", tmp_path / "b"


@pytest.mark.parametrize(
    ("folder", "words", "named"),
    [
        (
            0,
            ["run", "../b/study.toml", "--out", "other", "--set=seed=2"],
            "study (study.toml, and ../b/study.toml)",
        ),
        (0, ["run", "study.toml", "--out", "run"], "([seed=2], and None)"),
        (1, ["run", "study.toml", "--out", "run", "--set=seed=2"], "the working folder"),
    ],
    ids=["studies", "settings", "folders"],
)
def test_ranks_with_different_work_are_refused(two_folders, folder, words, named):
    first = ["run", "study.toml", "--out", "run", "--set=seed=2"]
    done = side_by_side((two_folders[0], first), (two_folders[folder], words))
    assert done.returncode == 2 and done.stderr.count("BAYESID_INDEPENDENT=1") == 1 and named in done.stderr
    assert not any((one / "run").exists() for one in two_folders)


@pytest.mark.slow
def test_independent_ranks_each_do_their_own(two_folders):
    words = ["run", "study.toml", "--out", "run", *flags(SHORT)]
    done = side_by_side(
        (two_folders[0], words), (two_folders[1], [*words, "--set=seed=2"]), BAYESID_INDEPENDENT="1"
    )
    assert done.returncode == 0 and done.stderr.count("processes: 1") == 2
    first, second = (bayesid.load(folder / "run") for folder in two_folders)
    assert same_draws(first, bayesid.run(duffing("sparse", SHORT))) and not same_draws(first, second)


def test_a_script_is_refused_only_where_a_rank_would_lose_work(two_folders, tmp_path):
    script = f"""
import os, tempfile, bayesid, pandas
rank, path, at = int(os.environ["PMI_RANK"]), {str(two_folders[0] / "study.toml")!r}, {TRUTH}
table = pandas.read_csv(path.replace("study.toml", "duffing-sparse.csv"))

def is_refused(function, *arguments, **keywords):
    try:
        function(*arguments, **keywords)
    except bayesid.InputError as error:
        return "ranks 0 and 1 differ" in str(error)
    return False

assert is_refused(bayesid.simulate, bayesid.Study(path, data=table + rank), at)
assert is_refused(bayesid.simulate, bayesid.Study(path, set={{"seed": rank}}), at)
assert is_refused(bayesid.simulate, path, at | {{"c": rank}})
assert is_refused(bayesid.simulate, path, at, f"{tmp_path}/{{rank}}.csv")
assert is_refused([bayesid.fit, bayesid.run][rank], path)
assert not is_refused(bayesid.simulate, bayesid.Study(path, data=table), dict(sorted(at.items(), reverse=rank)))
assert not is_refused(bayesid.simulate, path, at, None if rank else "{tmp_path}/0.csv", overwrite=not rank)
with tempfile.TemporaryDirectory() as own:
    assert not is_refused(bayesid.simulate, path, at, own + "/record.csv")
os.chdir([os.path.dirname(path), "/"][rank])
assert not is_refused(bayesid.simulate, "study.toml", at)
"""
    done = subprocess.run([*launcher(2), sys.executable, "-c", script], capture_output=True, timeout=600)
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.parametrize("sign", [signal.SIGTERM, signal.SIGINT])
def test_a_rank_that_is_stuck_in_joining_ends_on_a_signal(tmp_path, sign):
    """We stand in for the launcher, and never answer the library's greeting."""
    ours, theirs = socket.socketpair()
    rank = {"PMI_FD": str(theirs.fileno()), "PMI_RANK": "0", "PMI_SIZE": "2"}
    words = command("run", duffing_file(tmp_path), "--out", tmp_path)
    with ours, theirs, subprocess.Popen(words, env=os.environ | rank, pass_fds=[theirs.fileno()]) as process:
        try:
            ours.settimeout(300)
            assert b"init" in ours.recv(100)
            process.send_signal(sign)
            assert process.wait(60) == -sign
        finally:
            process.kill()


@pytest.mark.slow
def test_calibration_is_shared_by_the_ranks(tmp_path):
    script = f"""
import os, bayesid
from bayesid.tasks.judging import calibrate
fit = calibrate.run
calibrate.run = lambda study: os.write(1, f"{{os.environ['PMI_RANK']}}\\n".encode()) and fit(study)
study = bayesid.Study({str(duffing_file(tmp_path))!r}, set={SHORT})
bayesid.calibrate(study, {str(tmp_path)!r}, records=2)
"""
    fitted = subprocess.check_output([*launcher(2), sys.executable, "-c", script], timeout=600)
    alone = bayesid.calibrate(duffing("sparse", SHORT), records=2)
    assert sorted(fitted.split()) == [b"0", b"1"]
    with h5py.File(tmp_path / "calibration.nc") as file:
        assert list(file["ranks/c"]) == list(alone.ranks["c"])
