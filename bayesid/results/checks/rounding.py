"""The effect of floating-point rounding on the posterior: whether sixteen digits are enough for a record.

Rounding changes each state a little in every step, and each rate by the last digits of its largest terms. So a slow
rate is lost beside a fast one, even in exact steps. To measure the effect, the record is filtered again with such
errors a thousand times as large. The change in the forecasts, in sds and over all rows, bounds the posterior's shift.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import PROBLEM, Finding
from bayesid.core.streams import new_seeds, stream
from bayesid.criticism.forecasts import Forecasts
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.likelihood.filters.base import ANALYSE, FORECAST, Filter, Trace, new_trace
from bayesid.likelihood.interface import build
from bayesid.results.checks.forecasts import best_values
from bayesid.results.checks.policy import CHECK
from bayesid.results.result import Result

ROUNDING = 2.0**-53  # the unit roundoff: the relative error of one operation
OPERATIONS = 4  # in a step, that are taken to round the same way
PERTURBATION = 1e-13  # the relative size of the errors that are added to each state
STRETCHES, FEWEST_STRETCHES = 512, 8  # runs of rows to perturb: in all records together, and in each
LARGEST_COUNT = 1e6  # a state that is always a whole number below this is a count or a switch, and is exact


@np.errstate(all="ignore")
def rounding_findings(result: Result, fits: list[Forecasts]) -> list[Finding]:
    """The problems that rounding causes: a shift of the posterior, or a covariance that narrows too steeply."""
    innovations, values, sds = (
        np.concatenate([getattr(fit, name) for fit in fits]) for name in ("innovations", "measured", "sd")
    )
    known, findings = np.isfinite(innovations), []
    in_the_forecasts = ROUNDING * math.sqrt(np.sum((values / sds)[known] ** 2))
    if result.study.model.program:  # its own rounding shows in the emulator's test
        in_the_steps = 0.0
    elif (
        result.study.model.is_large
    ):  # too slow to filter again, so each step is taken to round as a forecast does
        in_the_steps = in_the_forecasts * OPERATIONS * result.plan.steps / len(values)
    else:
        in_the_steps = _shift_by_the_steps(result, fits)
    if (shift := in_the_forecasts + in_the_steps) > ACCURACY.step_shift:
        statement = (
            f"Rounding may move the posterior by {shift:.2g} sd, since a state is too large beside its motion, or "
            "a rate too fast beside the others"
        )
        remedy = (
            "write the model for a large state's deviation from a nominal value, and subtract that by data.offset; "
            "or take what is very fast to be in equilibrium"
        )
        findings.append(Finding("rounding", PROBLEM, statement, remedy, {"shift": shift}))
    if not result.plan.final_filter.is_unbiased:  # particles need no covariance
        model = result.study.model
        for column, own, rows in zip(model.observations, sds.T, known.T, strict=True):
            findings += _narrowing_findings(column, own[rows], len(model.states))
    return findings


def _narrowing_findings(column: str, sds: Array, states: int) -> list[Finding]:
    """A problem if a Kalman filter's forecast sd falls so steeply, as after a vague start, that rounding spoils it.

    The fall is taken over as many rows as there are states, since it may take that many to learn the start.
    """
    lags = range(1, min(states + 1, len(sds)))
    fall = max((float((sds[:-lag] / sds[lag:]).max()) for lag in lags), default=1.0)
    if not fall > CHECK.most_narrowing:
        return []
    statement = f"The forecast of '{column}' narrows {fall:.0e}-fold at once, which rounding spoils"
    remedy = "narrow the distributions in model.initial; a thousand times the state's size is vague enough"
    return [Finding("rounding", PROBLEM, statement, remedy, {"column": column, "narrowing": fall})]


def _shift_by_the_steps(result: Result, fits: list[Forecasts]) -> float:
    """A bound on the posterior's shift, in sds, from rounding in the integrator's steps.

    It is the change in the forecasts under magnified errors, scaled back to the size of real ones.
    """
    study, random, squares = result.study, stream(0, "rounding"), 0.0
    likelihood = build(study, fits[0].filter)
    filtering = likelihood.passes(predictions=True).filter
    drift, stretches = likelihood.rates(), max(STRETCHES // len(fits), FEWEST_STRETCHES)
    for grid, fit, own in zip(likelihood.time_grids, fits, best_values(result), strict=True):
        point = grid.record.own_parameters(study.parameters.alone.vector(own))
        passes = _PerturbedPasses(filtering, grid, point, stretches, random)
        plain, states = passes.plain()
        errors, known = passes.errors(drift, states), np.isfinite(fit.innovations + plain.predicted_mean)
        # The lesser side counts, since the other may lie across a jump.
        squares += min(_squared_change(plain, passes.perturbed(side * errors), known) for side in (1, -1))
    return OPERATIONS * ROUNDING / PERTURBATION * math.sqrt(squares)


def _squared_change(before: Trace, after: Trace, known: Array) -> float:
    """The squared distance between two passes' forecasts, summed over the `known` cells.

    The metric is the Fisher information of a Gaussian's mean and variance. After a failure it is infinite.
    """
    of_means = (after.predicted_mean - before.predicted_mean) ** 2 / before.predicted_variance
    of_variances = np.log(after.predicted_variance / before.predicted_variance) ** 2 / 2
    total = float((of_means + of_variances)[known].sum())
    return math.inf if math.isnan(total) else total


class _PerturbedPasses:
    """A filter's passes over one record, all with the same noise, with and without added errors.

    A stretch of rows gets its steps' errors at once, before its longest gap. A fast state has then forgotten its own
    by the next row, as it would have anyway. The last step's error is added at that row, since nothing forgets it.
    """

    def __init__(
        self, filtering: Filter, grid: TimeGrid, point: Array, stretches: int, random: np.random.Generator
    ) -> None:
        self.filter, self.grid, self.point, self.random = filtering, grid, point, random
        self.seeds, record = new_seeds(random), grid.record
        gaps = np.diff(record.time, prepend=record.start)
        parts = np.array_split(np.arange(len(gaps)), min(stretches, len(gaps)))
        self.rows = np.array([rows[gaps[rows].argmax()] for rows in parts])
        self.sizes = np.array([len(rows) for rows in parts])
        self.steps = grid.model.stepping.effort * np.array([grid.steps[rows].sum() for rows in parts])
        # A rate at the start need not last, so it is not held for longer than the motion has been going on.
        elapsed = record.time[self.rows] - gaps[self.rows] - record.start
        self.durations = np.minimum([gaps[rows].sum() for rows in parts], elapsed)

    def plain(self) -> tuple[Trace, Array]:
        """The forecasts, and the states before and after each stretch's gap: 2 × states × stretches."""
        states = np.zeros((2, len(self.grid.model.states), len(self.rows)))

        def note(end: int, stretch: int) -> None:
            states[end, :, stretch] = self.filter.moments()[0]

        return self._sweep(note), states

    def perturbed(self, errors: Array) -> Trace:
        """The forecasts of a pass in which `errors` are added to the states before and after each stretch's gap."""
        return self._sweep(lambda end, stretch: self.filter.shift(errors[end, :, stretch]))

    def _sweep(self, visit: Callable[[int, int], None]) -> Trace:
        """Filter the record, and call `visit(end, stretch)` before (0) and after (1) each stretch's longest gap.

        The forecasts are NaN after a failure.
        """
        grid, count = self.grid, len(self.grid.steps)
        discretised, trace = grid.discretise(self.point), new_trace(grid.model, count, predictions=True)
        self.filter.start(self.point, self.seeds, count)
        sweep = partial(self.filter.sweep, discretised, trace)
        cause = sweep(0, int(self.rows[0]))[1]
        for stretch, (row, following) in enumerate(pairwise([*self.rows.tolist(), count])):
            for end, stage in enumerate((FORECAST, ANALYSE)):
                if cause:
                    return trace
                visit(end, stretch)
                cause = sweep(row, row + 1, stage)[1]
            cause = cause or sweep(row + 1, following)[1]
        return trace

    def errors(self, drift: Callable[[Array, Array, Array], Array], states: Array) -> Array:
        """The magnified rounding errors to add to `states`, in the same shape, with those of the rates included.

        All point away from zero, so that they add up, and have random sizes, so that they cancel in no difference.
        """
        changes = PERTURBATION * states * self.random.standard_normal(states.shape)
        errors = np.abs(changes) * np.array([self.steps, np.sqrt(self.sizes)])[:, None]
        signals = self.grid.discretise(self.point).row_signals[np.maximum(self.rows - 1, 0)].T
        # Each difference lies to one side of the state, which may be on a jump itself.
        rates = [drift(states[0] + k * changes[0], self.point, signals) for k in (1, 2, -1, -2)]
        in_the_rates = np.minimum(np.abs(rates[1] - rates[0]), np.abs(rates[3] - rates[2]))
        errors[0] += np.where(np.isfinite(in_the_rates), in_the_rates, 0.0) * self.durations
        errors[:, ((states == np.round(states)) & (np.abs(states) < LARGEST_COUNT)).all(axis=(0, 2))] = 0.0
        return np.copysign(errors, states)
