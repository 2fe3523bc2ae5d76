"""Automatic steps: the cost of an adaptive likelihood, and whole fits of the measured examples."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from support import EXAMPLES, ROOT, measured_file

import bayesid
from benchmarks.timing import EARLIER, earlier_release, one_core, timed_command

TURNS = 4
# The best seconds for one likelihood in a batch, near the priors' medians. The two releases build a batch differently.
TIMING = """
import sys, time, numpy as np, bayesid
study = bayesid.Study(sys.argv[1], data=sys.argv[2])
try:
    from bayesid.likelihood.interface import build
    from bayesid.likelihood.spec import TRAJECTORY
    batch = build(study, TRAJECTORY).batch
except ImportError:
    batch = study.batch(study.settled_filter())
values = study.parameters.draw(0.1 * np.random.default_rng(0).standard_normal((256, len(study.parameters.unknown))))
seconds, seeds, end = [], np.zeros((256, 1), np.uint64), time.monotonic() + 1
while len(seconds) < 3 or time.monotonic() < end:
    began = time.perf_counter()
    found = batch(values, seeds)[0]
    seconds.append(time.perf_counter() - began)
print(min(seconds) / 256, found.mean())
"""


def adaptive() -> None:
    """a likelihood with adaptive steps, in a batch, beside the earlier release's; the best of some turns"""
    weekly = Path(__file__).parent / "studies" / "weekly-counts"
    cases = {"weekly-counts": (weekly / "study.toml", weekly / "data.csv")}
    for name in ("lynx-hare", "tanks", "stat5"):
        study = EXAMPLES / f"{name}.toml"
        cases[name] = study, measured_file(bayesid.Study(study).settings.data[0].file)

    def timed(folder: Path, case: tuple[Path, Path]) -> list[float]:
        words, environment = (
            [sys.executable, "-c", TIMING, *map(str, case)],
            {**os.environ, "PYTHONPATH": str(folder)},
        )
        output = subprocess.run(words, cwd=folder, env=environment, capture_output=True, check=True).stdout
        return [*map(float, output.split())]

    with tempfile.TemporaryDirectory() as scratch, one_core():
        folders = earlier_release(Path(scratch)), ROOT
        for name, case in cases.items():
            turns = [[timed(folder, case) for folder in folders] for _ in range(TURNS)]
            (then, known), (now, found) = map(min, zip(*turns, strict=True))
            print(
                f"{name:15}{1e6 * now:8.1f} µs, {then / now:.2f} times as fast as {EARLIER}; "
                f"log-likelihoods {found:.3f} and {known:.3f}",
                flush=True,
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
