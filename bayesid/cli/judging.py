"""The commands that say whether to trust an answer, or an installation."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import bayesid
from bayesid.cli.common import (
    Json,
    MaybeOut,
    Overwrite,
    RunFolder,
    RunOrFitFolder,
    Set,
    StudyFile,
    Truth,
    assignments,
    command,
    study_of,
)


@command
def check(
    folder: RunFolder,
    draws: Annotated[int, Option(help="How many draws to reweight.")] = 1000,
    json: Json = False,
) -> Any:
    """Test a run's filter, step, fit and sampling."""
    return bayesid.check(folder, draws=draws)


@command
def suggest(
    folder: RunOrFitFolder,
    json: Json = False,
) -> Any:
    """Find what the model lacks, and write the mended study."""
    return bayesid.suggest(folder)


@command
def report(
    folder: RunFolder,
    out: Annotated[Path | None, Option(metavar="FILE", help="By default DIR/report.html.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Write a run's report as one HTML file."""
    return {"report": str(bayesid.report(folder, out, overwrite=overwrite))}


@command
def rank(
    folders: Annotated[list[Path], Argument(metavar="DIR...", help="Runs or fits on the same data.")],
    json: Json = False,
) -> Any:
    """Weigh models against each other by their evidence."""
    return bayesid.rank(folders)


@command
def calibrate(
    study: StudyFile,
    out: MaybeOut = None,
    records: Annotated[int, Option(help="How many to simulate and fit.")] = 200,
    truth: Truth = None,
    changes: Set = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> Any:
    """Test on simulated records that the intervals cover."""
    return bayesid.calibrate(
        study_of(study, changes), out, records=records, truth=assignments(truth), overwrite=overwrite
    )


@command
def doctor(json: Json = False) -> Any:
    """Show versions, processor, MPI and the kernel cache."""
    return bayesid.doctor()
