"""Stencils as compiled loops. A loop reads which states to use from a table, so one serves any number of cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from bayesid.compiler.calling import call, offset
from bayesid.compiler.functions import c_function, inlined
from bayesid.compiler.linking import define
from bayesid.compiler.program import Level, Program
from bayesid.compiler.values import FLOAT, INT
from bayesid.core.arrays import Array
from bayesid.integrate.kernels.translation import block, function, read, write
from bayesid.model.notation.laws import Law
from bayesid.model.notation.printing import numeric
from bayesid.model.stencils import Stencil, StencilModel

LANES = 16  # members in a pack

_SIGNATURE = "def kernel(states, stride, parameters, signals, table, coefficients, cells, out):"
_TYPES = FLOAT.pointer, INT, FLOAT.pointer, FLOAT.pointer, INT.pointer, FLOAT.pointer, INT, FLOAT.pointer


def whole_packs(members: int) -> int:
    """The number of members, rounded up to whole packs."""
    return -(-members // LANES) * LANES


class Loops(NamedTuple):
    """Some loops as compiled code sees them."""

    calls: (
        Array  # for each: its kernel's address, its number of cells, and where its part of each table begins
    )
    table: Array  # for each cell: the row to write, and then the states to read
    coefficients: Array  # for each cell: what depends on its indices and the parameters alone


@inlined
def run_loop(loops: Loops, number: int, states: Array, parameters: Array, signals: Any, out: Array) -> None:
    """Evaluate one loop for all columns of `states`, which are whole packs. `out` has as many columns."""
    own = loops.calls[number]
    tables = offset(loops.table, own[2]), offset(loops.coefficients, own[3])
    call(own[0], (states, states.shape[1], parameters, signals, *tables, own[1], out))


@inlined
def run_loops(loops: Loops, states: Array, parameters: Array, signals: Any, out: Array) -> None:
    for number in range(len(loops.calls)):
        run_loop(loops, number, states, parameters, signals, out)


class CompiledStencils:
    """Stencils with their kernels. `targets` has the row of the output for each one's cells.

    A law gives two rows, its centre and its spread. `runs` divide each stencil's cells among several loops, and
    give the number in each.
    """

    def __init__(
        self,
        model: StencilModel,
        stencils: Sequence[Stencil],
        targets: Sequence[Array],
        runs: Sequence[Array],
    ) -> None:
        calls, tables, self._tabulated = [np.empty((0, 4), np.int64)], [np.empty(0, np.int64)], []
        first = np.zeros(2, np.int64)
        for stencil, rows, counts in zip(stencils, targets, runs, strict=True):
            source, coefficients = _kernel_source(model, stencil)
            address, cells = c_function(define(source), _TYPES), len(rows)
            widths = np.array([1 + len(stencil.reads), len(coefficients)])
            firsts = first + (np.cumsum(counts) - counts)[:, None] * widths
            calls.append(np.column_stack([np.full(len(counts), address), counts, firsts]))
            tables.append(np.column_stack([rows, *stencil.reads.values()]).ravel())
            if coefficients:
                self._tabulated.append(
                    (numeric(coefficients, list(stencil.places), model.parameters), stencil)
                )
            first = first + cells * widths
        self._loops = Loops(np.concatenate(calls), np.concatenate(tables), np.zeros(first[1]))

    def only(self, chosen: Array | slice) -> Loops:
        """Some of the loops, which are numbered stencil by stencil."""
        return self._loops._replace(calls=self._loops.calls[chosen].copy())

    def set_parameters(self, parameters: Array) -> None:
        """Work out the coefficients, which must be done before the loops run with these parameters."""
        parts = (
            np.column_stack(of([*one.places.values()], parameters)).ravel() for of, one in self._tabulated
        )
        self._loops.coefficients[:] = np.concatenate([[], *parts])


def _kernel_source(model: StencilModel, stencil: Stencil) -> tuple[str, list[sympy.Expr]]:
    """The source of a stencil's loop, and the formulas of the coefficients that it reads."""
    law = stencil.meaning
    formulas = law.family.centre_and_spread(*law.arguments) if isinstance(law, Law) else [law]
    coefficients = []
    for formula in formulas:
        for part in (walk := sympy.preorder_traversal(formula)):
            if not part.has(*stencil.reads, *model.clock):
                coefficients += [part] * (part.has(*stencil.places) and part not in coefficients)
                walk.skip()
    program = Program()
    parameters = program.declare("p", len(model.parameters), Level.CALL)
    signals = program.declare("w", len(model.signals), Level.CALL)
    tabulated = program.declare("q", len(coefficients), Level.STEP)
    states = program.declare("x", len(stencil.reads), Level.MEMBER)
    originals = *model.parameters, *model.signals, *coefficients, *stencil.reads
    names = dict(zip(originals, (*parameters, *signals, *tabulated, *states), strict=True))
    results = [program.compute(formula.xreplace(names)) for formula in formulas]
    rows = [f"row{place} = table[cell * {1 + len(states)} + {place}]" for place in range(1 + len(states))]
    pack = block(
        f"for first in range(0, stride, {LANES}):",
        [
            f"{x} = load_some(states, row{place} * stride + first, {LANES})"
            for place, x in enumerate(states, 1)
        ],
        program.source(Level.MEMBER),
        write(results, f"store(out, (row0 + {{}}) * stride + first, spread({{}}, {LANES}))"),
    )
    own = read(tabulated, f"coefficients[cell * {len(tabulated)} + {{}}]")
    source = function(
        _SIGNATURE,
        read(parameters, "parameters[{}]"),
        read(signals, "signals[{}]"),
        program.source(Level.CALL),
        block("for cell in range(cells):", rows, own, program.source(Level.STEP), pack),
    )
    return source, coefficients
