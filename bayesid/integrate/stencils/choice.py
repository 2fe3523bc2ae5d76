"""The scheme and the first step for a model of many states, from pilot paths.

A pilot takes each gap in some steps and again in twice as many, under the same noise. Explicit and implicit steps are
tried in order of their cost, and the first that agree with their own halves are chosen. So RK4 wins unless the
equations are stiff. No step is longer than a pulse that it could pass by.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.record import Record
from bayesid.integrate.pilot import first_rows
from bayesid.integrate.stencils.paths import StencilPaths
from bayesid.integrate.stencils.pulses import shortest_pulse
from bayesid.integrate.time_grids import time_grids
from bayesid.model.stencils import StencilModel
from bayesid.model.stepping import Stepping


@dataclass(frozen=True)
class StencilStepPolicy:
    """How the pilots are run and judged."""

    paths: int = 8  # each at a parameter set of its own
    paths_in_code: int = 3
    failing_share: float = 0.2  # that may fail, since a prior's tail may blow up whatever the step
    # The RMS change of the sensors over a gap by one halving, over what noise alone adds there. It is loose, since
    # the likelihood tests the steps again. Without process noise, errors add up, and it is divided by √rows.
    tolerance: float = 0.2
    implicit_cost: float = 2.0  # of a step, in RK4 steps
    most_steps: int = 2**14  # in a gap
    most_updates: float = 3e8  # steps × states in a pilot path


STENCIL_STEPS = StencilStepPolicy()


def choose_stencil_stepping(model: StencilModel, records: Sequence[Record], points: Array) -> Stepping:
    """The model's `Stepping`, with whatever the study left open decided for the parameter sets in `points`."""
    given, longest = model.stepping, max(records, key=lambda one: len(one.time))
    record, takes_step = first_rows(longest, model), bool(model.code and model.code.takes_step)
    gaps = np.diff(record.time, prepend=record.start)
    gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
    is_a_map = given.are_model or (takes_step and not given.automatic)
    pulse = math.inf if is_a_map else shortest_pulse(model, longest, points)
    if not given.automatic:
        if min(given.longest, gaps.max()) > 2 * pulse:
            raise InputError(
                f"model.dt = {given.dt:g} could pass by a load that lasts only about {pulse:.2g}; remove or lower it"
            )
        return replace(given, scheme="exponential" if model.has_kalman_filter else given.scheme or "euler")
    most = np.clip(STENCIL_STEPS.most_updates / model.size / len(gaps), 1, STENCIL_STEPS.most_steps)
    counts = [2**power for power in range(int(math.log2(most)) + 1) if gap / 2**power <= pulse]
    if not counts:
        raise InputError(
            f"a load lasts only about {pulse:.2g}, and steps that short would be too many for {model.size:,} states; "
            "make it longer and weaker, or let its time depend on no index and no unknown"
        )
    if model.has_kalman_filter or takes_step:  # which need no pilot
        scheme = "exponential" if model.has_kalman_filter else given.scheme or "euler"
        return replace(given, scheme=scheme, dt=gap / counts[0] if pulse < math.inf else None)
    costs = {given.scheme or "rk4": 1.0}
    if not (given.scheme or model.code):
        costs["midpoint"] = STENCIL_STEPS.implicit_cost
    chosen = points[: STENCIL_STEPS.paths_in_code if model.code else STENCIL_STEPS.paths]
    best, fewest = given, math.inf
    for _, scheme, count in sorted(
        (cost * count, name, count) for name, cost in costs.items() for count in counts
    ):
        stepping = replace(given, scheme=scheme, dt=gap / count)
        failures = _failures(model, stepping, record, chosen, points, min(fewest, len(chosen) // 2 + 1))
        if failures <= STENCIL_STEPS.failing_share * len(chosen):
            return stepping
        if (
            failures < fewest or fewest > len(chosen) // 2
        ):  # of steps that nothing could tell apart, the finest
            best, fewest = stepping, failures
    return best


@np.errstate(all="ignore")
def _failures(
    model: StencilModel, stepping: Stepping, record: Record, chosen: Array, points: Array, enough: float
) -> int:
    """How many of the `chosen` sets have a pilot that blows up or disagrees. It stops counting at `enough`."""
    grids = [time_grids(model, replace(stepping, halvings=n), [record], points)[0] for n in (0, 1)]
    coarse, fine = (StencilPaths(grid.model, 2) for grid in grids)  # type: ignore[arg-type]
    rows, failures = len(record.time), 0
    allowed = STENCIL_STEPS.tolerance**2 * (rows if model.sources else 1)
    for number, point in enumerate(chosen):
        laid_out = [grid.discretise(record.own_parameters(point)) for grid in grids]
        for paths in (coarse, fine):
            paths.start(laid_out[0].parameters, np.array([number], np.uint64), rows)
        error = 0.0
        for row in range(rows):
            fine.states[:] = coarse.states[:] = coarse.states[:, :1]
            coarse.advance(laid_out[0], row)
            fine.advance(laid_out[1], row)
            rough, (centres, spreads) = coarse.sensed(laid_out[0], row)[0], fine.sensed(laid_out[1], row)
            noise = spreads[:, 0] ** 2 + np.mean(np.diff(centres) ** 2) / 2
            error += float(np.mean((rough - centres)[:, 0] ** 2 / noise))
            if not (error <= allowed and np.isfinite(coarse.states).all()):
                failures += 1
                break
        if failures >= enough:
            break
    return failures
