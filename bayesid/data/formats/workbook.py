"""Excel workbooks."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bayesid.data.grids.grid import COMMENT, Grid, Row
from bayesid.data.table import matches
from bayesid.errors import InputError, nearest
from bayesid.settings import DataSettings


def read_grid(path: Path, wanted: Sequence[str], settings: DataSettings) -> Grid:
    """The sheet that `data.sheet` names, or else the only one with the wanted columns."""
    import openpyxl

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        sheets = {
            sheet.title: sheet for sheet in openpyxl.load_workbook(file, True, data_only=True).worksheets
        }
        if settings.sheet and settings.sheet not in sheets:
            raise InputError(
                f"{path.name} has no sheet '{settings.sheet}'; {nearest(settings.sheet, sheets)}"
            )
        titles = [settings.sheet] if settings.sheet else list(sheets)
        grids = {title: _grid(sheets[title], f"{path.name} (sheet {title})") for title in titles}
    fitting = [title for title, grid in grids.items() if _names_all(grid, wanted)]
    choices = fitting or [title for title, grid in grids.items() if any(grid.rows)] or titles[:1]
    if len(choices) > 1:
        why = "all have" if fitting else "do not have"
        raise InputError(
            f"{path.name}: the sheets {', '.join(choices)} {why} the columns {', '.join(wanted)}; set data.sheet"
        )
    return grids[choices[0]]


def _grid(sheet: Any, name: str) -> Grid:
    sheet.reset_dimensions()  # some programs record a wrong size, and rows past it would be dropped
    rows: list[Row] = [
        ["" if cell is None else str(cell) for cell in row] for row in sheet.iter_rows(values_only=True)
    ]
    comments = {index for index, row in enumerate(rows) if row and COMMENT.match(row[0])}
    return Grid(name, rows, range(1, len(rows) + 1), comments, "row")


def _names_all(grid: Grid, wanted: Sequence[str]) -> bool:
    header = grid.header_index(wanted)
    return header is not None and all(matches(column, grid.rows[header]) for column in wanted)
