"""Time and memory against the length of the record."""

import tempfile
from pathlib import Path

import bayesid
from benchmarks.timing import timed_command

CHANGES = (
    "model.dt=0.05",
    "model.scheme=rk4",
    "filter.kind=ekf",
    "sampler={chains=2, draws=50, warmup=0}",
    "run.workers=1",
)


def rows() -> None:
    """a whole run, from a CSV file to the report; the shortest record shows the fixed cost"""
    costs = {}
    with tempfile.TemporaryDirectory() as folder:
        study, flags = bayesid.init("duffing-dense", folder), [f"--set={change}" for change in CHANGES]
        for count in (1000, 1000, 100_000, 1_000_000):  # the first compiles
            record = study.with_name("duffing-dense.csv")
            timed_command(
                "simulate", study, "--out", record, "--overwrite", *flags, f"--set=simulate.until={count / 5}"
            )
            costs[count] = timed_command("run", study, "--out", Path(folder) / "run", "--overwrite", *flags)
    for count, (seconds, megabytes, _) in costs.items():
        print(f"{count:9,} rows {seconds:6.1f} s {megabytes:6.0f} MB")
    fixed, tenth, whole = costs.values()
    print(
        f"ten times the rows take {(whole[0] - fixed[0]) / (tenth[0] - fixed[0]):.1f} times the time beyond the "
        f"fixed cost, and {whole[1] / tenth[1]:.1f} times the peak memory"
    )
