"""Finding the header: the row that names a table's columns."""

import re
from collections.abc import Sequence
from itertools import islice

from bayesid.data.layout.policy import LAYOUT
from bayesid.data.layout.profile import RowProfile
from bayesid.data.layout.sheet import Sheet, cell_at, is_value, is_word
from bayesid.data.names import matches

_UNIT = re.compile(
    r"[(\[].*[)\]]|[-1%°]|(?:[nµμumckMG]?(?:s|m|g|N|Pa|V|A|W|Hz|rad|K|l|L|J|Nm|bar)|h|°[CF]|a\.u\.|TS|RN|"
    r"(?i:sec(?:ond)?s?|min|deg\w?|volts?|amp(?:ere)?s?|sequence|rpm|counts?|in|ft|lbf|psi|strain|smp|avg))"
    r"(?:[/·*^ ].{1,8}|[²³2])?"
)


def named_header(sheet: Sheet, wanted: Sequence[str]) -> int | None:
    """The header by the wanted names: the row that has most of them, and the last of those before any data.

    But V is also a unit, so a row of units just below does not take its place. None if no row has any.
    """
    best, most = None, 0
    for index in range(min(LAYOUT.header_within, len(sheet.rows)) if wanted else 0):
        if index in sheet.skipped or not (cells := [cell for cell in sheet.texts(index) if cell]):
            continue
        if (
            index not in sheet.comments
            and any(map(is_value, cells))
            and _is_mostly_values(sheet, index, cells)
        ):
            if most == len(wanted):
                break
            if {*cells}.isdisjoint(wanted):  # a column may be called "1"
                continue
        if (count := sum(map(bool, matches(wanted, cells)))) >= max(most, 1):
            is_a_unit = (
                count == most and best is not None and index - best < 3 and all(map(_is_a_unit, cells))
            )
            best, most = best if is_a_unit else index, count
    return best


def _is_mostly_values(sheet: Sheet, index: int, cells: Sequence[str]) -> bool:
    return sum(map(is_word, cells)) <= len(sheet.rows[index]) // 2


def any_header(sheet: Sheet, profile: RowProfile, is_exploring: bool) -> int | None:
    """The header by its look: the last row with a word over each column of values, before those begin.

    A row of units is passed over for the heading above it. Where names are wanted, such a row only shows that
    the file has other ones, and a comment does not. `is_exploring` says that none are wanted.
    """
    headings: list[int] = []
    samples = 0
    for index in range(min(LAYOUT.header_within, len(sheet.rows))):
        cells, is_comment = sheet.texts(index), index in sheet.comments
        if index in sheet.skipped or not cells or (is_comment and not is_exploring):
            continue
        if is_comment and (len(cells) not in profile.widths or cells[0].endswith(":")):
            # Only the last comments may name columns.
            headings = [one for one in headings if one not in sheet.comments]
        elif _is_a_heading(cells, profile, is_exploring):
            headings.append(index)
            samples = 0
        elif not is_comment and profile.fits(cells) and (samples := samples + 1) > 3 * is_exploring:
            break
    for index, above in zip(reversed(headings), [*islice(reversed(headings), 1, None), None], strict=False):
        if not are_units(cells := sheet.texts(index), profile):
            return index
        if above is None or index - above > LAYOUT.units_within:
            names = sheet.texts(index - 1) if index and is_exploring else []  # which may be numbers
            return index - (len(names) == len(cells) and len(set(cells)) < len(cells))
    return None


def _is_a_heading(cells: Sequence[str], profile: RowProfile, is_exploring: bool) -> bool:
    """Whether a row has a name or a unit over each column of values."""
    over = [cell_at(cells, place) for place in profile.measured]
    if is_exploring and len(over) > 1 and not over[0]:  # as pandas leaves its index
        over = over[1:]
    return (
        bool(over)
        and all(profile.is_label(cell) or cell in ("-", "%", "#") for cell in over)
        and any(map(is_word, over))
    )


def are_units(cells: Sequence[str], profile: RowProfile) -> bool:
    """Whether a row has units, and nothing else, over the columns of values."""
    over = [cell for place in profile.measured if (cell := cell_at(cells, place))]
    return bool(over) and all(map(_is_a_unit, over))


def _is_a_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell[:40]))
