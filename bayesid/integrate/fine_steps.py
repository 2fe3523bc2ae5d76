"""The choice of steps for a simulation or a single pass of a filter.

There is no posterior to test them by, so they are fine from the start.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.messages import log
from bayesid.data.record import Record
from bayesid.integrate.choice import choose_stepping
from bayesid.integrate.grid.discretised import TimeGrid
from bayesid.integrate.paths import Paths
from bayesid.integrate.pilot import first_rows
from bayesid.integrate.time_grids import can_halve, is_approximate, time_grids
from bayesid.model.delays import can_keep_history, has_delays, without_delays
from bayesid.model.equations import Model
from bayesid.model.stepping import Stepping
from bayesid.model.switches import is_rough

HALVINGS = 2  # of automatic steps, in place of those that a test of the posterior would ask for


@dataclass(frozen=True)
class FineStepsPolicy:
    """How far a simulation's steps are refined. Differences are shares of each quantity's largest size."""

    # In place of `HALVINGS`, where the weak error falls slowly with the step.
    halvings_of_rough_noise: int = 4
    same_path: float = 1e-4  # two paths that differ by less have converged
    looser_with_noise: int = 30  # times that, since noise would hide so small a difference
    rough_path: float = 0.03  # a given step that is further from automatic ones gets a warning
    blown_up: float = 10.0  # and one that is this far is unstable, and is refused
    least_improvement: float = 1.8  # by a halving, for more Padé states to be worth their cost


FINE_STEPS = FineStepsPolicy()


def fine_stepping(
    model: Model, record: Record, points: Array, markov: bool = False, tested: Stepping | None = None
) -> Stepping:
    """Steps that are fine enough to use untested: the automatic ones, halved a few times.

    They are the study's own, if it gives a step. For `markov`, see `choose_stepping`. Any `tested` steps are those of
    a run on these equations. At a jump under noise they are the ones to halve, since a guess is then far too short.
    """
    if (
        tested
        and tested.automatic
        and model.sources
        and is_rough(model)
        and not (model.is_large or has_delays(model))
    ):
        return replace(tested, halvings=max(tested.halvings, FINE_STEPS.halvings_of_rough_noise))
    if model.is_large:
        stepping = choose_stepping(model, [record], points)
        is_own = not stepping.automatic or (model.code and model.code.takes_step)
        is_kept = is_own or not is_approximate(replace(model, stepping=stepping))
        return stepping if is_kept else replace(stepping, halvings=HALVINGS)
    if markov and can_keep_history(model) and not model.stepping.are_model:
        # A given step suits the history, and need not suit Padé states.
        model = replace(model, stepping=Stepping())
    stepping = choose_stepping(model, [record], points, tested=False, markov=markov)
    has_pade_states = bool(without_delays(replace(model, stepping=stepping)).pade_delays)
    if not stepping.automatic:
        if has_pade_states and not (model.code and model.code.takes_step):
            _test_given_steps(model, stepping, first_rows(record, model), points)
        return stepping
    is_slow = (
        stepping.scheme in ("euler", "rk4")
        or is_rough(model)
        or stepping.stiff
        or model.conditional_events
        or not model.additive_noise
    )
    stepping = replace(
        stepping, halvings=FINE_STEPS.halvings_of_rough_noise if model.sources and is_slow else HALVINGS
    )
    has_no_own_test = has_pade_states or (not model.sources and stepping.scheme not in ("adaptive", "exact"))
    return (
        _until_paths_agree(model, stepping, first_rows(record, model), points)
        if has_no_own_test or model.code
        else stepping
    )


def fine_time_grid(model: Model, record: Record, points: Array) -> TimeGrid:
    """A record's time grid under `fine_stepping`."""
    return time_grids(model, fine_stepping(model, record, points), [record], points)[0]


def _until_paths_agree(model: Model, stepping: Stepping, record: Record, points: Array) -> Stepping:
    """Halve the steps until that no longer moves the model's path without noise.

    Chaos parts any two paths in the end, and then a warning says from when.
    """
    quiet = _without_noise(model)
    halvings, before = stepping.halvings, np.inf
    limit = FINE_STEPS.same_path * (1 if model.deterministic else FINE_STEPS.looser_with_noise)
    coarse = _path(time_grids(quiet, replace(stepping, halvings=halvings - 1), [record], points)[0], points)
    while True:
        (grid,) = time_grids(quiet, replace(stepping, halvings=halvings), [record], points)
        fine = _path(grid, points)
        if (differences := _differences(coarse, fine)).max() <= limit:
            break
        # A delay's hidden states are expensive, and gain little on a jump.
        if not can_halve([grid]) or (
            grid.model.pade_delays and differences.max() > before / FINE_STEPS.least_improvement
        ):
            _warn(record, differences, limit)
            break
        coarse, halvings, before = fine, halvings + 1, differences.max()
    return replace(stepping, halvings=halvings)


def _test_given_steps(model: Model, stepping: Stepping, record: Record, points: Array) -> None:
    """Compare the path under a given step with that under automatic ones, and warn or refuse if they differ.

    A step that suits the equations may be far too long for the states that stand in for a delay.
    """
    quiet = _without_noise(model)
    automatic = fine_stepping(replace(quiet, stepping=Stepping()), record, points)
    given, fine = (
        _path(time_grids(quiet, one, [record], points)[0], points) for one in (stepping, automatic)
    )
    if (differences := _differences(given, fine)).max() > FINE_STEPS.blown_up:
        raise InputError(
            f"model.dt = {stepping.dt:g} is too long for the approximation of a delay, which blows up; "
            "remove model.dt and model.scheme, so that they are chosen, or lower model.dt"
        )
    if differences.max() > FINE_STEPS.rough_path:
        _warn(record, differences, FINE_STEPS.rough_path)


def _without_noise(model: Model) -> Model:
    return replace(model, diffusion=((),) * len(model.states))


def _path(grid: TimeGrid, points: Array) -> Array:
    """The path at the first point: the states, and then what the sensors see of them, at each row."""
    paths, discretised = Paths(grid.model), grid.discretise(grid.record.own_parameters(points[0]))
    paths.start(discretised.parameters, np.zeros(1, np.uint64), 1)
    states = paths.follow(discretised, 0, len(grid.steps))
    seen = [
        part for column in grid.model.observations for part in paths.arguments(column, discretised, 0, states)
    ]
    return np.array([*states[: grid.model.shown], *seen])[..., 0]


@np.errstate(all="ignore")
def _differences(coarse: Array, fine: Array) -> Array:
    """At each row, the largest difference as a share of its quantity's size."""
    return np.nan_to_num(np.abs(fine - coarse) / np.abs(fine).max(axis=1, keepdims=True)).max(axis=0)


def _warn(record: Record, differences: Array, limit: float) -> None:
    """Warn that the path has not converged, with the time from which that shows."""
    since = record.time[(differences > limit).argmax()]
    log.warning(
        "from t = %g on, finer steps still move the path, by %.2g of its size", since, differences.max()
    )
