"""The initial state as a function of the parameters and of standard normal draws."""

import numpy as np

from bayesid.core.arrays import Array
from bayesid.model.equations import Model
from bayesid.model.notation.printing import numeric

# Gauss–Hermite quadrature. Nodes further out have no weight, and would round onto a bounded law's edge.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
NODES, WEIGHTS = np.clip(NODES, -7.5, 7.5), WEIGHTS / WEIGHTS.sum()


class InitialState:
    """The distribution of a model's initial state, in NumPy. `dimension` is the number of normals that it takes."""

    def __init__(self, model: Model) -> None:
        draws = list(model.draws)
        self.dimension = len(draws)
        self._laws = [(law, numeric(law.arguments, model.parameters, draws)) for law in model.draws.values()]
        self._states = numeric(model.initial, model.parameters, draws)
        self._nodes = np.kron(np.eye(self.dimension), NODES)
        self.has_parameters = any(formula.has(*model.parameters) for formula in model.initial_formulas)

    def sample(self, parameters: Array, normal: Array) -> Array:
        """Initial states as states × members, from standard normals `normal` of shape dimension × members.

        Further axes of `parameters` hold several sets of them, and come before the members' axis.
        """
        draws: list[Array] = []
        sets = parameters[..., None] if parameters.ndim > 1 else parameters
        for (law, arguments), row in zip(self._laws, normal, strict=True):
            draws.append(law.from_normal(arguments(sets, draws), row))
        values = self._states(sets, draws)
        states = np.empty((len(values), *parameters.shape[1:], normal.shape[1]))
        for index, value in enumerate(values):
            states[index] = value
        return states

    @np.errstate(all="ignore")
    def moments(self, parameters: Array) -> tuple[Array, Array]:
        """Mean and covariance by Gauss–Hermite quadrature along each draw's axis in turn.

        That is exact when each state is a sum of functions of one draw each. The axes of several sets come last.
        """
        if not self.dimension:
            mean = self.sample(parameters, np.empty((0, 1)))[..., 0]
            return mean, np.zeros((len(mean), *mean.shape))
        points = self.sample(parameters, self._nodes)
        points = points.reshape(*points.shape[:-1], self.dimension, len(NODES))
        centre = points[..., 0, len(NODES) // 2]
        offsets = points - centre[..., None, None]
        shifts = (offsets * WEIGHTS).sum(axis=-1)
        deviations = ((offsets - shifts[..., None]) * np.sqrt(WEIGHTS)).reshape(*centre.shape, -1)
        return centre + shifts.sum(axis=-1), np.einsum("i...k,j...k->ij...", deviations, deviations)
