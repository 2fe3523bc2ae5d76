"""The commands that study a model by simulation alone, and the one that reruns the papers' experiments."""

from typing import Annotated, Any

from typer import Argument, Option

import bayesid
from bayesid.cli.common import (
    At,
    Json,
    MaybeOut,
    Out,
    Overwrite,
    Set,
    StudyFile,
    Truth,
    assignments,
    command,
    number,
    numbers,
    study_of,
)
from bayesid.core.errors import InputError

Plane = Annotated[str | None, Option(metavar="X,Y", help="The states to show; by default the first two.")]


@command
def portrait(
    study: StudyFile,
    out: Out,
    at: At = None,
    until: Annotated[float | None, Option(help="The time to stop.")] = None,
    skip: Annotated[float, Option(help="How long a transient to leave out.")] = 0.0,
    period: Annotated[float | None, Option(help="Take a Poincaré map at multiples of this.")] = None,
    crossing: Annotated[
        list[str] | None, Option(metavar="STATE=VALUE", help="Or where a state rises through a value.")
    ] = None,
    plane: Plane = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Draw a phase portrait and a Poincaré map."""
    return bayesid.portrait(
        study_of(study, changes),
        numbers(at),
        out,
        until=until,
        skip=skip,
        period=period,
        crossing=numbers(crossing),
        plane=_listed(plane),
        overwrite=overwrite,
    )


@command
def density(
    study: StudyFile,
    out: Out,
    times: Annotated[str, Option(metavar="T1,T2,...", help="When the density is wanted.")],
    at: At = None,
    samples: Annotated[int, Option(help="How many paths.")] = 100_000,
    given: Annotated[
        list[str] | None, Option(metavar="COLUMN=VALUE", help="A measurement at the last time.")
    ] = None,
    plane: Plane = None,
    bins: Annotated[int, Option(help="Along each axis.")] = 120,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Find transition densities, and condition them."""
    return bayesid.density(
        study_of(study, changes),
        numbers(at),
        out,
        times=[number(time, "each of --times") for time in _listed(times)],
        samples=samples,
        given=[numbers(_listed(row)) for row in given or ()],
        plane=_listed(plane),
        bins=bins,
        overwrite=overwrite,
    )


@command
def twin(
    study: StudyFile,
    out: MaybeOut = None,
    at: At = None,
    vary: Annotated[
        list[str] | None, Option(metavar="KEY=A,B", help="Try each of these values of a key.")
    ] = None,
    repetitions: Annotated[int, Option(help="How many records to simulate.")] = 20,
    window: Annotated[float | None, Option(help="The time over which the moving error is taken.")] = None,
    truth: Truth = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Score filters against a simulated truth."""
    grid = {
        key: values
        if isinstance(values, list)
        else [assignments([f"x={one}"])["x"] for one in _listed(str(values))]
        for key, values in assignments(vary).items()
    }
    return bayesid.twin(
        study_of(study, changes),
        numbers(at),
        out,
        vary=grid,
        repetitions=repetitions,
        window=window,
        truth=assignments(truth),
        overwrite=overwrite,
    )


@command
def reproduce(
    experiment: Annotated[str | None, Argument(help="A name, or all. Leave it out to list them.")] = None,
    out: MaybeOut = None,
    full: Annotated[bool, Option("--full", help="Use the paper's sizes.")] = False,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Run the papers' experiments and judge their claims."""
    from bayesid.tasks.judging.reproduce import experiments

    if experiment is None:
        return {"experiments": experiments()}
    if out is None:
        raise InputError("an experiment needs a folder for its figures; add --out DIR")
    return bayesid.reproduce(experiment, out, full=full, overwrite=overwrite)


def _listed(text: str | None) -> list[str]:
    """The parts of an option that are set apart by commas."""
    return [part.strip() for part in text.split(",")] if text else []
