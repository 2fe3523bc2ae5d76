"""Describing what was read from a file, in one line."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.interpolation import EVEN_WITHIN
from bayesid.data.record import Record

MOST_COLUMNS = 6


def by_file(records: Sequence[Record]) -> list[list[Record]]:
    """The records, grouped by the [[data]] table that they came from."""
    return [list(own) for _, own in groupby(records, lambda record: record.table)]


def describe(records: Sequence[Record]) -> str:
    """One line on the records of one file: rows, times, each column's range and gaps, and the notes."""
    first, time = records[0], np.concatenate([record.time for record in records])
    name = first.name.removesuffix(f" {first.label}").rpartition(", ")[0] if first.label else first.name
    rows = f"{len(time):,} row{'s' * (len(time) > 1)}" + f" in {len(records)} records" * (len(records) > 1)
    parts = [
        ", ".join(
            filter(
                None, [rows, f"t from {time.min():.10g} to {time.max():.10g}", describe_sampling(first.time)]
            )
        )
    ]
    for column in list(first.columns)[:MOST_COLUMNS]:
        values = np.concatenate([record.columns[column] for record in records])
        if (gaps := int(np.isnan(values).sum())) < len(values):
            span = f"{column} from {np.nanmin(values):.4g} to {np.nanmax(values):.4g}"
            parts.append(span + f", with {gaps:,} gap{'s' * (gaps > 1)}" * bool(gaps))
    parts += [f"{len(first.columns) - MOST_COLUMNS} more columns"] * (len(first.columns) > MOST_COLUMNS)
    return f"{name or first.name}: {'; '.join([*parts, *first.notes])}"


def even_rate(time: Array) -> float | None:
    """The sampling rate, or None if the times are not evenly spaced."""
    steps = np.diff(time)
    is_even = len(steps) and steps.min() > 0 and np.ptp(steps) <= 2 * EVEN_WITHIN * steps.mean()
    return float(1 / steps.mean()) if is_even else None


def describe_sampling(time: Array) -> str:
    """The sampling in words: its rate, or the range of its steps if they are uneven."""
    if len(time) < 2:
        return ""
    if rate := even_rate(time):
        return f"at a rate of {rate:.7g}"
    return f"in steps of {np.diff(time).min():.4g} to {np.diff(time).max():.4g}"
