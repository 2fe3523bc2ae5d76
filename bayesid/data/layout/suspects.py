"""Rows of bare numbers at a table's ends that may be no samples: a count and a step, or a mean.

Each test asks for a coincidence that a measurement would seldom have.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise, product, takewhile
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.cells import LONGEST_NUMBER
from bayesid.data.layout.profile import Edge
from bayesid.data.layout.sheet import cell_at
from bayesid.data.markers import is_usual_mark

WHOLE_BY_SIZE = 1e15  # from which a float has hardly a digit left for a fraction


@dataclass(frozen=True)
class SuspectPolicy:
    """How much of a coincidence puts a row of numbers in doubt. A false alarm has the user set `data.skip`."""

    # Rows that are tested at the top, where a count, a step or a rate may each have a line.
    top_rows: int = 3
    # Rows that are tested at the foot, where each statistic may have a line.
    foot_rows: int = 6
    # Fewer rows than this show little of a column, and many a measurement would equal their count.
    few_rows: int = 20
    # A value stands out if it is off by this many times the other rows' steps, or their span.
    jump: float = 3
    # A whole number this many spans away from a column of fractions is suspect with no other evidence.
    outlier: float = 20
    # The share of a column that must have decimals before a value without them is unusual.
    most: float = 0.8
    # Under a rate lower than `telling_rate`, a whole number up to `common_up_to` is too usual a first value
    # to be taken for the rate or the step.
    telling_rate: float = 10
    common_up_to: float = 1000
    # A value equals a statistic within this share of its last digit: a half, and a little for floating point.
    rounding: float = 0.51
    # It is suspect if the chance that a measurement equals a given number, to the digits it has, is below this.
    chance: float = 2e-5
    # Less is asked of the last row by itself, which is one test among many and the likeliest place for a summary.
    chance_in_the_last_row: float = 1e-3


SUSPECTS = SuspectPolicy()


Suspect = tuple[list[int], str]  # the indices of rows, and why they may be no samples


class _TopValue(NamedTuple):
    """A value near the top, and those below it in its column."""

    value: float
    below: Array
    is_mark: bool

    @property
    def continues_trend(self) -> bool:
        """Whether it leads smoothly to the values below, as an initial one does, such as 100%."""
        steps, rounding = np.diff([self.value, *self.below[:3]]), not (self.below % 1).any()
        return bool((np.abs(np.diff(steps)) <= np.abs(steps[1:]) / 2 + rounding).all() or not steps[0])

    @property
    def is_near(self) -> bool:
        """Whether it is within the noise of the next value, in a signal that ranges far wider."""
        reach = SUSPECTS.jump * np.median(np.abs(np.diff(self.below)))
        return bool(abs(self.value - self.below[0]) <= reach < np.ptp(self.below) / 4)

    @property
    def jumps(self) -> bool:
        """Whether its step to the next value is far greater than any step below."""
        return bool(abs(self.value - self.below[0]) > SUSPECTS.jump * np.abs(np.diff(self.below)).max())

    @property
    def is_far(self) -> bool:
        """Whether it is a whole number, well beyond a column of fractions."""
        is_beyond = (
            abs(self.value - np.median(self.below)) > SUSPECTS.jump * np.ptp(self.below)
            and len(self.below) >= SUSPECTS.few_rows
        )
        return bool(is_beyond and self.value % 1 == 0 and np.mean(self.below % 1 > 0) > SUSPECTS.most)

    @property
    def is_unusual(self) -> bool:
        """Whether it differs from the values below by a jump, or in its digits."""
        if self.jumps or not (self.below % 1).any():
            return self.jumps or bool(self.value % 1)
        is_coarse = (
            np.mean(np.round(self.below, 3) != self.below) > SUSPECTS.most
            and round(self.value, 3) == self.value
        )
        return bool(is_coarse) and not self.continues_trend


def _top_values(edge: Edge, number: int, last: int) -> list[_TopValue]:
    """The values of the row `number`, each against its column in the rows after `last`.

    A column that is level there shows nothing, and is left out: it may be an impulse or a step.
    """
    columns = ((values, is_usual_mark(values)) for values in edge.numbers.T if np.isfinite(values[number]))
    cells = (
        _TopValue(
            float(values[number]),
            values[last + 1 :][(np.isfinite(values) & ~marks)[last + 1 :]],
            marks[number],
        )
        for values, marks in columns
    )
    return [cell for cell in cells if len(cell.below) >= 3 and np.ptp(cell.below) > 0]


@np.errstate(all="ignore")
def at_the_top(edge: Edge, rows: int, rate: float | None, has_header: bool) -> Suspect | None:
    """The first rows of a table of `rows` rows, and why, if they may be a count, a rate, units or the like."""
    if len(edge.indices) < 2 * SUSPECTS.top_rows or edge.in_step[0]:
        return None
    for last in takewhile(lambda number: not edge.in_step[number], range(SUSPECTS.top_rows)):
        if any(_has_the_count(edge, number, last, rows - last - 1, has_header) for number in range(last + 1)):
            return list(edge.indices[: last + 1]), f"{rows - last - 1} may be the number of rows that follow"
    why = _why_units(edge) if has_header else _why_no_sample(edge, rate)
    if why:
        return [edge.indices[0]], why
    return None if has_header else _set_apart(edge)


def _set_apart(edge: Edge) -> Suspect | None:
    """The few rows beyond an edge's only blank line, if there are such and they do not keep step."""
    breaks = [number for number, (one, other) in enumerate(pairwise(edge.indices)) if abs(one - other) > 1]
    if (
        len(breaks) == 1
        and breaks[0] < min(SUSPECTS.foot_rows, len(edge.indices) // 4)
        and not edge.in_step[0]
    ):
        return sorted(edge.indices[: breaks[0] + 1]), "it stands apart from the other rows"
    return None


def _has_the_count(edge: Edge, number: int, last: int, following: int, has_header: bool) -> bool:
    """Whether the row `number` has the count of the rows or values that follow, if the table began after `last`."""
    counts, cells = (following, following * len(edge.places)), _top_values(edge, number, last)
    own = [cell for cell in cells if cell.value in counts]
    if not np.isin(edge.numbers[number], counts).any() or any(
        cell.continues_trend or cell.is_near for cell in own
    ):
        return False
    is_bare = any(str(count) in edge.cells[number] for count in counts)  # with no decimals
    stands_out = any(
        (cell.below % 1).any() or not (has_header or following < SUSPECTS.few_rows) for cell in own
    )
    if is_bare and stands_out and not last:
        return True
    if following < SUSPECTS.few_rows and last and not is_bare:
        return False
    return any(
        cell.jumps or (cell.is_unusual and is_bare)
        for cell in (own if following < SUSPECTS.few_rows else cells)
    )


def _why_units(edge: Edge) -> str:
    """Why the first row under a header may hold units or ranges, or ""."""
    cells = _top_values(edge, 0, 0)
    are_ones = all(cell_at(edge.cells[0], place) == "1" for place in edge.places)
    if are_ones and cells and all(cell.is_unusual for cell in cells):
        return "1 may be a unit"
    are_whole = all(cell_at(edge.cells[0], place).isdigit() for place in edge.places)
    are_far = all(cell.is_far and not cell.is_mark for cell in cells)
    return "its whole numbers are far from all below, as a range would be" * bool(
        cells and are_whole and are_far
    )


def _why_no_sample(edge: Edge, rate: float | None) -> str:
    """Why a first row that no header vouches for may be no sample, or ""."""
    cells, texts = _top_values(edge, 0, 0), [cell_at(edge.cells[0], place) for place in edge.places]
    if edge.lengths[0] < min(edge.lengths[SUSPECTS.top_rows :]) and np.isfinite(edge.numbers[0]).any():
        return "it has fewer cells than the rows below"
    are_numbered = any(texts == [*map(str, range(first, first + len(texts)))] for first in (0, 1))
    if are_numbered and len(texts) > 1 and cells and all(cell.is_unusual for cell in cells):
        return "it may number the columns"
    for cell in cells:
        value, below, is_mark = cell
        if len(np.unique(below)) <= 3 or is_mark:
            continue
        if (
            rate
            and (rate >= SUSPECTS.telling_rate or not (value.is_integer() and value <= SUSPECTS.common_up_to))
            and np.isclose(value, [rate, 1 / rate], atol=0).any()
            and cell.is_unusual
            and len(below) >= SUSPECTS.few_rows
        ):
            return f"{value:g} may be the rate or the step"
        is_whole = value.is_integer() and abs(value) < WHOLE_BY_SIZE
        if (
            is_whole
            and (below % 1).any()
            and abs(value - np.median(below)) > SUSPECTS.outlier * np.ptp(below)
        ):
            return f"{value:g} is far from every value below it"
    return ""


@np.errstate(all="ignore")
def at_the_foot(edge: Edge, columns: Mapping[int, Array]) -> Suspect | None:
    """The last rows of a table, and why, if they may be statistics of the rows above, or stand apart.

    `columns` has whole columns of numbers, by their places.
    """
    for count in range(min(SUSPECTS.foot_rows, len(edge.indices) - 4), 0, -1):
        for place, values in () if edge.in_step[:count].any() else columns.items():
            digits = [_last_digit(cell_at(cells, place)) for cells in edge.cells]
            # A summary may be rounded; or it may have lost the zeros at its end, and is then as fine as the rest.
            foot = {(values[-1 - n], digit) for n in range(count) for digit in (digits[n], min(digits))}
            for first in range(SUSPECTS.top_rows):  # there may be suspect rows at the top too
                above = values[first:-count][~np.isnan(values[first:-count])]
                if len(above) >= 4 and (
                    name := _statistic_among(sorted(foot), above, count == 1 and not first)
                ):
                    return sorted(edge.indices[:count]), f"it has the {name} of the rows above"
    is_free = len(edge.indices) > SUSPECTS.few_rows and not edge.in_step[:2].any()
    if is_free and any(_ends_with_its_extremes(values) for values in columns.values()):
        return sorted(edge.indices[:2]), "they have the greatest and the least of the values above"
    return _set_apart(edge)


def _ends_with_its_extremes(values: Array) -> bool:
    """Whether a column's last two values are the greatest and the least of those above.

    A square wave or a count may well do so, but not a signal whose values seldom repeat.
    """
    above = values[:-2]
    ends = np.fmin.reduce(above), np.fmax.reduce(above)
    return sorted(values[-2:]) == list(ends) and np.isin(above, ends).sum() <= 3


def _statistic_among(foot: list[tuple[float, float]], above: Array, is_last_row: bool) -> str:
    """The name of a statistic of `above` that a value at the foot equals by more than chance, or "".

    `foot` has values, each with the size of one unit in its last digit.
    """
    recent, sample, statistics = above[-20:], above[:: len(above) // 1000 + 1], _statistics(above)
    for (value, digit), (name, statistic) in product(foot, statistics):
        digit = max(digit, 1e-12 * abs(value))
        if not (value and abs(statistic - value) <= SUSPECTS.rounding * digit < np.abs(above - value).min()):
            continue
        chance = max(digit, _quantisation_step(sample, value)) / max(recent.std(), abs(value - recent[-1]))
        is_improbable = chance < (SUSPECTS.chance_in_the_last_row if is_last_row else SUSPECTS.chance)
        is_outlier = abs(value - np.median(sample)) > SUSPECTS.jump * np.ptp(sample) > 0 and (
            is_last_row or len(above) > 8
        )
        is_finer = (
            len(above) > 8
            and _are_multiples(sample, 10 * digit)
            and not _are_multiples(np.array(value), 10 * digit)
        )
        only_doubles = name == "sum" and abs(2 * above[-1] - value) <= digit
        if (is_outlier or (name != "count" and (is_improbable or is_finer))) and not only_doubles:
            return name
    return ""


def _statistics(values: Array) -> list[tuple[str, float]]:
    """The statistics that a summary row may hold, each with its name."""
    count, mean, sd = len(values), float(values.mean()), float(values.std())
    deviations = [("standard deviation", sd * factor) for factor in (1, (count / (count - 1)) ** 0.5)]
    return [
        ("mean", mean),
        ("count", count),
        ("sum", count * mean),
        ("root mean square", float(np.hypot(mean, sd))),
        *deviations,
    ]


def _quantisation_step(values: Array, value: float) -> float:
    """The step of a converter whose counts these all could be, or zero. Scaled counts have many digits."""
    step = np.diff(levels := np.unique(values), append=np.inf).min()
    return float(step) if _are_multiples(np.append(levels[:20], value) - levels[0], step) else 0.0


def _are_multiples(values: Array, unit: float) -> bool:
    return bool((np.abs(values / unit - np.round(values / unit)) < 1e-3).all())


def _last_digit(text: str) -> float:
    """The size of one unit in a number's last digit: 0.01 for "3.14", and 100 for "1.2e3"."""
    found = re.search(r"(?:[.,](\d*))?(?:[eEdD]([+-]?\d{1,3}))?$", text[-LONGEST_NUMBER:])
    return 10.0 ** min(int(found[2] or 0) - len(found[1] or ""), 300) if found else 1.0
