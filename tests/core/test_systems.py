"""On systems that lack what a Linux laptop has."""

import json
import os
import subprocess
import sys

import pytest
from support import SHORT, duffing, duffing_file, flags, launch, same_draws

import bayesid

# The libraries are loaded first, since they know Windows by other signs than these.
WITHOUT_POSIX = """
import multiprocessing.popen_fork, os, signal, sys, types
import arviz, llvmlite.binding, threadpoolctl, typer
multiprocessing.popen_fork.signal = types.SimpleNamespace(**vars(signal))
sys.modules.update(dict.fromkeys(["fcntl", "resource", "pwd", "grp", "termios", "mpi4py"]))
del signal.SIGUSR1, signal.SIGKILL, os.fork, os.sched_getaffinity, os.sysconf, os.getpgid
import bayesid
[getattr(bayesid, name) for name in bayesid.__all__]
from bayesid.cli import main
main()
"""


@pytest.mark.slow
def test_a_run_needs_nothing_that_windows_lacks(tmp_path):
    words = "run", duffing_file(tmp_path), "--out", tmp_path, *flags({**SHORT, "run.workers": 2})
    done = subprocess.run(
        [sys.executable, "-c", WITHOUT_POSIX, *words], capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0 and "processes: 2" in done.stderr, done.stderr
    assert "only one process" not in done.stderr
    assert same_draws(bayesid.load(tmp_path), bayesid.run(duffing("sparse", SHORT)))


def test_a_run_needs_no_home(tmp_path):
    nowhere = f"{os.devnull}/home"  # which not even root can write
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"], nowhere)
    done = launch("run", duffing_file(tmp_path), "--out", tmp_path, *flags(SHORT), "--json", **places)
    assert done.returncode == 0 and json.loads(done.stdout)["parameters"]["c"]["ess_bulk"] > 10, done.stderr
    assert (tmp_path / "report.html").exists()
