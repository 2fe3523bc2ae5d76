"""Many states: the local filter beside DAPPER's, its growth with the states, and one ensemble across ranks."""

import functools
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import fields
import numpy as np
from support import ROOT, launcher, study_file

import bayesid
from bayesid.likelihood.choice import first_spec
from bayesid.likelihood.interface import build
from benchmarks.timing import one_core, race, timed_command

ROWS = 10_000
# Work in proportion to the members, which takes about a second for 32 of them.
HEAVY = """
import numpy as np

def step(t, x, p, h):
    for member in x.T:
        for _ in range({repeats}):
            np.sin(member)
    return x + h * ((np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - p.d * x + p.F) / 5
"""
MESSAGES = """
import time
import numpy as np
from bayesid.core.parallel.team import Team, collective
from bayesid.likelihood.large.blocks import Block, Origin
from bayesid.model.stepping import Stepping

@collective
def echoes():
    block = Block(Origin(Stepping(), ((8.0, 1.0),), 0), 1000, 1, np.ones(2), 0, None, 0, np.ones((1000, 1)))
    with Team() as team:
        team.map(lambda _, block: (block.states, 0.0), [block] * 2)
        began = time.perf_counter()
        for _ in range(1000):
            team.map(lambda _, block: (block.states, 0.0), [block] * 2)
        print((time.perf_counter() - began) / 1000, team.helpers[0].traffic / 1001)

echoes()
"""


def against_dapper() -> None:
    """CPU-seconds and analysis RMSE over 10,000 rows of the 40-state ring, with DAPPER if that is installed"""
    with one_core():
        for members in (24, 7):
            states, study = fields.sakov_and_oke(ROWS, members)
            began, tracking = time.process_time(), bayesid.track(study)
            tuning, chosen = time.process_time() - began, tracking.summary()["filter"]
            given = bayesid.Study(
                study, set={f"filter.{key}": chosen[key] for key in ("radius", "inflation")}
            )
            seconds = race({"": functools.partial(bayesid.track, given)}, 3, time.process_time)[""][0]
            error = fields.analysis_rmse(tracking.mean["x"], states)
            print(f"{chosen}: RMSE {error:.3f} in {seconds:.2f} s, or {tuning:.1f} s with its tuning")
        if importlib.util.find_spec("dapper"):
            script = ROOT / "scripts" / "benchmarks" / "entrants" / "ring_dapper.py"
            environment = {
                **os.environ,
                "MPLBACKEND": "agg",
                "OMP_NUM_THREADS": "1",
                "OPENBLAS_NUM_THREADS": "1",
            }
            output = subprocess.run(
                [sys.executable, script, str(ROWS)], env=environment, capture_output=True, check=True
            )
            for name, (theirs, error) in json.loads(output.stdout.splitlines()[-1]).items():
                print(
                    f"DAPPER's {name}: RMSE {error:.3f} in {theirs:.1f} s, {theirs / seconds:.0f} times as long"
                )


def growth() -> None:
    """one likelihood of the ring over 100 rows, at 1000 and at 10,000 states"""
    studies = {size: fields.lorenz(size, fields.lorenz_record(size, 100, 1)[1]) for size in (1000, 10_000)}
    at = np.array([8.0, 1.0])
    for members in (32, 64, 128, 256):
        passes, megabytes = {}, {}
        for size, study in studies.items():
            likelihood = build(study, first_spec(study).but(members=members, radius=4 + members / 1000))
            likelihood.stepping  # noqa: B018 (the pilots are no part of a likelihood)
            tracemalloc.start()
            passes[size] = functools.partial(likelihood.passes(), at)
            passes[size]()
            megabytes[size] = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
        # Ten small ones are timed together, since a short time would more often escape the machine's other work.
        entrants = {"small": lambda one=passes[1000]: [one() for _ in range(10)], "large": passes[10_000]}
        with one_core():
            (ten, _), (large, _) = race(entrants, 7).values()  # type: ignore[arg-type]
        small = ten / 10
        print(
            f"{members} members: {small:.3f} and {large:.2f} s, {large / small:.1f}-fold; "
            f"{megabytes[1000]:.1f} and {megabytes[10_000]:.0f} MB, {megabytes[10_000] / megabytes[1000]:.1f}-fold"
        )


def one_ensemble() -> None:
    """`track` on one rank and on two, for 32 members of 1000 states whose forecast takes a second"""
    data, began = fields.lorenz_record(1000, 60, 1)[1], time.perf_counter()
    for _ in range(20_000):
        np.sin(3.0 * np.arange(1000.0) % 7)
    with tempfile.TemporaryDirectory() as folder:
        home, repeats = Path(folder), int(2.2 * 20_000 / 32 / (time.perf_counter() - began))
        (home / "model.py").write_text(HEAVY.format(repeats=repeats))
        changes = "model.drift={}", "model.python.step=model.py:step", "filter.radius=4", "filter.inflation=1"
        words = "track", study_file(fields.lorenz(1000, data), home), "--out", home, "--overwrite"
        timed_command(*words, *(f"--set={change}" for change in (*changes, "data.rows=[0, 1]")))
        one, two = (
            timed_command(*words, *(f"--set={x}" for x in changes), ranks=ranks)[0] for ranks in (1, 2)
        )
    print(
        f"the whole command over 60 rows: 1 rank {one:.1f} s, 2 ranks {two:.1f} s: {one / two:.2f} times as fast"
    )
    seconds, size = map(
        float, subprocess.check_output([*launcher(2), sys.executable, "-c", MESSAGES]).split()
    )
    print(f"a block of one member, there and back: {size / 1e3:.1f} kB in {seconds * 1e3:.2f} ms")
    study = fields.lorenz(1000, data)
    passes = build(study, first_spec(study).but(members=1000, radius=12.0)).passes()
    row = race({"": functools.partial(passes, np.array([8.0, 1.0]), rows=10)}, 2)[""][0] / 10
    print(f"a row of 1000 members on rank 0, with radius 12: at most {row * 1e3:.0f} ms")
