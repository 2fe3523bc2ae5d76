"""One compiled function that takes a pack of parameter sets after another through all of a study's records."""

import functools
import hashlib
import math
from typing import Any

from numba import types

from bayesid.compiler.cache import compiled_callback, inlined
from bayesid.compiler.calling import offset, scratch_lanes
from bayesid.compiler.lanes import NARROW, WIDTH, Pointer, load_some, spread, store, where
from bayesid.compiler.linking import define
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.failures import BLEW_UP, IMPOSSIBLE, INVALID_LAW, cause_of
from bayesid.integrate.kernels.pointwise import memory
from bayesid.integrate.layout import is_written_out, layout
from bayesid.likelihood.lane_filters import LANE_FILTERS
from bayesid.model.equations import Model

_DOUBLES, _INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)
_SIGNATURE = types.void(*[_DOUBLES] * 3, types.intp, types.intp, *[_INTEGERS] * 3, *[_DOUBLES] * 4)

_kernels: dict[str, Any] = {}


def lane_width(model: Model, kind: str) -> int:
    """Enough lanes to hide a multiply-add's latency. A covariance has more to do meanwhile than a path has."""
    if not is_written_out(model):
        return NARROW
    return WIDTH if kind == "trajectory" else WIDTH // 2 if len(model.states) <= 2 else WIDTH // 4


@functools.lru_cache(8)
def lane_kernel(model: Model, kind: str) -> Any:
    """`sets`, `initial` and `out` are quantities × records × `stride`. `out` gets log-likelihoods, then causes."""
    sources = [source(model) for source in LANE_FILTERS[kind].sources]
    sizes = (
        len(model.parameters),
        len(model.states),
        model.sources,
        len(model.observations),
        len(model.signals),
    )
    name = f"{kind}_{hashlib.sha256(repr((sources, sizes, layout(model).width)).encode()).hexdigest()[:32]}"
    if name not in _kernels:
        parts = LANE_FILTERS[kind].build(model, lane_width(model, kind), *map(inlined, map(define, sources)))
        for part in parts:
            part.__qualname__ = f"{name}_{part.__name__}"
        kernel = _row_loop(model, kind, *map(inlined, parts))
        kernel.__qualname__ = name
        _kernels[name] = compiled_callback(kernel, _SIGNATURE)
    return _kernels[name]


def _row_loop(model: Model, kind: str, forecast: Any, analyse: Any) -> Any:
    n, width, parameter_count = len(model.states), lane_width(model, kind), len(model.parameters)
    belief_size, bad_row = (n, IMPOSSIBLE) if kind == "trajectory" else (n + n * n, INVALID_LAW)
    columns, signals = len(model.observations), len(model.signals)
    per_step, room = layout(model).width, parameter_count + memory(model)

    def kernel(
        sets: Pointer,
        initial: Pointer,
        out: Pointer,
        records: int,
        stride: int,
        first_row: Pointer,
        last_row: Pointer,
        first_step: Pointer,
        step_size: Pointer,
        step_signals: Pointer,
        row_signals: Pointer,
        measured: Pointer,
    ) -> None:
        parameters, belief = scratch_lanes(room, width), scratch_lanes(belief_size, width)
        for first in range(0, records * stride, width):
            for index in range(parameter_count):
                parameters[index] = load_some(sets, index * records * stride + first, width)
            for index in range(parameter_count, room):
                parameters[index] = spread(0.0, width)
            for index in range(belief_size):
                belief[index] = load_some(initial, index * records * stride + first, width)
            total = cause = spread(0.0, width)
            for row in range(first_row[first // stride], last_row[first // stride]):
                step, steps = first_step[row], first_step[row + 1] - first_step[row]
                forecast(belief, parameters, offset(step_signals, step * per_step), steps, step_size[row])
                size = math.fabs(belief[0])
                for i in range(1, n):
                    size += math.fabs(belief[i])
                for i in range(n, belief_size, n + 1):
                    size += math.fabs(belief[i]) * (1 / LARGEST_STATE)
                total += analyse(
                    belief, parameters, offset(row_signals, row * signals), offset(measured, row * columns)
                )
                failure = where(
                    size < LARGEST_STATE,
                    where(math.fabs(total) < math.inf, 0.0, bad_row),
                    cause_of(belief[0], BLEW_UP),
                )
                cause = where(cause > 0.0, cause, failure)
            store(out, first, where(cause > 0.0, -math.inf, total))
            store(out, records * stride + first, cause)

    return kernel
