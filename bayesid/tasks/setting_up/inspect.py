"""A look into a data file, before there is a study."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.files import FilePath, claim
from bayesid.core.parallel.team import collective
from bayesid.core.settings import file_settings
from bayesid.data.overview import overview
from bayesid.model.fmu import Fmu, is_fmu
from bayesid.results.fmu_inspection import FmuInspection
from bayesid.results.inspection import Inspection


@collective
def inspect(
    file: FilePath,
    *,
    plot: FilePath | None = None,
    set: Mapping[str, Any] | None = None,
    overwrite: bool = False,
) -> Inspection | FmuInspection:
    """List a file's columns with their rows, gaps and ranges, its rate, and the lines that are left out.

    What a study would refuse comes as a warning, with the key that settles it. For an FMU it lists the variables.

    Args:
        plot: A PNG file to draw the columns in.
        set: Keys of `[data]` to read it with, such as `{"data.decimal": ","}`.
    """
    if not isinstance(file, str | os.PathLike):
        raise InputError(
            "inspect shows how a file is read, so give its path; a table goes to Study(…, data=table)"
        )
    path, settings = Path(file), file_settings(set or {})
    if path.suffix == ".toml":
        raise InputError(f"{path} is a study file; name the file that its [data] table reads")
    if path.suffix.casefold() == ".fmu" or is_fmu(path.expanduser()):
        if plot or set:
            raise InputError(
                f"{path} is an FMU, which has no rows to read or to draw; leave out --plot and --set"
            )
        return FmuInspection(Fmu(path.expanduser()))
    if plot is not None:
        if Path(plot).suffix.casefold() != ".png":
            raise InputError(f"the plot is a PNG file, so {plot} is no name for it; end the name in .png")
        claim(Path(plot), overwrite)
    inspection = Inspection(path, overview(path.expanduser(), settings), settings)
    if plot is not None:
        inspection.plot().save(Path(plot))
    return inspection
