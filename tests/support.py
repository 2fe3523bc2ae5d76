"""Studies, records and ways to call the command line, for all tests."""

import itertools
import json
import os
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest

import bayesid
from bayesid.cli import main
from bayesid.core.settings import to_toml

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
EXAMPLES = ROOT / "bayesid" / "examples"
TRUTH = {"c": 0.3, "k1": -1.0, "k3": 1.0}
SHORT = {
    "sampler.chains": 3,
    "sampler.draws": 120,
    "sampler.warmup": 60,
    "sampler.particles": 32,
    "filter.members": 64,
}
SHORT_ENKF = {**SHORT, "filter.kind": "enkf"}  # its draws are the chains' own, with no correction
TICK = 0.0002  # seconds, so that the shortest round has about a hundred steps


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


def sweep(*cases):
    return [pytest.param(case, marks=pytest.mark.sweep) for case in cases]


def duffing(record="dense", changes=None):
    """An example's study over the reference record of the same name."""
    name = f"duffing-{record}"
    return bayesid.Study(EXAMPLES / f"{name}.toml", data=REFERENCE / f"{name}.csv", set=changes)


def duffing_file(folder, record="sparse"):
    shutil.copy(REFERENCE / f"duffing-{record}.csv", folder)
    return Path(shutil.copy(EXAMPLES / f"duffing-{record}.toml", folder / "study.toml"))


def answer(record):
    return json.loads((REFERENCE / f"duffing-{record}.json").read_text())


def against(parameters, known):
    """The largest shift of a mean in known sds, and the least and the greatest ratio of the sds."""
    shifts = [
        abs(parameters[name]["mean"] - mean) / known["sd"][name] for name, mean in known["mean"].items()
    ]
    ratios = [parameters[name]["sd"] / sd for name, sd in known["sd"].items()]
    return max(shifts), min(ratios), max(ratios)


def measured_file(name):
    path = Path(os.environ.get("BAYESID_DATA", "no folder")) / name
    if not path.exists():
        pytest.skip(f"{name} is other people's data; set BAYESID_DATA to a folder that holds it")
    return path.resolve()


def same_draws(one, other):
    return all(np.array_equal(draws, other.draws[name]) for name, draws in one.draws.items())


def until_the_first_chance(study, folder):
    """Rounds are timed by a clock that counts its readings, so a run gets equally far on any machine."""
    study = bayesid.Study(study, set={"run.checkpoint_seconds": 0, "run.workers": 1})
    clock = SimpleNamespace(monotonic=itertools.count(step=TICK).__next__)
    with patch("bayesid.inference.run.rounds.time", clock), patch("bayesid.samplers.advance.time", clock):
        return bayesid.run(study, folder, max_time=0)


def resumed_at_every_chance(study, folder, at_each_stop=lambda stop, summary: None):
    for stops in range(1000):
        try:
            result = until_the_first_chance(study, folder)
        except bayesid.Stopped as stop:
            summary = bayesid.summary(folder)
            assert not summary["complete"]
            at_each_stop(stop, summary)
        else:
            assert stops > 2
            return result
    raise AssertionError("the run makes no progress")


def study_file(study, folder):
    """For a study whose one table is in memory."""
    pd.DataFrame(study.given[0]).to_csv(folder / "record.csv", index=False)
    (folder / "study.toml").write_text(
        to_toml(bayesid.Study(study, set={"data.file": "record.csv"}).settings)
    )
    return folder / "study.toml"


def flags(changes):
    return [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]


def invoke(*arguments):
    """The command line within this process, which saves the seconds that imports take."""
    out, error = StringIO(), StringIO()
    words = ["bayesid", *map(str, arguments)]
    with (
        patch("sys.argv", words),
        redirect_stdout(out),
        redirect_stderr(error),
        pytest.raises(SystemExit) as end,
    ):
        main()
    return subprocess.CompletedProcess(words, end.value.code, out.getvalue(), error.getvalue())


def launcher(ranks):
    return [str(Path(sys.executable).with_name("mpirun")), "-n", str(ranks)] if ranks else []


def command(*arguments, ranks=0):
    return [*launcher(ranks), sys.executable, "-m", "bayesid", *map(str, arguments)]


def launch(*arguments, ranks=0, **environment):
    """The command line in a new process, under a real `mpirun` if there are `ranks`."""
    words, environment = command(*arguments, ranks=ranks), {**os.environ, **environment}
    return subprocess.run(words, env=environment, capture_output=True, text=True, timeout=600)
