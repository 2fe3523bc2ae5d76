"""The two files that most tasks leave in their folder: NAME.nc and NAME.png."""

from pathlib import Path
from typing import Any

from bayesid.core.files import claim
from bayesid.study import FilePath


class Output:
    """Where a task writes its numbers and their picture.

    It is made before the work, so that a clash is found at once. Without a folder it writes nothing.
    """

    def __init__(self, folder: FilePath | None, name: str, overwrite: bool) -> None:
        self.path = None if folder is None else Path(folder) / f"{name}.nc"
        if self.path:
            claim(self.path, overwrite)

    def write(self, outcome: Any) -> None:
        """Save an outcome's `stored` and its `plot()`."""
        if self.path:
            outcome.stored.save(self.path)
            outcome.plot().save(self.path.with_suffix(".png"))
