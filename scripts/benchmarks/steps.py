"""Automatic steps: likelihoods beside the first release's, and whole fits of the measured examples."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tomli_w
from support import ROOT, TRUTH, duffing_file, measured_file

import bayesid
from benchmarks.timing import timed_command

RELEASE = "b22fc4d"
TURNS = 5


def frame(storeys: int, folder: Path) -> Path:
    """A shear frame on shaking ground, with noise on every floor, seen at every second one for 1000 rows."""
    floors = range(1, storeys + 1)
    shears = [f"k*(q{i} - q{i - 1})" if i > 1 else "k*q1" for i in floors] + ["0"]
    drift = {f"q{i}": f"v{i}" for i in floors}
    drift |= {f"v{i}": f"-ground - 0.5*v{i} - {shears[i - 1]} + {shears[i]}" for i in floors}
    model = {
        "drift": drift,
        "initial": dict.fromkeys(drift, 0.0),
        "diffusion": {f"v{i}": 0.05 for i in floors},
        "inputs": {"ground": {"column": "ground", "between": "hold"}},
        "observe": {f"y{i}": f"normal(q{i}, 5e-4)" for i in floors[1::2]},
    }
    study = {"model": model, "parameters": {"k": 1000.0}, "data": {"file": f"{storeys}.csv", "time": "t"}}
    inputs = {"t": np.arange(1000) / 50, "ground": np.random.default_rng(0).standard_normal(1000)}
    bayesid.simulate(bayesid.Study(study, data=inputs), out=folder / f"{storeys}.csv")
    (path := folder / f"{storeys}.toml").write_text(tomli_w.dumps(study))
    return path


def _loglik(package: Path, *words: object) -> dict[str, float]:
    command = [sys.executable, "-m", "bayesid", "loglik", *map(str, words), "--repeats=15", "--json"]
    environment = {**os.environ, "PYTHONPATH": str(package)}
    return json.loads(
        subprocess.run(command, cwd=package, env=environment, capture_output=True, check=True).stdout
    )


def against_the_release() -> None:
    """One likelihood, the best of some turns. It needs the repository's history."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        archive = subprocess.run(
            ["git", "archive", RELEASE, "bayesid"], cwd=ROOT, capture_output=True, check=True
        )
        subprocess.run(["tar", "-x"], cwd=folder, input=archive.stdout, check=True)
        paper = duffing_file(folder, "dense")
        paper.write_text(paper.read_text().replace("steps_are_model = true", ""))
        at = [f"--at={name}={value}" for name, value in TRUTH.items()]
        by_hand = ["--set=model.dt=0.005", "--set=model.scheme=rk4"]
        cases = {f"{storeys}-storey frame": ([frame(storeys, folder)], by_hand) for storeys in (10, 20)}
        for kind in ("ekf", "enkf"):
            cases[f"the paper's steps, {kind}"] = (
                [paper, *at, f"--set=filter.kind={kind}", "--set=filter.members=5000"],
                [],
            )
        for name, (words, steps) in cases.items():
            turns = [(_loglik(folder, *words, *steps), _loglik(ROOT, *words)) for _ in range(TURNS)]
            then, now = (min(side, key=lambda one: one["seconds"]) for side in zip(*turns, strict=True))
            print(
                f"{name:26}{1000 * then['seconds']:9.3f} ms then, {1000 * now['seconds']:7.3f} ms now: "
                f"{then['seconds'] / now['seconds']:5.2f} times; values {then['mean']:.2f} and {now['mean']:.2f}"
            )


def measured_examples() -> None:
    """Whole runs on all cores. It needs the records in BAYESID_DATA."""
    with tempfile.TemporaryDirectory() as scratch:
        for name in ("test-house", "stat5", "tanks"):
            study = bayesid.init(name, folder := Path(scratch) / name)
            shutil.copy(measured_file(bayesid.Study(study).settings.data[0].file), folder)
            seconds = timed_command("run", study, "--out", folder / "run")[0]
            result = bayesid.load(folder / "run")
            ess = min(row["ess_bulk"] for row in result.parameters.values())
            best = result.statistics["log_likelihood_estimate"].max()
            print(
                f"{name:12}{seconds:5.0f} s, least ESS {ess:5.0f}, best log-likelihood of a draw {best:.2f}"
            )
        test = {"data.rename": {"uVal": "uEst", "yVal": "yEst"}}
        print(f"the tanks' test RMSE: {bayesid.predict(result, set=test).summary()['rmse']['yEst']:.3f} V")
