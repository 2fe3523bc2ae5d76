"""What it costs to look for misfit."""

import tempfile
from pathlib import Path

import flawed
import numpy as np
from support import study_file

import bayesid
from benchmarks.timing import timed_command


def against_a_run() -> None:
    """CPU-seconds of `run`, `check` and `suggest` on one process, for systems that lack something."""
    for system in flawed.SYSTEMS:
        with tempfile.TemporaryDirectory() as folder:
            study = bayesid.Study(system(np.random.default_rng(1)).study, set={"run.workers": 1})
            path, out = study_file(study, Path(folder)), Path(folder) / "run"
            commands = ("run", path, "--out", out), ("check", out), ("suggest", out)
            run, check, suggest = (timed_command(*words)[2] for words in commands)
        print(
            f"{system.__name__:10} run {run:5.1f}  check {check / run:.2f} runs  suggest {suggest / run:.2f} runs"
        )
