"""A record laid out for filtering: every gap cut into steps, and every signal tabulated."""

from typing import NamedTuple

import numpy as np

from bayesid.arrays import Array
from bayesid.data.interpolation import interpolate
from bayesid.data.record import Record
from bayesid.errors import InputError
from bayesid.model.equations import TIME, Model
from bayesid.model.schemes import SCHEMES
from bayesid.notation.printing import numeric

MAX_STEPS = 100_000_000
SLACK = 1e-6  # a gap this close to a whole number of steps is not given one more


class Course(NamedTuple):
    """What compiled code reads. Row r is reached by the steps from `first_step[r]` to `first_step[r + 1]`."""

    parameters: Array
    first_step: Array
    step_size: Array
    step_signals: Array  # steps × (nodes × signals)
    row_signals: Array
    measured: Array  # rows × columns, NaN where missing
    gaussian_measured: Array  # on the scale where the law is nearest to a Gaussian
    log_jacobian: Array  # of that change of scale, for each row


def count_steps(record: Record, dt: float) -> Array:
    gaps = np.diff(record.time, prepend=record.start)
    # Large times carry rounding errors that would pass for a further step.
    noise = 4 * np.spacing(np.abs(record.time))
    steps = np.maximum(np.ceil((gaps - noise) / dt * (1 - SLACK)), gaps > 0)
    if steps.sum() > MAX_STEPS:
        raise InputError(
            f"model.dt = {dt:g} cuts the record into {steps.sum():.3g} steps, and the limit is {MAX_STEPS:,}; "
            "raise it, check model.start and the unit of time, or choose fewer data.rows"
        )
    return steps.astype(np.int64)


class Timeline:
    """With `halved`, each step is cut in two, which tests whether the step matters."""

    def __init__(self, model: Model, record: Record, halved: bool = False) -> None:
        self.model, self.record = model, record
        self.steps = count_steps(record, model.dt) * (2 if halved else 1)
        self._signals = numeric(list(model.signals), model.parameters, [TIME, *model.measured])
        self._shaping = [any(signal.has(p) for signal in model.signals) for p in model.parameters]
        self._is_shaped = any(self._shaping)
        self._course: Course | None = None
        self._sources: tuple[list[Array], list[Array]] | None = None

    def course(self, parameters: Array) -> Course:
        """The course for these parameters. Signals are tabulated again only if theirs have changed."""
        course = self._course
        if course is None or (self._is_shaped and (course.parameters != parameters)[self._shaping].any()):
            course = self._course = self._lay_out(parameters.copy())
        return Course(parameters, *course[1:])

    def _lay_out(self, parameters: Array) -> Course:
        record, laws = self.record, self.model.observations
        first_step = np.concatenate([[0], np.cumsum(self.steps)])
        step_size = np.diff(record.time, prepend=record.start) / np.maximum(self.steps, 1)
        at_steps, at_rows = self._sources or self._time_and_inputs(first_step, step_size)
        self._sources = (at_steps, at_rows) if self._is_shaped else None
        measured = np.column_stack([record.columns[column] for column in laws]).astype(float)
        logarithmic = np.array([law.family.logarithmic for law in laws.values()])
        gaussian = measured.copy()
        gaussian[:, logarithmic] = np.log(measured[:, logarithmic])
        return Course(
            parameters,
            first_step,
            step_size,
            self._tabulate(parameters, at_steps),
            self._tabulate(parameters, at_rows),
            measured,
            gaussian,
            -np.nansum(gaussian[:, logarithmic], axis=1),
        )

    def _time_and_inputs(self, first_step: Array, step_size: Array) -> tuple[list[Array], list[Array]]:
        """Time and each measured input: at the nodes of every step, and at every row."""
        record = self.record
        row = np.repeat(np.arange(len(self.steps)), self.steps)[:, None]
        elapsed = np.arange(len(row))[:, None] - first_step[row] + np.array(SCHEMES[self.model.scheme].nodes)
        at_steps = [np.concatenate([[record.start], record.time])[row] + elapsed * step_size[row]]
        at_rows = [record.time[:, None]]
        for source in self.model.measured.values():
            values = record.columns[source.column]
            sample = np.broadcast_to(row - 1, elapsed.shape).ravel()
            between = interpolate(
                source.between, record.time, values, sample, (elapsed / self.steps[row]).ravel()
            )
            at_steps.append(between.reshape(elapsed.shape))
            at_rows.append(values[:, None])
        return at_steps, at_rows

    def _tabulate(self, parameters: Array, sources: list[Array]) -> Array:
        places, nodes = sources[0].shape
        table = np.empty((places, nodes, len(self.model.signals)))
        for index, values in enumerate(self._signals(parameters, sources)):
            table[:, :, index] = values
        return table.reshape(places, nodes * len(self.model.signals))
