"""Members that follow the model and never meet a measurement: simulation."""

from typing import NamedTuple

import numpy as np

from bayesid.compiler.cache import compiled
from bayesid.core.arrays import Array
from bayesid.core.settings import FilterSettings
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.callbacks import raise_callback_error
from bayesid.likelihood.filters.ensemble import Ensemble, EnsembleFilter, advance
from bayesid.likelihood.sequential import new_seeds
from bayesid.model.equations import Model
from bayesid.model.notation.laws import wrapped
from bayesid.model.notation.printing import numeric


class Free(NamedTuple):
    ensemble: Ensemble


@compiled
def _follow(ensemble: Ensemble, record: DiscretisedRecord, first: int, states: Array) -> None:
    for index in range(states.shape[1]):
        advance(ensemble, record, first + index)
        for state in range(ensemble.dimension):
            for member in range(ensemble.members):
                states[state, index, member] = ensemble.states[state, member]


class Paths(EnsembleFilter):
    """Increments are always Gaussian, since two-point ones are right in distribution only."""

    def __init__(self, model: Model, members: int = 1, sampling: str = "random") -> None:
        super().__init__(model, FilterSettings(increments="gaussian").but(members=members, sampling=sampling))
        self._belief = Free(self._ensemble)
        groups = model.parameters, list(model.signals.values()), model.states
        self._arguments = {
            column: numeric([argument.xreplace(model.signals) for argument in law.arguments], *groups)
            for column, law in model.observations.items()
        }

    def follow(self, record: DiscretisedRecord, first: int, last: int) -> Array:
        """States × rows × members, for the rows from `first` up to `last`."""
        states = np.empty((len(self.states), last - first, self.members))
        _follow(self._belief.ensemble, record, first, states)
        raise_callback_error()
        return states

    def simulate(
        self, record: DiscretisedRecord, random: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """One new path's states × rows, and each column as it would be measured along it."""
        rows = len(record.measured)
        self.start(record.parameters, new_seeds(random), rows)
        states, columns = self.follow(record, 0, rows), {}
        for column, law in self.model.observations.items():
            values = self.measure(column, record, 0, states, random.standard_normal((rows, 1)))[:, 0]
            columns[column] = wrapped(values) if law.family.circular else values
        return states[..., 0], columns

    def arguments(self, column: str, record: DiscretisedRecord, first: int, states: Array) -> list[Array]:
        """The arguments of a column's law along what `follow` gave, each rows × members."""
        signals = record.row_signals[first : first + states.shape[1]].T[..., None]
        values = self._arguments[column](record.parameters, signals, states)
        return [np.broadcast_to(value, states.shape[1:]) for value in values]

    @np.errstate(all="ignore")
    def measure(
        self, column: str, record: DiscretisedRecord, first: int, states: Array, normals: Array
    ) -> Array:
        """Simulated measurements, rows × members. Normals of zero give the median."""
        return self.model.observations[column].from_normal(
            self.arguments(column, record, first, states), normals
        )
