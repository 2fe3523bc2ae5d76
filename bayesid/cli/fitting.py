"""The commands that set up a study, and estimate its parameters and states."""

import functools
import re
import time
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bayesid
from bayesid.cli.common import (
    At,
    Json,
    MaybeOut,
    Out,
    Overwrite,
    RunFolder,
    Set,
    StudyFile,
    assignments,
    command,
    numbers,
    show,
    study_of,
)
from bayesid.core.errors import InputError

SetData = Annotated[
    list[str] | None, Option("--set", metavar="data.KEY=VALUE", help="Read the file with a key of [data].")
]

_LAUNCHED = time.monotonic()
_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}

MaxTime = Annotated[str | None, Option(metavar="TIME", help="Save and exit 75 after 90, 30m, 2h or 1:30:00.")]


@command
def init(
    example: Annotated[str | None, Argument(help="Leave it out to list them.")] = None,
    folder: Annotated[Path | None, Argument(metavar="[DIR]", help="By default, the example's name.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """List the examples, or write one as DIR/study.toml."""
    from bayesid.tasks.setting_up.init import examples

    return (
        {"examples": examples()}
        if example is None
        else {"study": str(bayesid.init(example, folder, overwrite=overwrite))}
    )


@command
def inspect(
    file: Annotated[Path, Argument(metavar="FILE", help="A data file, or an FMU.")],
    plot: Annotated[Path | None, Option(metavar="FILE", help="A PNG file to draw the columns in.")] = None,
    changes: SetData = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Show what a data file or an FMU holds, and a table for it."""
    return bayesid.inspect(file, plot=plot, set=assignments(changes), overwrite=overwrite)


@command
def simulate(
    study: StudyFile,
    out: Annotated[Path, Option(metavar="FILE", help="The CSV file to write.")],
    at: At = None,
    states: Annotated[bool, Option("--states", help="Add the true states as columns.")] = False,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Write a synthetic record."""
    table = bayesid.simulate(study_of(study, changes), numbers(at), out, states=states, overwrite=overwrite)
    return {"file": str(out), "rows": len(table)}


@command
def loglik(
    study: StudyFile,
    at: At = None,
    repeats: Annotated[int, Option(help="How many estimates to make.")] = 1,
    changes: Set = None,
    json: Json = False,
) -> Any:
    """Evaluate the log-likelihood at a point."""
    return bayesid.loglik(study_of(study, changes), numbers(at), repeats=repeats)


@command
def fit(
    study: StudyFile,
    out: MaybeOut = None,
    max_time: Annotated[
        str | None, Option(metavar="TIME", help="Give the best so far after 90, 30m, 2h or 1:30:00.")
    ] = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Find the best point with rough error bars, as a first look."""
    from bayesid.core.messages import log

    allowed, opened = None if max_time is None else _seconds(max_time), study_of(study, changes)
    outcome = bayesid.fit(opened, out, max_time=_time_left(allowed), overwrite=overwrite)
    log.info(f"The pictures of the fit are in {out}" if out else "For a picture of the fit, add --out DIR")
    return outcome


@command
def run(
    study: Annotated[Path, Argument(metavar="STUDY", help="The study file, or the --out folder of a fit.")],
    out: Out,
    max_time: MaxTime = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Sample the posterior. Run it again to resume."""
    from bayesid.tasks.estimating.run import run_and_show

    allowed, shown = None if max_time is None else _seconds(max_time), functools.partial(show, as_json=json)
    run_and_show(study, assignments(changes), out, _time_left(allowed), overwrite, shown)


@command
def summary(folder: RunFolder, json: Json = False) -> Any:
    """Summarise a run, finished or not."""
    return bayesid.load(folder)


@command
def track(
    study: StudyFile,
    out: Out,
    smooth: Annotated[bool, Option("--smooth", help="Condition each row on the later ones too.")] = False,
    record: Annotated[int | None, Option(help="Which of several records, from 0.")] = None,
    max_time: MaxTime = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Filter once, with the unknowns as further states."""
    allowed, opened = None if max_time is None else _seconds(max_time), study_of(study, changes)
    return bayesid.track(
        opened, out, smooth=smooth, record=record, max_time=_time_left(allowed), overwrite=overwrite
    )


@command
def compare(
    study: StudyFile,
    out: Out,
    members: Annotated[int | None, Option(help="Of the two augmented filters.")] = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Run MCMC, the augmented EnKF and the KDE particle filter."""
    return bayesid.compare(study_of(study, changes), out, members=members, overwrite=overwrite)


def _time_left(allowed: float | None) -> float | None:
    """What starting the program has left of a time limit. It stays above zero, which has a meaning of its own."""
    return allowed and max(allowed - (time.monotonic() - _LAUNCHED), 1e-9)


def _seconds(text: str) -> float:
    """The value of --max-time in seconds, from forms such as 90, 30m, 2h or 1:30:00."""
    if found := re.fullmatch(r"([0-9]*\.?[0-9]+) ?([smhd]?)", text):
        return float(found[1]) * _SECONDS[found[2] or "s"]
    if found := re.fullmatch(r"([0-9]+):([0-9]{2}):([0-9]{2})", text):
        return 3600 * int(found[1]) + 60 * int(found[2]) + int(found[3])
    raise InputError(f"--max-time is {text!r}; write seconds, or as 30m, 2h or 1:30:00")
