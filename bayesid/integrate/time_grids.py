"""From a model and a `Stepping` to the time grids of some records, and whether those could be finer.

*Points* are the parameter sets that are to come, or a sample of them: sets × all parameters.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.data.record import Record
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.grid.specialise import specialised_to
from bayesid.integrate.layout import HIGHEST_DEGREE, degree_in_time, layout
from bayesid.integrate.stationary import past_of
from bayesid.model.delays import MOST_STATES, has_delays, pade_order, senses_a_delayed_jump, without_delays
from bayesid.model.equations import Model, Past
from bayesid.model.ramps import with_ramps
from bayesid.model.stencils import StencilModel
from bayesid.model.stepping import TIGHTEST, Stepping


@dataclass(frozen=True)
class HalvingPolicy:
    """The limits at which steps are no longer halved."""

    most_halvings: int = 8  # each may double the cost of a likelihood
    most_steps: int = 5_000_000  # over all records, since each step has a row of a table in memory


HALVING = HalvingPolicy()


def known_values(record: Record, points: Array) -> Array:
    """The parameters as a record sees them, with NaN for each that differs between the points."""
    return record.own_parameters(np.where((points == points[0]).all(axis=0), points[0], np.nan))


def stepped(model: Model, stepping: Stepping, records: Sequence[Record], points: Array) -> Model:
    """The model as it is integrated: specialised to the records, with its stepping set and its delays made states.

    It also knows which parameters vary between the points, since no fixed table of signals may depend on
    those.
    """
    model = specialised_to(model, records)
    varies = np.isnan(sum(known_values(record, points) for record in records))
    varying = frozenset(parameter for parameter, does in zip(model.parameters, varies, strict=True) if does)
    # A plain model's signals are tabulated anew for each parameter set.
    is_plain = not (
        stepping.automatic or model.conditional_events or model.code or model.is_large or has_delays(model)
    )
    has_logs, past = any(one.logged for one in records), None
    if model.stationary:
        past = past_of(replace(model, stepping=stepping), records, known_values(records[0], points))
    return _stepped(model, stepping, frozenset() if is_plain else varying, has_logs, past)


@functools.lru_cache(32)
def _stepped(
    model: Model, stepping: Stepping, varying: frozenset[sympy.Symbol], has_logs: bool, past: Past | None
) -> Model:
    """The cached part of `stepped`. Equal arguments must give one object, since kernels are kept by its identity."""
    model = replace(model, stepping=stepping, varying=varying, has_inputs_between_rows=has_logs, past=past)
    return with_ramps(model) if isinstance(model, StencilModel) else without_delays(model)


def time_grids(model: Model, stepping: Stepping, records: Sequence[Record], points: Array) -> list[TimeGrid]:
    """A time grid for each record. They share one `stepped` model."""
    model = stepped(model, stepping, records, points)
    return [TimeGrid(model, record, known_values(record, points)) for record in records]


def is_approximate(model: Model) -> bool:
    """Whether the steps have a discretisation error, so that finer ones could change anything.

    A user's own stepper with its own step may be a map.
    """
    if model.stepping.are_model:
        return False
    if model.code:
        return model.stepping.automatic or not model.code.takes_step
    if model.stepping.scheme == "exponential":
        return model.is_forced
    if model.stepping.scheme == "exact":
        return bool(model.pade_delays) or any(
            degree_in_time(model, w) > HIGHEST_DEGREE for w in layout(model).signals
        )
    varies = any(entry.has(*model.states, *model.clock) for row in model.diffusion for entry in row)
    return any(model.drift) or varies or bool(model.bounds or model.conditional_events)


def can_halve(grids: Sequence[TimeGrid]) -> bool:
    """Whether finer steps than these would still fit in memory, and could be of use."""
    model = grids[0].model
    halvings, pade_delays = model.stepping.halvings, len(model.pade_delays)
    has_room = not pade_delays or model.shown + pade_delays * pade_order(halvings + 1) <= MOST_STATES
    if senses_a_delayed_jump(model):  # two Padé approximants may agree by chance, with both far off
        return False
    if model.stepping.scheme == "adaptive" and not model.sources and model.stepping.tolerance == TIGHTEST:
        return False  # a halving would change nothing, and so pass for convergence
    return (
        has_room
        and halvings < HALVING.most_halvings
        and 2 * sum(grid.steps.sum() for grid in grids) <= HALVING.most_steps
    )
