"""The command that predicts from a result."""

import itertools
import os
import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import bayesid
from bayesid.cli.common import Json, Overwrite, RunOrFitFolder, Set, assignments, command
from bayesid.core.errors import InputError


@command
def predict(
    folder: RunOrFitFolder,
    of: Annotated[
        list[str] | None,
        Option(metavar="FORMULA", help="A state or a formula to follow, with its peak and RMS."),
    ] = None,
    limit: Annotated[
        str | None,
        Option(metavar="CONDITION", help='Find the probability that, say, "abs(u) > 2" at any moment.'),
    ] = None,
    load: Annotated[
        list[str] | None,
        Option(metavar="INPUT=FORMULA", help="A new load, which may be random, or a column of --data."),
    ] = None,
    start: Annotated[
        list[str] | None,
        Option(metavar="HOW", help="initial, end, rest, stationary, or STATE=VALUE for some states."),
    ] = None,
    rows: Annotated[str | None, Option(metavar="A:B", help="Rows of the file, from 0 and without B.")] = None,
    data: Annotated[
        Path | None, Option(metavar="FILE", help="Another record, or only its times and load.")
    ] = None,
    warm: Annotated[int, Option(metavar="N", help="The first N rows set the state, unscored.")] = 0,
    ahead: Annotated[
        float | None, Option(metavar="TIME", help="Forecast this far past the fitted record.")
    ] = None,
    until: Annotated[
        float | None, Option(metavar="TIME", help="Simulate a new experiment up to this time.")
    ] = None,
    every: Annotated[
        float | None, Option(metavar="TIME", help="Between the rows of --ahead or --until.")
    ] = None,
    record: Annotated[int, Option(help="Which of several records, from 0.")] = 0,
    specimen: Annotated[str | None, Option(metavar="NAME", help="Or which value of data.by, or new.")] = None,
    paths: Annotated[
        int | None, Option(metavar="N", help="How many paths to simulate; by default 400.")
    ] = None,
    error: Annotated[
        float | None, Option(metavar="SHARE", help="The relative error that the probability must reach.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="By default a new folder inside the run's.")
    ] = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Predict any response to any load, and the chance of passing a limit."""
    from bayesid.core.messages import log
    from bayesid.results.loading import as_run_or_fit

    span, result = re.fullmatch(r"([0-9]+):([0-9]+)", rows or ""), as_run_or_fit(folder)
    if rows is not None and not span:
        raise InputError(f"--rows is {rows!r}; write FIRST:END, as in 100:250")
    if out is None and result.folder and os.access(result.folder, os.W_OK):
        places = (result.folder / f"prediction-{count}" for count in itertools.count(1))
        out = next(place for place in places if not (place / "prediction.nc").exists())
    is_a_word = start and len(start) == 1 and "=" not in start[0]
    prediction = bayesid.predict(
        result,
        out,
        of=of or (),
        limit=limit,
        load=assignments(load),
        start=start[0] if start and is_a_word else assignments(start) or None,
        rows=(int(span[1]), int(span[2])) if span else None,
        data=data,
        warm=warm,
        ahead=ahead,
        until=until,
        every=every,
        record=record,
        specimen=specimen,
        paths=paths,
        error=error,
        set=assignments(changes),
        overwrite=overwrite,
    )
    if out:
        log.info("The prediction and its picture are in %s", out)
    return prediction
