"""The initial state as a function of the parameters and of standard normal draws."""

import numpy as np

from bayesid.arrays import Array
from bayesid.model.equations import Model
from bayesid.notation.printing import numeric

# Gauss–Hermite quadrature. Nodes further out have no weight, and would round onto a bounded law's edge.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
NODES, WEIGHTS = np.clip(NODES, -7.5, 7.5), WEIGHTS / WEIGHTS.sum()


class InitialState:
    def __init__(self, model: Model) -> None:
        draws = list(model.draws)
        self.dimension = len(draws)
        self._laws = [(law, numeric(law.arguments, model.parameters, draws)) for law in model.draws.values()]
        self._states = numeric(model.initial, model.parameters, draws)
        self._nodes = np.kron(np.eye(self.dimension), NODES)

    def sample(self, parameters: Array, normal: Array) -> Array:
        """States × members, from `normal` of shape dimension × members."""
        draws: list[Array] = []
        for (law, arguments), row in zip(self._laws, normal, strict=True):
            draws.append(law.from_normal(arguments(parameters, draws), row))
        values = self._states(parameters, draws)
        states = np.empty((len(values), normal.shape[1]))
        for index, value in enumerate(values):
            states[index] = value
        return states

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        """Mean and covariance by Gauss–Hermite quadrature along each draw's axis in turn.

        That is exact when each state is a sum of functions of one draw each.
        """
        if not self.dimension:
            mean = np.array(self._states(parameters, ()))
            return mean, np.zeros((len(mean), len(mean)))
        points = self.sample(parameters, self._nodes).reshape(-1, self.dimension, len(NODES))
        centre = points[:, 0, len(NODES) // 2]
        offsets = points - centre[:, None, None]
        shifts = offsets @ WEIGHTS
        deviations = ((offsets - shifts[..., None]) * np.sqrt(WEIGHTS)).reshape(len(centre), -1)
        return centre + shifts.sum(axis=1), deviations @ deviations.T
