"""The adaptive integrator's main loop: one step of the time grid, by as many attempts as each lane's error asks for.

It is compiled for a model's sizes, and calls the model's two functions by address: `rates`, and `apply_events`, which
carries out events and keeps to the bounds. No lane's path depends on another's.

An attempt that passes a guard is taken again, to end just beyond it. A lane that cannot go on gets states so
large that they count as lost, and whose value says why.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesid.compiler.calling import call, offset
from bayesid.compiler.elementary import maximum, minimum
from bayesid.compiler.functions import inlined, subroutine
from bayesid.compiler.lanes import NARROW, Lanes, Pointer, any_lane, convert, spread, where
from bayesid.integrate.adaptive import history, methods
from bayesid.integrate.adaptive.guards import (
    GUARD,
    NEVER,
    choose_sides,
    first_crossing,
    time_to_crossing,
    would_be_undone,
)
from bayesid.integrate.adaptive.history import (
    CLOCK,
    History,
    add_piece,
    begin_step,
    extrapolation_error,
    open_windows,
    set_delayed_states,
    source_of,
)
from bayesid.integrate.adaptive.methods import (
    ERROR_SCALE,
    STAGES,
    Drift,
    explicit,
    implicit,
    measure_uncertainty,
    scale_of,
)

LARGEST_STATE = 1e100  # beyond this a state has blown up, though its square is still finite
# What every state of a lane becomes when it is given up, for each of the causes in `failures.py`.
STALLED_STATE, CHATTERING_STATE, FORGETTING_STATE = 1e201, 1e202, 1e203
PEAKS = 2  # the index at which the peaks begin in the memory


class StepControlPolicy(NamedTuple):
    """How the next attempt's length follows from the last one's error."""

    safety: float = 0.85  # aims below the tolerance, since a rejected attempt is wasted
    most_growth: float = 4.0  # the error estimate says little of a much longer attempt
    hopeless_error: float = 5e3  # tolerances, beyond which the estimate is not believed
    hopeless_factor: float = 0.1  # for the next length then, or after an error that is NaN
    shortest: float = 1e-14  # of the time within the step; such an attempt is taken whatever its error
    # The relative error that fixed steps allow where a lag is shorter than they are.
    fixed_extrapolation_tolerance: float = 0.1


class StiffnessPolicy(NamedTuple):
    """When a lane changes between the explicit and the implicit method."""

    patience: int = 5  # attempts that look stiff, or do not, before a lane changes its method
    # The (h λ)² above which an attempt looks stiff. The two differ, so that a lane keeps to its method.
    if_explicit: float = 2.0
    if_implicit: float = 1.0


class FailurePolicy(NamedTuple):
    """When a lane is given up, so that one parameter set cannot hold up the others for ever."""

    most_attempts: int = 30_000  # in one step of the grid
    chatter: float = 1e-6  # of the step: an event that happens twice within this time chatters
    most_crossings: int = 50  # of any guards, within that time


STEP_CONTROL, STIFFNESS, FAILURE = StepControlPolicy(), StiffnessPolicy(), FailurePolicy()


def memory_size(n: int, guards: int, delays: int) -> int:
    """The values that a lane carries from step to step.

    They are its next attempt's length, how stiff it has looked, the peaks, and the history's.
    """
    return PEAKS + n + guards + history.memory_size(delays)


def workspace_size(n: int, guards: int, delays: int) -> int:
    """The lanes of workspace that `integrate` needs.

    It begins with each delay's workspace, and then each event's condition as it was just before the step.
    """
    return delays * history.WORKSPACE + 4 * guards + methods.workspace_size(n, guards)


def specialised(*sizes: int) -> Any:
    """`integrate` without its last argument, which is these `sizes`.

    Its loops then unroll, and what the model has no use for is left out. An edit that keeps the sizes keeps the code.
    """

    def sized(*arguments: Any) -> float:
        return integrate(*arguments, sizes)

    return inlined(sized)


@inlined
def integrate(
    state: Pointer,
    values: Pointer,
    kept: Pointer,
    work: Pointer,
    rates: int,
    apply_events: int,
    span: float,
    tolerance: float,
    starts_stiff: float,
    buffer: float,
    sizes: tuple[int, ...],
) -> float:
    """Advance `state` in place over the time `span`.

    Returns the attempts made, with an implicit one as several.

        values          what the model's two functions read beside the state; constant, but for delayed rates
        kept, work      see `memory_size` and `workspace_size`; `kept` begins as zeros
        starts_stiff    1 if a lane's first attempts are implicit
        buffer          the address of the history's buffer
        sizes           the four counts of `Drift`; the delays; the method; and `catches_up`, for which see
                        `_apply_triggered_events`. The method is an index of `METHODS`, and any but 0 takes fixed
                        steps, which only guards and delays cut
    """
    n, jumps, switches, guards, delays, method, catches_up = sizes
    past = History(delays, work, offset(kept, PEAKS + n + guards), int(buffer))
    work = offset(work, delays * history.WORKSPACE)
    met, flags, happened = offset(work, guards), offset(work, 2 * guards), offset(work, 3 * guards)
    drift = _drift(
        state, values, kept, offset(work, 4 * guards), rates, n, jumps, switches, guards, tolerance, past
    )
    zero, end, effort = spread(0.0, NARROW), offset(drift.end, n), 0.0
    h = where(kept[0] > 0.0, kept[0], span)
    stiffness = where(kept[0] > 0.0, kept[1], 2 * STIFFNESS.patience * starts_stiff)
    # `aim` is the time to a guard that the last attempt overshot. `misses` grows fourfold with each attempt
    # that fails to end on the guard, and widens the slack.
    time, aim, misses, failure = zero, zero + math.inf, zero + 1.0, zero
    crossings = crossings_began = zero
    for i in range(n):
        drift.uncertainty[i], drift.uncertainty[n + i], drift.origin[i] = zero, zero, state[i]
    for event in range(guards - switches):
        happened[event] = zero - math.inf
    longest = zero + math.inf
    is_smooth = not (guards or delays)  # then an attempt's last stage is the next one's first
    if delays:
        begin_step(past, offset(state, n - delays), span)
        longest = _update_delayed_states(drift, time, span)
    if guards > switches:
        _apply_triggered_events(drift, apply_events, work, met, flags, time, span, catches_up)
    for attempt in range(FAILURE.most_attempts):
        failure = where((time < span) & (longest < 0.0), FORGETTING_STATE, failure)
        active = (time < span) & (failure == 0.0) & (_load_point(drift, time) < LARGEST_STATE)
        if not any_lane(active):
            break

        # Choose the sides of the switches, and the length of the attempt.
        is_stiff = stiffness > STIFFNESS.patience
        band = 0.1 * tolerance * minimum(h, span)
        if attempt == 0 or not is_smooth:
            band = choose_sides(drift, band, is_stiff)
        slack = (0.01 * band + 4e-16 * time) * misses  # how far beyond a guard an attempt may end
        if attempt % 4 == 2 and not method:  # it changes slowly, and a step of few attempts has no need of it
            measure_uncertainty(drift, minimum(h, span))
        for guard in range(guards):
            value = drift.derivatives[n + guard]
            drift.peaks[n + guard] = where(
                active, maximum(drift.peaks[n + guard], math.fabs(value)), drift.peaks[n + guard]
            )
            if guard >= switches:  # rounding must not undo what happened as the last step ended
                is_same = (
                    (time == 0.0)
                    & (work[guard - switches] > 0.0)
                    & (value > -band * math.fabs(drift.derivatives[n + guards + guard]))
                )
                drift.derivatives[n + guard] = where(is_same, maximum(value, 1e-300), value)
        if any_lane(misses > 1.0):
            aim = where((misses > 1.0) & (misses < 1e3) & (aim == math.inf), time_to_crossing(drift), aim)
        free = minimum(minimum(h, longest), span - time)
        is_aimed = aim + 0.5 * slack < free if guards else zero > 0.0
        length = where(active, where(is_aimed, aim + 0.5 * slack, free), span)

        # Make the attempt, and accept it if its error is small and it ends at or before the first guard.
        error, h_lambda_squared = zero, zero
        if any_lane(active & ~is_stiff):
            error, h_lambda_squared = explicit(drift, method, time, length, ~is_stiff)
            effort += 1.0
        if any_lane(active & is_stiff):
            stiff_error, stiff_h_lambda_squared = implicit(drift, time, length, is_stiff)
            error = where(is_stiff, stiff_error, error)
            h_lambda_squared = where(is_stiff, stiff_h_lambda_squared, h_lambda_squared)
            effort += 1.5 + 0.25 * n
        error *= 1 / tolerance
        unseen = where(is_stiff & ~is_aimed, GUARD.unseen * ERROR_SCALE.smallest_share * tolerance, 0.0)
        share, is_unresolved = first_crossing(drift, end, length, met, unseen)
        if not method:
            error = where(is_unresolved & (length > 1e-3 * span), maximum(error, 8.0), error)
        is_good = error <= 1.0
        if delays:
            is_good &= _extrapolation_is_accurate(
                drift,
                time,
                where(active, length, 0.0),
                STEP_CONTROL.fixed_extrapolation_tolerance if method else tolerance,
            )
        is_good |= length <= _shortest(time, span)
        overshoots = (1.0 - share) * length > slack if guards else zero > 0.0
        taken = active & is_good & ~overshoots
        crosses = taken & (share < NEVER)

        # Move the lanes whose attempt was accepted, and carry out their events.
        for delay in range(delays):
            i = source_of(past, delay)
            ends = state[i], drift.derivatives[i], drift.end[i], end[i]
            add_piece(past, delay, taken, time, length, ends, tolerance * scale_of(drift, i, drift.end[i]))
        for i in range(n):
            state[i] = where(taken, drift.end[i], state[i])
            if is_smooth:
                drift.derivatives[i] = where(taken, end[i], drift.derivatives[i])
        time = where(taken, where(length < span - time, time + length, span), time)
        if any_lane(crosses):
            is_crowded = time - crossings_began < FAILURE.chatter * span
            crossings = where(crosses, where(is_crowded, crossings + 1.0, 0.0), crossings)
            crossings_began = where(crosses & ~is_crowded, time, crossings_began)
            failure = where(crossings > FAILURE.most_crossings, STALLED_STATE, failure)
            for event in range(guards - switches):
                fires = crosses & (met[switches + event] < NEVER)
                failure = where(
                    fires & (time - happened[event] < FAILURE.chatter * span), CHATTERING_STATE, failure
                )
                flags[event], happened[event] = where(fires, 1.0, 0.0), where(fires, time, happened[event])
            _apply_events(drift, apply_events, flags, time, crosses)
        if delays and any_lane(time < span):
            longest = _update_delayed_states(drift, time, span)
            for event in range(guards - switches):  # a delayed state may have jumped past a condition
                met[event] = where(taken & ~crosses & (time < span), end[n + switches + event], 1.0)
            if guards > switches:
                _apply_triggered_events(drift, apply_events, met, met, flags, time, span, 0)

        # Choose the next attempt's length and method.
        # A corner spoils the error of the attempt that passes it, and says nothing of the next.
        aim = where(overshoots & (is_good | (share < 0.9)), share * length, math.inf)
        misses = where(crosses, 1.0, where(is_aimed | overshoots, minimum(4.0 * misses, 1e6), 1.0))
        factor = _step_factor(error)
        following = where(is_good & (length < h), maximum(h, length * factor), length * factor)
        # Otherwise the band would change before the aimed attempt.
        following = where(is_good & overshoots, h, following)
        following = where(aim < math.inf, maximum(following, 1.001 * aim + slack), following)
        if not method:
            h = where(active, minimum(maximum(following, _shortest(time, span)), 16.0 * span), h)
            looks_stiff = where(
                is_stiff,
                h_lambda_squared > STIFFNESS.if_implicit,
                (h_lambda_squared > STIFFNESS.if_explicit) & (length * (2 + 0.25 * n) < span),
            )
            stiffness = where(taken & ~is_aimed, _stiffness_count(stiffness, looks_stiff), stiffness)
    else:
        failure = where(
            (time < span) & (failure == 0.0) & (_load_point(drift, time) < LARGEST_STATE),
            STALLED_STATE,
            failure,
        )
    for i in range(n):
        state[i] = where(failure > 0.0, failure, state[i])
    kept[0], kept[1] = zero if method else h, stiffness
    if delays:
        past.kept[CLOCK] += span
    return effort


@inlined
def _shortest(time: Lanes, span: float) -> Lanes:
    """The least length of an attempt, which is less near the start of a step.

    The fastest transients follow a state reset as a step begins, and there the time has digits to spare.
    """
    return STEP_CONTROL.shortest * (time + 1e-6 * span)


@inlined
def _extrapolation_is_accurate(drift: Drift, time: Lanes, h: Lanes, tolerance: float) -> Lanes:
    """Whether the attempt was no longer than each lag, or else had a good enough extrapolation."""
    is_good = h >= 0.0
    for delay in range(drift.history.delays):
        i = source_of(drift.history, delay)
        allowed = tolerance * scale_of(drift, i, drift.end[i])
        is_good &= extrapolation_error(drift.history, delay, time + h, h, drift.end[i], allowed) <= 1.0
    return is_good


@subroutine
def _update_delayed_states(drift: Drift, time: Lanes, span: float) -> Lanes:
    """Bring the delayed states up to date, with any jump that is due. Returns how long the next attempt may be.

    At the end of a step they stay as they are, since a row comes before an event at its time.
    """
    longest = open_windows(drift.history, time, span)
    is_due = (_load_point(drift, time) < LARGEST_STATE) & (time < span)
    set_delayed_states(drift.history, drift.point, drift.n, drift.shared)
    for i in range(drift.n - drift.history.delays, drift.n):
        drift.state[i] = where(is_due, drift.point[i], drift.state[i])
    return longest


@inlined
def _drift(
    state: Pointer,
    values: Pointer,
    kept: Pointer,
    point: Pointer,
    rates: int,
    n: int,
    jumps: int,
    switches: int,
    guards: int,
    tolerance: float,
    past: History,
) -> Drift:
    """Lay a `Drift` out over the workspace that begins at `point`."""
    sliding = offset(point, n + 1 + guards)
    derivatives = offset(sliding, guards)
    increments = offset(derivatives, (STAGES + 3) * (n + 2 * guards))
    matrix = offset(increments, STAGES * n)
    peaks, end = offset(kept, PEAKS), offset(matrix, n * n)
    return Drift(
        rates,
        values,
        n,
        jumps,
        switches,
        guards,
        tolerance,
        state,
        peaks,
        point,
        sliding,
        derivatives,
        increments,
        matrix,
        end,
        offset(end, 2 * (n + guards)),
        offset(end, 4 * n + 2 * guards),
        past,
    )


@inlined
def _load_point(drift: Drift, time: Lanes) -> Lanes:
    """Put the point at the state, and raise the peaks. Returns the state's 1-norm."""
    size = spread(0.0, NARROW)
    for i in range(drift.n):
        drift.point[i] = drift.state[i]
        drift.peaks[i] = maximum(drift.peaks[i], math.fabs(drift.state[i]))
        size += math.fabs(drift.state[i])
    drift.point[drift.n] = time
    return size


@inlined
def _step_factor(error: Lanes) -> Lanes:
    """The step-size controller: the next attempt's length over this one's, for an error in units of the tolerance.

    It shrinks by the error's fourth root. It grows by the 3/16th power, as a fourth root would overshoot.
    """
    root = math.sqrt(math.sqrt(convert(error, np.float32)))  # whose roots take half the time
    half = math.sqrt(root)
    divisor = where(error < 1.0, half * math.sqrt(half), root)
    factor = convert(STEP_CONTROL.safety / divisor, np.float64)
    factor = minimum(factor, STEP_CONTROL.most_growth)
    return where(error < STEP_CONTROL.hopeless_error, factor, STEP_CONTROL.hopeless_factor)


@inlined
def _stiffness_count(stiffness: Lanes, looks_stiff: Lanes) -> Lanes:
    """The stiffness counter after one more attempt.

    A lane is implicit while it is above `STIFFNESS.patience`.

    It jumps to the end of its range as it passes that, so that a lane does not change to and fro.
    """
    after = stiffness + where(looks_stiff, 1.0, -1.0)
    after = where(
        stiffness > STIFFNESS.patience,
        where(after > STIFFNESS.patience, after, 0.0),
        where(after > STIFFNESS.patience, 2.0 * STIFFNESS.patience, after),
    )
    return minimum(maximum(after, 0.0), 2.0 * STIFFNESS.patience)


@subroutine
def _apply_events(drift: Drift, apply_events: int, flags: Pointer, time: Lanes, chosen: Lanes) -> None:
    """Carry out the flagged events and enforce the bounds, in the chosen lanes."""
    for i in range(drift.n):
        drift.point[i] = drift.state[i]
    drift.point[drift.n] = time
    call(apply_events, (drift.point, drift.shared, flags))
    for i in range(drift.n):
        drift.state[i] = where(chosen, drift.point[i], drift.state[i])


@subroutine
def _apply_triggered_events(
    drift: Drift,
    apply_events: int,
    before: Pointer,
    due: Pointer,
    flags: Pointer,
    time: Lanes,
    span: float,
    catches_up: int,
) -> None:
    """Carry out the events whose conditions became true in no time at all, as by a state reset when a step began.

    `before` has the conditions' earlier values. A filter's analysis may also have moved a state past a
    condition, as a ball through its floor. With `catches_up`, an event therefore also happens wherever it
    would undo its own condition.
    """
    zero, events = spread(0.0, NARROW), drift.guards - drift.switches
    is_sound = (_load_point(drift, time) < LARGEST_STATE) & (time < span)
    choose_sides(drift, zero + drift.tolerance * span, zero > 0.0)
    for event in range(events):
        fires = (before[event] <= 0.0) & (drift.derivatives[drift.n + drift.switches + event] > 0.0)
        if catches_up:
            fires |= would_be_undone(drift, apply_events, drift.switches + event, flags)
        due[event] = where(fires, 1.0, 0.0)
    _apply_events(drift, apply_events, due, time, is_sound)
