"""What one run of a program is given, and the two things that can come of it."""

import hashlib
import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.record import Record
from bayesid.model.equations import Model
from bayesid.model.program import OF_THE_RECORD, Command

# Why a run can fail. These words are stored.
CRASHED, TIMED_OUT, NO_OUTPUT = "crashed", "timed out", "wrote no output"
UNREADABLE, SHORT, NOT_FINITE = (
    "wrote an unreadable output",
    "wrote a short output",
    "gave values that are not finite",
)

REACH = 1e-3  # of a step of the output: a row may lie so far beyond its ends, since solvers round their times
FEWEST_ROUNDED = 5  # repeated times that go on smoothly; fewer may be small jumps


class Request(NamedTuple):
    """One run: a record, all parameters as that record sees them, and the halvings of the solver's steps."""

    record: Record
    parameters: Array
    halvings: int = 0


class Failure(NamedTuple):
    """A run that gave no response: one of the causes above, the particulars, and where its folder is kept."""

    cause: str
    detail: str = ""
    folder: str = ""
    limit: float = 0.0  # the seconds that it was allowed, if it timed out

    def describe(self) -> str:
        """A clause to follow "the run"."""
        return (
            self.cause + f" ({self.detail})" * bool(self.detail) + f"; see {self.folder}" * bool(self.folder)
        )


@dataclass(frozen=True)
class Response:
    """A run's outputs at the solver's own times."""

    time: Array
    values: Array  # times × outputs
    seconds: float = 0.0  # that the run took

    def fault_for(self, times: Array) -> Failure | None:
        """Why it cannot serve for rows at these times, if it cannot."""
        if not (is_finite := np.isfinite(self.values).all(axis=1)).all():
            return Failure(NOT_FINITE, f"from t = {self.time[is_finite.argmin()]:g}")
        if not len(self.time):
            return Failure(SHORT, "it has no rows")
        if self._has_rounded_times():
            return Failure(
                UNREADABLE, "its times are so rounded that they repeat; print them with more digits"
            )
        slack = REACH * np.diff(self.time).max(initial=0.0) + 1e-6 * np.ptp(self.time)
        if times[0] < self.time[0] - slack or times[-1] > self.time[-1] + slack:
            spans = self.time[0], self.time[-1], times[0], times[-1]
            return Failure(
                SHORT, "it runs from t = {:g} to {:g}, and the rows from {:g} to {:g}".format(*spans)
            )
        return None

    def _has_rounded_times(self) -> bool:
        """Whether the response goes on smoothly across most repeated times. At an event it jumps or stands still."""
        repeats, changes = np.flatnonzero(np.diff(self.time)[1:-1] == 0) + 1, np.diff(self.values, axis=0)
        bends = changes[repeats] - (changes[repeats - 1] + changes[repeats + 1]) / 2
        is_smooth = (np.abs(bends) < np.abs(changes[repeats]) / 2).any(axis=1)
        return bool(is_smooth.sum() > max(len(repeats) / 2, FEWEST_ROUNDED))

    def at(self, times: Array, degree: int = 3) -> Array:
        """Rows × outputs, by a spline through the solver's values. A repeated time is a jump, and ends a spline."""
        from scipy.interpolate import make_interp_spline

        found = np.empty((len(times), self.values.shape[1]))
        for number, part in enumerate(self._parts):
            time, is_within = self.time[part], (times >= self.time[part.start]) | (number == 0)
            if number + 1 < len(self._parts):
                is_within &= times < self.time[part.stop]
            if len(time) == 1:
                found[is_within] = self.values[part]
            elif is_within.any():
                # Few values get a lower degree.
                spline = make_interp_spline(time - time[0], self.values[part], min(degree, len(time) - 1))
                found[is_within] = spline(times[is_within] - time[0])
        return found

    @cached_property
    def _parts(self) -> list[slice]:
        ends = [0, *(np.flatnonzero(np.diff(self.time) == 0) + 1).tolist(), len(self.time)]
        return [slice(first, last) for first, last in itertools.pairwise(ends)]


def of_the_record(record: Record) -> dict[str, float | str]:
    """The values of the placeholders that describe a record."""
    values = record.label or str(record.table), float(record.start), float(record.time[-1])
    return dict(zip(OF_THE_RECORD, values, strict=True))


def record_digest(model: Model, record: Record) -> bytes:
    """A checksum of all that the solver sees of a record. Records that it cannot tell apart share their runs."""
    program = model.program
    assert program
    digest, solver = hashlib.sha256(), program.solver
    if isinstance(solver, Command):
        named = {name for name, _ in solver.placeholders} - program.arguments.keys()
        digest.update(
            repr([value for name, value in of_the_record(record).items() if name in named]).encode()
        )
        if not program.inputs:
            return digest.digest()
    digest.update(repr(list(of_the_record(record).values())[:2]).encode())
    for column in model.given_columns:
        for values in (record.columns[column], *record.logged.get(column, ())):
            digest.update(values.astype("<f8").tobytes())
    digest.update(record.time.astype("<f8").tobytes())
    return digest.digest()
