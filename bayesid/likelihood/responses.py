"""The likelihood of a program's responses, however those were come by: from runs, a linearisation or an emulator."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.parallel import stopping
from bayesid.data.record import Record
from bayesid.integrate.failures import IMPOSSIBLE
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.likelihood.batches import VALUE, Batch
from bayesid.likelihood.emulator import ResponseEmulator
from bayesid.likelihood.sequential import NO_SEEDS, Passes
from bayesid.likelihood.spec import Spec
from bayesid.model.notation.printing import numeric
from bayesid.model.parameters import Parameters

MOST_VALUES = 200_000  # of the responses that are worked on at once, so that they stay in the cache


class GivenResponses:
    """The log-likelihood of parameter sets whose responses are given, each record's as sets × rows × outputs.

    Where the errors are independent it is a sum of densities, for all sets at once. Otherwise a filter takes one set
    after another.
    """

    def __init__(self, grids: Sequence[TimeGrid], spec: Spec, parameters: Parameters) -> None:
        self.grids, self.parameters, model = [copy.copy(grid) for grid in grids], parameters, grids[0].model
        self.passes = None if model.deterministic else Passes(self.grids, spec)
        self._sources = [[np.ravel(one) for one in grid.sources_at_rows()] for grid in grids]
        groups, laws = (model.parameters, model.clock, model.states), model.observations.values()
        self._densities = [numeric([law.log_density(VALUE)], *groups, [VALUE]) for law in laws]
        self._gaussians = [numeric(law.family.centre_and_spread(*law.arguments), *groups) for law in laws]
        self._measured = [[grid.record.columns[name] for name in model.observations] for grid in grids]
        self._states = np.zeros(len(model.states))

    def __call__(
        self, values: Array, responses: Sequence[Array], seeds: Array | None = None, rows: int | None = None
    ) -> Array:
        """Each set's log-likelihood. It is −inf where a response is NaN, as that of a failed run is."""
        stopping.check()
        if self.passes:
            return np.array([self._filtered(values, responses, seeds, rows, n) for n in range(len(values))])
        total = np.zeros(len(values))
        for number, response in enumerate(responses):
            sets = own_parameters(self.parameters, self.grids[number].record, values).T[..., None]
            sources = [*(one[:rows] for one in self._sources[number]), *np.moveaxis(response[:, :rows], 2, 0)]
            for density, measured in zip(self._densities, self._measured[number], strict=True):
                terms = density(sets, sources, self._states, [measured[:rows]])[0]
                is_measured = ~np.isnan(measured[:rows])
                with np.errstate(invalid="ignore", over="ignore"):
                    total += np.broadcast_to(terms, (len(values), len(is_measured))).sum(
                        axis=1, where=is_measured
                    )
        return np.where(np.isfinite(total), total, -math.inf)

    def _filtered(
        self, values: Array, responses: Sequence[Array], seeds: Array | None, rows: int | None, index: int
    ) -> float:
        assert self.passes
        for grid, response in zip(self.grids, responses, strict=True):
            if np.isnan(response[index, 0, 0]):
                return -math.inf
            grid.respond = lambda _, own=response[index]: own  # type: ignore[misc]
        own_seeds = NO_SEEDS if seeds is None else np.ascontiguousarray(seeds[index])
        return self.passes(self.parameters.vector(values[index]), own_seeds, rows).value

    @np.errstate(all="ignore")
    def sensitivities(self, record: int, values: Array, response: Array, steps: Array) -> Array:
        """The root of the Fisher information in each value of one response, by differences of these sizes.

        An error of the response, times this, is in units of the sensors' noise. Both arrays are rows × outputs.
        """
        parameters, found = (
            own_parameters(self.parameters, self.grids[record].record, values[None])[0],
            np.zeros(response.shape),
        )
        for output, gaussian in (
            (output, one) for output in range(response.shape[1]) for one in self._gaussians
        ):
            moved = response + steps * (np.arange(response.shape[1]) == output)
            (centre, spread), (other, wider) = (
                gaussian(parameters, [*self._sources[record], *one.T], self._states)
                for one in (response, moved)
            )
            information = ((other - centre) / spread) ** 2 + 2 * np.log(wider / spread) ** 2
            found[:, output] += np.nan_to_num(information / steps[:, output] ** 2, posinf=0.0)
        return np.sqrt(found)


class EmulatedResponses(Batch):
    """A batch that asks an emulator in place of running a program."""

    def __init__(self, emulator: ResponseEmulator, given: GivenResponses) -> None:
        self.emulator, self.given, self.parameters = emulator, given, given.parameters
        self.width, self.gradient_cost = 1 if given.passes else 32, 1 + len(given.parameters.unknown)
        self._chunk = max(
            MOST_VALUES // sum(len(own[0].mean) for own in emulator.predictors[: len(given.grids)]), 1
        )

    def __call__(self, values: Array, seeds: Array, rows: int | None = None) -> tuple[Array, Array]:
        found, names = np.empty(len(values)), self.parameters.names
        for part in (slice(first, first + self._chunk) for first in range(0, len(values), self._chunk)):
            responses, penalties = [], np.zeros(len(found[part]))
            for number, grid in enumerate(self.given.grids):
                own = own_parameters(self.parameters, grid.record, values[part])
                responses.append(self.emulator.responses(number, names, own)[:, : len(grid.steps)])
                penalties += self.emulator.penalties(number, names, own)
            found[part] = self.given(values[part], responses, seeds[part], rows) - penalties
        return found, IMPOSSIBLE * (found == -math.inf)


def own_parameters(parameters: Parameters, record: Record, values: Array) -> Array:
    """Sets × all parameters as a record sees them, from sets × the unknowns."""
    return record.own_parameters(parameters.vector(values).T).T
