"""Sample paths of a model of many states. It takes memory for members × states, and never for states squared."""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from bayesid.compiler.lanes import aligned_zeros
from bayesid.core.arrays import Array
from bayesid.core.parallel import stopping
from bayesid.core.streams import stream
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.callbacks import as_model_error, call_code
from bayesid.integrate.layout import layout
from bayesid.integrate.paths import Paths
from bayesid.integrate.schemes import SCHEMES
from bayesid.integrate.stencils import steps
from bayesid.integrate.stencils.linear import LinearMotion, step_lengths, step_signals
from bayesid.integrate.stencils.loops import LANES, whole_packs
from bayesid.integrate.stencils.matrices import NO_FACTORS, Factors, Linearisation, midpoint_factors
from bayesid.integrate.stencils.noise import draw_increments, new_increments
from bayesid.integrate.stencils.tiles import Tiling
from bayesid.model.equations import TIME, Model
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import numeric
from bayesid.model.parameters import position_symbols
from bayesid.model.stencils import StencilModel


def new_paths(model: Model) -> Paths:
    """A simulator of one path of any model."""
    return StencilPaths(model) if isinstance(model, StencilModel) else Paths(model)


class Functions:
    """A model's stencils as compiled loops and as NumPy functions."""

    def __init__(self, model: StencilModel) -> None:
        self.drift = Linearisation(model, model.rates, model.size)
        self.starts, self.noises, self.sensors = (
            [one.numeric(one.formulas, model) for one in stencils]
            for stencils in (model.starts, model.noises, model.sensors)
        )
        self.cells = {
            model.columns[column]: (number, cell)
            for number, one in enumerate(model.sensors)
            for cell, column in enumerate(one.targets)
        }
        if model.code:
            arguments = [one.xreplace(model.signals) for one in (TIME, *model.code.arguments.values())]
            followed = position_symbols(model.followed) if model.followed else []
            self.arguments = numeric(arguments, model.parameters, list(model.signals.values()), followed)
        elif model.stepping.scheme != "exponential":
            self.tiling = Tiling(model)


_functions: WeakKeyDictionary[Model, Functions] = WeakKeyDictionary()


def functions_of(model: StencilModel) -> Functions:
    if model not in _functions:
        _functions[model] = Functions(model)
    return _functions[model]


class Motion:
    """Advances any block of an ensemble's members over a row. It holds no members itself.

    An ensemble of more than one has centred noise, so its members are right only together.
    """

    def __init__(self, model: StencilModel, members: int, centred: bool = True) -> None:
        self.model, self.functions = model, functions_of(model)
        self.noise = new_increments(model.sources, members, model.stepping.halvings, centred)
        self._parameters = np.empty(0)
        self._factors: dict[float, Factors | None] = {}
        self._linear: LinearMotion | None = None

    def advance(
        self, states: Array, first: int, record: DiscretisedRecord, row: int, mean: Array | None
    ) -> None:
        """Move a block in place. It begins with the member `first`, and has whole packs unless the model is code.

        An implicit scheme needs the whole ensemble's `mean`.
        """
        if not np.array_equal(self._parameters, record.parameters):
            self._parameters, self._factors, self._linear = record.parameters.copy(), {}, None
        if self.model.code:
            self._in_code(states, first, record, row)
        elif self.model.stepping.scheme == "exponential":
            self._exactly(states, record, row)
        else:
            self.functions.tiling.set_parameters(record.parameters)
            self._in_loops(states, first // LANES, record, row, mean)

    @cached_property
    def _steppers(self) -> list[steps.Stepper]:
        """One for each tile. They share their room, so that it stays in the cache."""
        model, tiling, table = self.model, self.functions.tiling, layout(self.model)
        implicit = steps.LINEAR_MIDPOINT if model.is_affine else steps.MIDPOINT
        kind = {"euler": steps.EULER, "rk4": steps.RK4, "midpoint": implicit}[str(model.stepping.scheme)]
        sizes = [(len(one.own) + len(one.halo), len(one.entries), len(one.groups)) for one in tiling.tiles]
        states, entries, groups = np.max(sizes, axis=0).tolist()
        room, entry_values = aligned_zeros((6, states, LANES)), aligned_zeros((entries, LANES))
        normals = aligned_zeros((groups * tiling.group, LANES))
        return [
            steps.Stepper(
                kind,
                len(table.marks),
                len(table.signals),
                tile.own,
                tile.rates,
                tile.strengths,
                tile.entries,
                self.noise._replace(groups=tile.groups, normals=normals[: len(tile.groups) * tiling.group]),
                entry_values,
                *room[:, : len(tile.own) + len(tile.halo)],
            )
            for tile in tiling.tiles
        ]

    def _in_loops(
        self, states: Array, pack: int, record: DiscretisedRecord, row: int, mean: Array | None
    ) -> None:
        (first, last), tiles = record.first_step[row : row + 2].tolist(), self.functions.tiling.tiles
        if self.model.stepping.scheme != "midpoint":
            for ends in itertools.pairwise(range(first, last + 1) if len(tiles) > 1 else (first, last)):
                halos = [states[tile.halo] for tile in tiles]  # before any tile moves
                for stepper, halo in zip(self._steppers, halos, strict=True):
                    steps.take_steps(stepper, NO_FACTORS, record, row, *ends, states, halo, pack)
            return
        assert mean is not None
        for h, alike in itertools.groupby(step_lengths(self.model, record, row).tolist()):
            if h not in self._factors or not self.model.is_affine:
                signals = step_signals(self.model, record, first)[0]
                jacobian = self.functions.drift.jacobian(mean, record.parameters, signals)
                self._factors = {h: midpoint_factors(jacobian, h)}
            if not (factors := self._factors[h]):
                states[:] = np.nan
                return
            last = first + len(list(alike))
            steps.take_steps(self._steppers[0], factors, record, row, first, last, states, states[:0], pack)
            first = last

    @np.errstate(all="ignore")
    def _exactly(self, states: Array, record: DiscretisedRecord, row: int) -> None:
        self._linear = self._linear or LinearMotion(self.model, self.functions.drift, record.parameters)
        states[:] = self._linear.without_noise(states, record, row)
        if self.model.noises and (gap := step_lengths(self.model, record, row).sum()):
            normals = stream(int(self.noise.seed[0]), "exact noise", row).standard_normal(states.shape)
            states += self._linear.root_over(gap) @ normals

    @np.errstate(all="ignore")
    def _in_code(self, states: Array, first: int, record: DiscretisedRecord, row: int) -> None:
        code = self.model.code
        assert code
        try:
            for step, h in enumerate(step_lengths(self.model, record, row).tolist(), record.first_step[row]):
                signals = step_signals(self.model, record, step)
                force = self._force(states, first, step, record.parameters, signals[0]) / np.sqrt(h)
                if code.takes_step:
                    states[: code.states] = self._call(states, record.parameters, signals[0], h)[
                        : code.states
                    ]
                    states += force * h
                else:

                    def slope(node: int, x: Array, signals: Array = signals, force: Array = force) -> Array:
                        return self._call(x, record.parameters, signals[node]) + force

                    states[:] = SCHEMES[str(self.model.stepping.scheme)].step(states, slope, h)
        except (ArithmeticError, np.linalg.LinAlgError):
            states[:] = np.nan  # the model failed at these parameters, which is a blow-up like any other
        except Exception as error:
            raise as_model_error(error, self.model) from error.__cause__ or error

    def _call(self, states: Array, parameters: Array, signals: Array, *h: float) -> Array:
        """The result of the model's code, with zeros for any unknowns that are followed."""
        code = self.model.code
        assert code
        found = call_code(
            code, states, self.functions.arguments(parameters, signals, states[code.states :]), *h
        )
        return found if len(found) == len(states) else np.vstack([found, 0 * states[code.states :]])

    def _force(self, states: Array, first: int, step: int, parameters: Array, signals: Array) -> Array:
        """G times a step's standard normals."""
        force, normals = np.zeros(states.shape), []
        if self.model.noises:
            for pack in range(first // LANES, whole_packs(first + states.shape[1]) // LANES):
                draw_increments(self.noise, step, pack)
                normals.append(self.noise.normals.copy())
            own = np.hstack(normals)[:, first % LANES :][:, : states.shape[1]]
            for stencil, strength in zip(self.model.noises, self.functions.noises, strict=True):
                force[stencil.targets] += strength(states, parameters, signals)[0] * own[stencil.sources]
        return force


class StencilPaths(Paths):
    """`Paths` for a `StencilModel`. `padded` is `states` with its last pack filled up by copies."""

    model: StencilModel

    def __init__(self, model: StencilModel, members: int = 1, centred: bool = False) -> None:
        self.model, self.members, self.motion = model, members, Motion(model, members, centred)
        self.padded = aligned_zeros((model.size, whole_packs(members)))
        self.states, self.centred = self.padded[:, :members], centred and members > 1

    def start(self, parameters: Array, seeds: Array, rows: int) -> None:
        self.motion.noise.seed[0] = seeds[0]
        model, states = self.model, self.states
        # They are drawn member by member, so that a larger ensemble begins with the same.
        normals = np.zeros(states.shape[::-1]).T
        if model.draws:
            stream(int(seeds[0]), "initial states").standard_normal(out=normals.T)
            normals -= normals.mean(axis=1, keepdims=True) * self.centred
        if followed := model.followed:
            count = len(followed.unknown)
            states[-count:] = followed.positions(followed.draw(normals[-count:].T)).T
        for stencil, of in zip(model.starts, self.motion.functions.starts, strict=True):
            law, values = stencil.meaning, of(states, parameters, ())
            is_drawn = isinstance(law, Law)
            states[stencil.targets] = (
                law.from_normal(values, normals[stencil.targets]) if is_drawn else values[0]
            )

    def advance(self, record: DiscretisedRecord, row: int, share: Callable[..., None] | None = None) -> None:
        """Move all members over the gap before a row. Any `share` does it in place of `Motion.advance`."""
        stopping.check()
        self.padded[:, self.members :] = self.padded[:, :1]
        is_whole = self.model.code or self.model.stepping.scheme == "exponential"
        mean = self.states.mean(axis=1) if self.model.stepping.scheme == "midpoint" else None
        (share or self.motion.advance)(self.states if is_whole else self.padded, 0, record, row, mean)
        self.padded[:, self.members :] = self.padded[:, :1]

    def follow(self, record: DiscretisedRecord, first: int, last: int, every: int = 1) -> Array:
        states = np.empty((self.model.size, (last - first) // every, self.members))
        for row in range(first, first + every * states.shape[1]):
            self.advance(record, row)
            states[:, (row - first) // every] = self.states
        return states

    def arguments(self, column: str, record: DiscretisedRecord, first: int, states: Array) -> list[Array]:
        functions = self.motion.functions
        signals = record.row_signals[first : first + states.shape[1]].T[..., None]
        number, cell = functions.cells[column]
        return [one[0] for one in functions.sensors[number](states, record.parameters, signals, [cell])]

    def sensed(self, record: DiscretisedRecord, row: int) -> Array:
        """The centre and the spread of each column's law: 2 × columns × members."""
        found: Any = np.empty((2, len(self.model.columns), self.members))
        for stencil, of in zip(self.model.sensors, self.motion.functions.sensors, strict=True):
            found[:, stencil.targets] = of(self.states, record.parameters, record.row_signals[row])
        return found
