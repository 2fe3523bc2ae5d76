"""The initial state as a function of the parameters and of standard normal draws."""

from dataclasses import replace

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.model.equations import Model
from bayesid.model.notation.printing import numeric

# Gauss–Hermite quadrature. Nodes further out have no weight, and would round onto a bounded law's edge.
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(31)
NODES, WEIGHTS = np.clip(NODES, -7.5, 7.5), WEIGHTS / WEIGHTS.sum()

STATIONARY = "stationary"  # in place of an initial value; see `integrate/stationary.py`


def ready_to_run_in(model: Model) -> Model:
    """The model, with its stationary states at one in place of zero if nothing would move them from there.

    That is so of a population. A state that nothing holds back has no stationary distribution, and is refused.
    """
    if not model.stationary or model.code:
        return model
    resets = {state for event in model.events for state in event.changes}
    rates = sympy.Tuple(*model.drift)
    for state in model.states:
        if state in model.stationary - resets - model.bounds.keys() and not rates.has(state):
            raise InputError(
                f"model.initial: no rate depends on {state}, so it never becomes stationary; write [model.initial] "
                f'with a value for {state}, and "{STATIONARY}" for the other states'
            )
    at_zero = dict.fromkeys(model.stationary, sympy.S.Zero)
    stuck = {
        state
        for state, rate, row in zip(model.states, model.drift, model.diffusion, strict=True)
        if state in at_zero and all(part.xreplace({state: sympy.S.Zero}) == 0 for part in (rate, *row))
    }
    if all(part.xreplace(at_zero) == 0 for part in (*rates, *sympy.flatten(model.diffusion))):
        stuck = {*at_zero}
    firsts = (
        sympy.S.One if x in stuck else first for x, first in zip(model.states, model.initial, strict=True)
    )
    return replace(model, initial=tuple(firsts))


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
