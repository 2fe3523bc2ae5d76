"""Workers that start afresh, as on macOS and Windows."""

import multiprocessing
import os
import subprocess
import sys
import threading

import pytest
from support import SHORT_ENKF, duffing, same_draws

import bayesid
from bayesid.core.parallel import workers
from bayesid.core.parallel.team import Team

# It has no guard of its main part, and its function exists nowhere else, as in a notebook.
SCRIPT = """
import numpy as np, bayesid, bayesid.core.parallel.team
bayesid.core.parallel.team.can_fork = lambda: False
print("begun")
import rig

def run(drift, workers):
    model = {"dt": 0.25, "python": {"drift": drift}, "initial": {"x": 5.0}, "observe": {"y": "normal(x, 0.1)"}}
    study = {
        "model": model, "parameters": {"k": "lognormal(0, 0.5)"}, "data": {"time": "t"}, "run": {"workers": workers},
        "sampler": {"chains": 10, "draws": 20, "warmup": 20, "particles": 32},
    }
    return bayesid.run(bayesid.Study(study, data={"t": [0, 1, 2], "y": [5, 2.5, 1.2]})).draws["k"]

MASS = rig.MASS = 2.0
for drift in (lambda t, x, p: -p.k * x / MASS, rig.drift):
    assert np.array_equal(run(drift, 1), run(drift, 2))
"""


@pytest.fixture
def spawning(monkeypatch):
    monkeypatch.setattr("bayesid.core.parallel.team.can_fork", lambda: False)


def test_macos_does_not_fork(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    assert not workers.can_fork() and Team(workers=3).size == 3


def test_a_spawned_worker_gets_the_context_and_leaves_the_start_method_open(spawning):
    method = multiprocessing.get_start_method(allow_none=True)
    with Team(10, workers=2) as team:
        found = team.map(lambda context, task: (context + task, workers.is_spawned()), range(3))
    assert found == [(10, False), (11, True), (12, False)]
    assert multiprocessing.get_start_method(allow_none=True) == method


def test_work_that_cannot_be_sent_is_done_in_one_process(spawning, capsys):
    with Team(threading.Lock(), workers=2) as team:
        assert team.map(lambda context, task: os.getpid(), range(2)) == [os.getpid()] * 2
    assert "only one process will be used" in capsys.readouterr().err


@pytest.mark.slow
def test_draws_are_the_same_in_one_process_forked_and_spawned(request, capsys):
    alone, forked = (bayesid.run(duffing("sparse", {**SHORT_ENKF, "run.workers": n})) for n in (1, 2))
    request.getfixturevalue("spawning")
    spawned = bayesid.run(duffing("sparse", {**SHORT_ENKF, "run.workers": 2}))
    assert same_draws(spawned, alone) and same_draws(spawned, forked)
    assert bayesid.predict(spawned).summary() == bayesid.predict(alone).summary()
    assert "only one process" not in capsys.readouterr().err


@pytest.mark.slow
def test_a_script_runs_once_and_no_worker_takes_another_model_for_its_own(tmp_path):
    (tmp_path / "rig.py").write_text("MASS = 1.0\ndef drift(t, x, p): return -p.k * x / MASS")
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, tmp_path / "script.py"], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0 and done.stdout == "begun\n", done.stderr
    assert done.stderr.count("only one process") == done.stderr.count("MASS differs in a new process") == 1
