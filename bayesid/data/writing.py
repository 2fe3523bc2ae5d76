"""Writing records as CSV, in the form that their study reads."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bayesid.core.files import write_file
from bayesid.core.settings import FileSettings

_FORMULA = re.compile(r"[=+@\t\r-]")  # what a spreadsheet would run


def to_file_columns(columns: Mapping[str, Any], settings: FileSettings) -> dict[str, Any]:
    """The columns under the file's names and in its units: the reverse of `data.rename`, `scale` and `offset`."""
    names, restored = {new: old for old, new in settings.rename.items()}, {}
    for name, values in columns.items():
        if name != settings.by and (name in settings.scale or name in settings.offset):
            values = (values - settings.offset.get(name, 0.0)) / settings.scale.get(name, 1.0)
        restored[names.get(name, name)] = values
    return restored


def write_csv(path: Path, table: Any) -> None:
    """Write a DataFrame as CSV, with all the digits of its numbers.

    An apostrophe keeps text from being taken for a spreadsheet's formula, and the readers drop it.
    """
    labels = {name: table[name].map(_as_text) for name in table if table[name].dtype.kind == "O"}
    safe = table.assign(**labels).rename(columns=_as_text)
    write_file(path, safe.to_csv(index=False, float_format=_with_all_digits))


def _with_all_digits(number: float) -> str:
    return repr(float(number)).removesuffix(".0")


def _as_text(text: str) -> str:
    """Text with an apostrophe before it, if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text.lstrip(" ")) else text
