"""A stationary start: the distribution of a state whose motion has long been going on.

It is a Gaussian with the motion's long-run mean and covariance. For a linear model with a constant load those are
exact, by Lyapunov's equation. Otherwise they come from *running in*: an ensemble follows the equations up to the
start, with the same noise for every parameter set, over a past that is lengthened until its spread stops changing. Of
a linear model under a varying load, only the response to the load is run in.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy

from bayesid.compiler.factors import factors_of, root_of
from bayesid.core.arrays import Array
from bayesid.core.parallel import stopping
from bayesid.core.streams import new_seeds, stream
from bayesid.data.inputs import without_gaps
from bayesid.data.record import Record
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.model.equations import TIME, Model, Past
from bayesid.model.initial import InitialState
from bayesid.model.linear import LinearSystem, linear_system
from bayesid.model.notation.printing import numeric


@dataclass(frozen=True)
class RunInPolicy:
    """The size of a run-in, and when it is long enough."""

    members: int = 64
    rows: tuple[int, ...] = (
        64,
        256,
        1024,
        4096,
        16_384,
        65_536,
    )  # of each attempt, which goes on from the last
    kept: int = 64  # rows of an attempt whose states are looked at, so that memory does not grow with it
    fewest_with_inputs: int = 1024  # rows, so that a measured input shows its range
    steady: float = 1.35  # the ratio within which variances early and late in an attempt count as equal
    forgotten: float = 1e-12  # the share of a variance below which the members' differences do not matter
    most_doublings: int = 64  # in Lyapunov's equation, after which the motion is taken never to settle


RUN_IN = RunInPolicy()


def past_of(model: Model, records: Sequence[Record], known: Array) -> Past:
    """The past to run a model in over. `known` has the parameters, with NaN for each that may change."""
    gaps = np.concatenate([np.diff(record.time, prepend=record.start) for record in records])
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    columns = {
        source.column: np.concatenate([without_gaps(record.columns[source.column]) for record in records])
        for source in model.measured.values()
    }
    is_timed = sympy.Tuple(*model.dynamics).has(TIME) and not model.driving_columns
    return Past(
        records[0].start,
        model.stepping.longest if model.next else gap if columns else max(gap, model.stepping.dt or 0.0),
        is_timed and all(record.start == records[0].start for record in records),
        tuple((column, values[: RUN_IN.rows[-1]].tobytes()) for column, values in columns.items()),
        tuple(
            (symbol, x) for symbol, x in zip(model.parameters, known.tolist(), strict=True) if not np.isnan(x)
        ),
    )


class StationaryState(InitialState):
    """An initial state of which some or all is stationary, and independent of the rest.

    Where the parameters give the motion no stationary distribution, it is NaN. `new_paths` is `Paths`, to run in with,
    which cannot be imported here since it begins from such a state itself.
    """

    def __init__(self, model: Model, new_paths: Callable[[Model, int], Any]) -> None:
        super().__init__(model)
        self._given, self._count = InitialState(model), len(model.parameters)
        self._places = np.flatnonzero([state in model.stationary for state in model.states])
        self.dimension, self.has_parameters = self.dimension + len(self._places), True
        linear, run_in = _parts(model)
        self._parts: list[_Lyapunov | _RunIn] = [_Lyapunov(*linear)] if linear else []
        self._parts += [_RunIn(run_in, new_paths)] if run_in else []
        self._latest = np.full(1, np.nan), np.empty(0), np.empty(0)  # parameters, and their mean and root

    def sample(self, parameters: Array, normal: Array) -> Array:
        if not np.array_equal(parameters, self._latest[0]):
            mean, covariance = self._stationary(parameters)
            self._latest = parameters.copy(), mean, root_of(factors_of(covariance))
        states, (_, mean, root) = (
            self._given.sample(parameters, normal[: self._given.dimension]),
            self._latest,
        )
        states[self._places] = mean[:, None] + root @ normal[self._given.dimension :]
        return states

    def moments(self, parameters: Array) -> tuple[Array, Array]:
        (mean, covariance), places = self._given.moments(parameters), self._places
        covariance[places], covariance[:, places] = 0.0, 0.0
        mean[places], covariance[np.ix_(places, places)] = self._stationary(parameters)
        return mean, covariance

    def _stationary(self, parameters: Array) -> tuple[Array, Array]:
        """The stationary states' mean and covariance. The axes of several sets come last."""
        n, axes = len(self._places), parameters.shape[1:]
        sets = parameters[: self._count].reshape(self._count, math.prod(axes))  # a workspace may follow them
        found = [part(sets) for part in self._parts]
        mean, covariance = (np.sum(terms, axis=0).T for terms in zip(*found, strict=True))
        return mean.reshape(n, *axes), covariance.reshape(n, n, *axes)


def runs_in(model: Model) -> bool:
    """Whether each of the model's likelihoods begins by running in."""
    return bool(model.stationary) and _parts(model)[1] is not None


@functools.lru_cache(16)
def _parts(model: Model) -> tuple[tuple[Model, LinearSystem] | None, Model | None]:
    """The linear equations of the stationary states if they have any, and the model to run in if one is needed.

    A state that has no drift and is not stationary, such as a random walk, stands still until the start.
    """
    moves = [x in model.stationary or rate != 0 for x, rate in zip(model.states, model.drift, strict=True)]
    zero = (sympy.S.Zero,) * len(model.diffusion[0])
    diffusion = tuple(row if does else zero for row, does in zip(model.diffusion, moves, strict=True))
    model = model if model.next else replace(model, diffusion=diffusion)
    others = {
        x: first for x, first in zip(model.states, model.initial, strict=True) if x not in model.stationary
    }
    is_closed = sum(moves) == len(model.stationary) and not sympy.Tuple(*others.values()).has(*model.draws)
    rows = [index for index, state in enumerate(model.states) if state in model.stationary]
    own = replace(
        model,
        states=tuple(model.states[row] for row in rows),
        drift=tuple(model.drift[row].xreplace(others) for row in rows),
        diffusion=tuple(tuple(entry.xreplace(others) for entry in model.diffusion[row]) for row in rows),
    )
    if not (is_closed and (system := linear_system(own))):
        return None, model
    if system.forcings in ([], [1]):
        return (own, system), None
    unloaded = system._replace(input_matrix=[[] for _ in rows])
    return (own, unloaded), _without_noise(model)


def _without_noise(model: Model) -> Model:
    rules = {x: x + model.stepping.longest * rate for x, rate in zip(model.next, model.drift, strict=False)}
    return replace(model, diffusion=((),) * len(model.states), next=rules)


class _Lyapunov:
    """The stationary moments of dx = (A x + b) dt + G dW, or of the map that takes Euler's step of it.

    A P + P Aᵀ + G Gᵀ = 0 becomes P = F P Fᵀ + W by Cayley's transform, and that series is summed by doubling (Smith
    1968). So many sets are solved at once, in any units, and P is never indefinite.
    """

    def __init__(self, model: Model, system: LinearSystem) -> None:
        self._n, self._step = len(model.states), model.stepping.longest if model.next else None
        matrices = zip(system.state_matrix, system.input_matrix, model.diffusion, strict=True)
        table = sympy.Matrix([[*a, sum(b), *g] for a, b, g in matrices])
        self._shape, entries = table.shape, table.todok()
        self._places, self._values = list(entries), numeric(list(entries.values()), model.parameters)

    @np.errstate(all="ignore")
    def __call__(self, sets: Array) -> tuple[Array, Array]:
        n, table = self._n, np.zeros((sets.shape[1], *self._shape))
        for (row, column), values in zip(self._places, self._values(sets), strict=True):
            table[:, row, column] = values
        identity, is_finite = np.eye(n), np.isfinite(table).all(axis=(1, 2))
        table[~is_finite] = 0.0
        rates, load, noise = np.split(table, [n, n + 1], axis=2)
        shift = np.exp(np.linalg.slogdet(rates)[1] / n)[:, None, None]  # the rates' geometric mean
        is_regular = (shift > 0).ravel() & (np.linalg.slogdet(shift * identity - rates)[0] > 0)
        rates[~is_regular], shift[~is_regular] = -identity, 1.0
        if self._step:
            power, root = identity + self._step * rates, self._step**0.5 * noise
        else:
            inverse = np.linalg.inv(shift * identity - rates)
            power, root = inverse @ (shift * identity + rates), np.sqrt(2 * shift) * inverse @ noise
        covariance = root @ root.swapaxes(1, 2)
        for _ in range(RUN_IN.most_doublings):
            covariance, power = covariance + power @ covariance @ power.swapaxes(1, 2), power @ power
            power[np.abs(power) < 1e-150] = 0.0
            if not (np.abs(power) > 0).any():
                break
        is_stable = is_regular & ~power.any(axis=(1, 2))
        mean = np.where(is_stable[:, None], -np.linalg.solve(rates, load)[..., 0], np.nan)
        return mean, np.where(is_stable[:, None, None], covariance, 0.0)


class _RunIn:
    """The moments of the stationary states, from an ensemble that is run in for each parameter set."""

    def __init__(self, model: Model, new_paths: Callable[[Model, int], Any]) -> None:
        assert model.past, "only a model that is specialised to its records can be run in"
        self._past, self._places = model.past, [x in model.stationary for x in model.states]
        self._model = replace(model, stationary=frozenset())
        self._paths, self._grids = new_paths(self._model, RUN_IN.members), dict[int, TimeGrid]()
        random = stream(0, "running in")
        self._seeds = new_seeds(random, len(RUN_IN.rows))
        self._restarts = random.integers(RUN_IN.kept // 2, RUN_IN.kept, RUN_IN.members)

    def __call__(self, sets: Array) -> tuple[Array, Array]:
        distinct, copies = np.unique(sets.T, axis=0, return_inverse=True)  # spare lanes repeat the last set
        means, covariances = zip(*map(self._moments, distinct), strict=True)
        return np.array(means)[copies.ravel()], np.array(covariances)[copies.ravel()]

    @np.errstate(all="ignore")
    def _moments(self, parameters: Array) -> tuple[Array, Array]:
        """Each attempt's members begin at different moments of the one before, so what it has not forgotten shows."""
        paths, n, half = self._paths, sum(self._places), RUN_IN.kept // 2
        path, size = np.empty(0), np.zeros(n)
        for attempt, rows in enumerate(RUN_IN.rows):
            stopping.check()
            record = self._grid(rows).discretise(parameters)
            paths.start(record.parameters, self._seeds[attempt : attempt + 1], rows)
            if attempt:
                paths.states[:] = path[:, self._restarts, np.arange(RUN_IN.members)]
            path = paths.follow(record, 0, rows, every=rows // RUN_IN.kept)
            states = path[self._places][..., (np.abs(path[:, -1]) < LARGEST_STATE).all(axis=0)]
            if 2 * states.shape[2] < RUN_IN.members:
                break
            size = np.maximum(size, np.mean(states**2, axis=(1, 2)))
            is_long = rows >= RUN_IN.fewest_with_inputs if self._past.inputs else attempt > 0
            if is_long and self._is_steady(states[:, half // 2 : half], states[:, -half // 2 :], size):
                points = states[:, -1] if self._past.has_phase else states[:, half:].reshape(n, -1)
                return points.mean(axis=1), np.atleast_2d(np.cov(points))
        return np.full(n, np.nan), np.zeros((n, n))

    def _is_steady(self, early: Array, late: Array, size: Array) -> bool:
        """Whether the spread is the same early and late: over time, and where the phase is known, at each time too.

        A spread that has died away, against the mean square `size` that a state has had, is steady as well.
        """

        def spreads(states: Array) -> Array:
            overall, at_once = states.var(axis=(1, 2)), states.var(axis=2).mean(axis=1)
            return np.array([overall, at_once if self._past.has_phase else overall])

        before, after = spreads(early), spreads(late)
        is_alike = (before < RUN_IN.steady * after) & (after < RUN_IN.steady * before)
        return bool((is_alike | (after <= RUN_IN.forgotten * size)).all())

    def _grid(self, rows: int) -> TimeGrid:
        """So many rows that end at the start. In each half a measured input takes its own values, to and fro."""
        if rows not in self._grids:
            model, past = self._model, self._past
            time = past.start + past.gap * np.arange(1 - rows, 1)
            columns = {name: np.full(rows, np.nan) for name in (*model.observations, *model.event_columns)}
            for name, values in past.inputs:
                to_and_fro = np.append(np.frombuffer(values), np.frombuffer(values)[::-1])
                columns[name] = np.tile(np.resize(to_and_fro, rows // 2), 2)
            known = np.array([dict(past.known).get(symbol, np.nan) for symbol in model.parameters])
            self._grids[rows] = TimeGrid(model, Record(time, columns, time[0], "the run-in"), known)
        return self._grids[rows]
