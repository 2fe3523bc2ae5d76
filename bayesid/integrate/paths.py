"""Sample paths of a model: an ensemble whose members each follow the equations with their own noise.

By itself this is simulation. An ensemble filter is the same members, with an analysis at each row.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import PACK, aligned_zeros, padded
from bayesid.compiler.random import seed_generator
from bayesid.core.arrays import Array
from bayesid.core.streams import new_seeds
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.callbacks import raise_callback_error
from bayesid.integrate.kernels.library import kernel_address
from bayesid.integrate.noise import (
    GAUSSIAN,
    LATIN_HYPERCUBE,
    TWO_POINT,
    Noise,
    draw_increments,
    draw_normals,
    new_noise,
    reseed_at,
)
from bayesid.integrate.stationary import StationaryState
from bayesid.model.equations import Model
from bayesid.model.initial import InitialState
from bayesid.model.notation.laws import wrapped
from bayesid.model.notation.printing import numeric


def initial_state(model: Model) -> InitialState:
    """The distribution of a model's initial state."""
    return StationaryState(model, Paths) if model.stationary else InitialState(model)


class Ensemble(NamedTuple):
    """An ensemble as compiled code sees it: its arrays, its noise, and the addresses of its model's kernels.

    Each array has a row for each quantity and a column for each member, padded to whole packs.
    """

    states: Array  # if lagged, followed by each member's marked state
    sensed: Array  # each column's centre, then each column's spread
    work: Array
    dimension: int
    members: int
    noise: Noise
    advance: int
    observe: int = 0  # only a filter needs these two kernels
    weigh: int = 0


@inlined
def advance(ensemble: Ensemble, record: DiscretisedRecord, row: int) -> None:
    """Move every member over the gap before a row, in blocks of members and steps whose noise fits the buffer."""
    noise, stride = ensemble.noise, ensemble.states.shape[1]
    h, last = record.step_size[row], record.first_step[row + 1]
    reseed_at(noise, row)
    for first_member in range(0, ensemble.members, noise.block):
        block, count = ensemble.states[0, first_member:], min(noise.block, ensemble.members - first_member)
        for first in range(record.first_step[row], last, noise.steps):
            steps, signals = min(noise.steps, last - first), record.step_signals[first]
            draw_increments(noise, steps, count)
            call(
                ensemble.advance, (block, stride, count, record.parameters, signals, steps, h, noise.normals)
            )


@compiled
def _record_states(
    ensemble: Ensemble, record: DiscretisedRecord, first: int, every: int, states: Array
) -> None:
    """Advance from the row `first` on, and copy the members into `states` after `every` so many rows."""
    for index in range(states.shape[1]):
        for row in range(first + index * every, first + (index + 1) * every):
            advance(ensemble, record, row)
        for state in range(ensemble.dimension):
            for member in range(ensemble.members):
                states[state, index, member] = ensemble.states[state, member]


@compiled
def _record_driven_states(
    ensemble: Ensemble, record: DiscretisedRecord, first: int, normals: Array, states: Array
) -> None:
    """Like `_record_states`, for one member whose increments are given: steps × sources, from the row `first` on."""
    noise, stride, used = ensemble.noise, ensemble.states.shape[1], 0
    for index in range(states.shape[1]):
        h, last = record.step_size[first + index], record.first_step[first + index + 1]
        for step in range(record.first_step[first + index], last, noise.steps):
            steps, signals = min(noise.steps, last - step), record.step_signals[step]
            for number in range(steps * noise.sources):
                noise.normals[number * PACK] = normals[used + number]
            used += steps * noise.sources
            call(
                ensemble.advance,
                (ensemble.states[0], stride, 1, record.parameters, signals, steps, h, noise.normals),
            )
        for state in range(ensemble.dimension):
            states[state, index, 0] = ensemble.states[state, 0]


class Paths:
    """A simulator of `members` paths of one model: `start` it, and then `follow` a discretised record.

    Two-point `increments`, ΔW = ±√h, are right in distribution only, so only filters take them. With
    `lagged`, each member has room for a second state, which is carried along and never advanced.
    """

    def __init__(
        self,
        model: Model,
        members: int = 1,
        sampling: str = "random",
        increments: str = "gaussian",
        lagged: bool = False,
    ) -> None:
        self.model, self.members, self.initial = model, members, initial_state(model)
        n, stride = len(model.states), padded(members)
        kind = TWO_POINT if increments == "two-point" else GAUSSIAN
        kind = LATIN_HYPERCUBE if sampling == "latin-hypercube" else kind
        self.ensemble = Ensemble(
            aligned_zeros(((2 if lagged else 1) * n, stride)),
            aligned_zeros((2 * len(model.observations), stride)),
            aligned_zeros((stride,)),
            n,
            members,
            new_noise(kind, members, model.sources, whole_ensemble=bool(model.code)),
            kernel_address(model, "advance_two_point" if kind == TWO_POINT else "advance"),
        )
        self.states = self.ensemble.states[:n, :members]

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        """Draw the initial states. The seeds drive equal shares of the coming `rows` rows, in order."""
        noise = self.ensemble.noise
        if len(seeds) > 1 or len(noise.seeds) != 1:
            noise = noise._replace(seeds=seeds.copy(), rows_per_seed=-(-rows // len(seeds)))
            self.ensemble = self.ensemble._replace(noise=noise)
        noise.seeds[0] = seeds[0]
        seed_generator(noise.generator, seeds[0])
        draws = self.normals(self.initial.dimension) if self.initial.dimension else np.empty((0, 1))
        self.states[:] = self.initial.sample(parameters, draws)

    def normals(self, rows: int) -> Array:
        """Standard normals from the ensemble's own stream, rows × members."""
        noise, normals = self.ensemble.noise, np.empty((rows, self.members))
        for row in normals:
            draw_normals(noise, 1, self.members)
            row[:] = noise.normals[: self.members]
        return normals

    @cached_property
    def _observation_arguments(self) -> dict[str, Callable[..., list[Array]]]:
        """For each column, a function from parameters, signals and states to its law's arguments."""
        model = self.model
        groups = model.parameters, list(model.signals.values()), model.states
        return {
            column: numeric([argument.xreplace(model.signals) for argument in law.arguments], *groups)
            for column, law in model.observations.items()
        }

    def follow(self, record: DiscretisedRecord, first: int, last: int, every: int = 1) -> Array:
        """Advance over the rows from `first` up to `last`, and return states × `every` so many rows × members."""
        states = np.empty((len(self.states), (last - first) // every, self.members))
        _record_states(self.ensemble, record, first, every, states)
        raise_callback_error()
        return states

    def driven(self, record: DiscretisedRecord, first: int, normals: Array) -> Array:
        """Like `follow`, to the last row, for a single path whose noise is these float32 normals.

        Each step takes as many as the model has `sources`.
        """
        assert len(normals) >= (record.first_step[-1] - record.first_step[first]) * self.model.sources
        states = np.empty((len(self.states), len(record.step_size) - first, 1))
        _record_driven_states(self.ensemble, record, first, normals, states)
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
        values = self._observation_arguments[column](record.parameters, signals, states)
        return [np.broadcast_to(value, states.shape[1:]) for value in values]

    @np.errstate(all="ignore")
    def measure(
        self, column: str, record: DiscretisedRecord, first: int, states: Array, normals: Array
    ) -> Array:
        """Simulated measurements, rows × members. Normals of zero give the median."""
        return self.model.observations[column].from_normal(
            self.arguments(column, record, first, states), normals
        )
