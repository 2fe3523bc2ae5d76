"""A model as Python code without noise, with a parameter set in each column of one call of its function."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import BLEW_UP, IMPOSSIBLE
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.kernels.callbacks import Callback
from bayesid.likelihood.batches import InTurn
from bayesid.likelihood.sequential import Passes
from bayesid.model.equations import Model
from bayesid.model.initial import InitialState
from bayesid.model.notation.printing import numeric
from bayesid.model.parameters import Parameters

COLUMNS, TRIAL_SETS, TRIAL_ROWS = 256, 5, 30
VALUE = sympy.Symbol("the measured value")


def runs_in_columns(model: Model) -> bool:
    return bool(model.code) and model.deterministic and not model.has_moving_breaks


class InColumns(InTurn):
    """A function may have been written for one set at a time. It then goes on being called so."""

    def __init__(
        self, passes: Passes, parameters: Parameters, grids: Sequence[TimeGrid], points: Array
    ) -> None:
        """No table of `grids` may depend on an unknown. `points` are sets of all parameters to try it on."""
        super().__init__(passes, parameters)
        model = grids[0].model
        self._discretised = [
            (grid.record, grid.discretise(grid.record.own_parameters(points[0]))) for grid in grids
        ]
        self._stepper, self._initial = Callback(model), InitialState(model)
        groups = model.parameters, list(model.signals.values()), model.states, [VALUE]
        self._densities = [
            numeric([law.log_density(VALUE).xreplace(model.signals)], *groups)
            for law in model.observations.values()
        ]
        values, seeds = points[:TRIAL_SETS, parameters.unknown_indices], np.zeros((TRIAL_SETS, 1), np.uint64)
        in_turn, together = super().__call__(values, seeds, TRIAL_ROWS)[0], self._together(values, TRIAL_ROWS)
        agrees = (
            together is not None
            and np.allclose(together[0], in_turn, rtol=1e-9)
            and np.isfinite(in_turn).sum() > 1
        )
        self.width = COLUMNS if agrees else 1

    def __call__(
        self, values: Array, seeds: Array, rows: int | None = None, only: int | None = None
    ) -> tuple[Array, Array]:
        together = self._together(values, rows, only) if self.width > 1 else None
        return together or super().__call__(values, seeds, rows, only)

    @np.errstate(all="ignore")
    def _together(
        self, values: Array, rows: int | None, only: int | None = None
    ) -> tuple[Array, Array] | None:
        """None if the function fails. Called in turn, it will then say why, or fail for one set alone."""
        shared = np.array([self.parameters.vector(own) for own in values]).T
        total, causes = np.zeros(len(values)), np.zeros(len(values), int)
        for record, discretised in self._discretised if only is None else [self._discretised[only]]:
            table = record.own_parameters(shared)
            sets: Any = [row if (row != row[0]).any() else row[0] for row in table]
            state = self._initial.sample(table, np.empty((0, 1)))[..., 0]
            for row, measured in enumerate(discretised.measured[:rows]):
                try:
                    for signals in discretised.step_signals[
                        discretised.first_step[row] : discretised.first_step[row + 1]
                    ]:
                        self._stepper.step(state, sets, signals, discretised.step_size[row], np.empty(0))
                except Exception:
                    return None
                for density, value in zip(self._densities, measured, strict=True):
                    total += (
                        0.0
                        if math.isnan(value)
                        else density(sets, discretised.row_signals[row], state, [value])[0]
                    )
                failure = np.where(
                    np.abs(state).sum(axis=0) < LARGEST_STATE, IMPOSSIBLE * ~np.isfinite(total), BLEW_UP
                )
                causes = np.where(causes, causes, failure)
        return np.where(causes, -math.inf, total), causes
