"""Event location.

A *guard* is a formula at whose zeros an attempt must end, for a switch in the drift or an event.

Within an attempt each jump keeps the side that it began on, so the drift stays smooth. Hermite's cubic
through a guard's values and rates at the two ends then shows its first zero, even if it turns back.
"""

import math
from typing import NamedTuple

from bayesid.compiler.calling import call
from bayesid.compiler.elementary import maximum, minimum
from bayesid.compiler.functions import inlined, subroutine
from bayesid.compiler.lanes import NARROW, Lanes, Pointer, any_lane, spread, where
from bayesid.integrate.adaptive.methods import (
    LAST_DIGITS,
    ROUNDING,
    STAGES,
    Drift,
    both_sides,
    derivative_of,
    evaluate_derivative,
    evaluate_rates,
    unequal_share,
)

NEVER = 2.0  # in place of the share of an attempt at which a guard is met


class GuardPolicy(NamedTuple):
    """When a guard counts as reached, and when a step is too long to tell."""

    unresolved: float = 0.1  # of a guard's peak, by which the trapezoid rule on its rate may miss its change
    shortenings: int = 20  # of a band at most, tenfold each
    unseen: int = 10  # allowed errors, within which a stiff state may lie either side of where it should


GUARD = GuardPolicy()


@subroutine
def choose_sides(drift: Drift, band: Lanes, is_stiff: Lanes) -> Lanes:
    """Decide each switch's side at the point, and evaluate the derivative of stage 0.

    Returns the band that was used.

    A lane is on a switch if it would reach it within the time `band`. Then it goes where it is heading, and
    slides if both sides lead back. Where it slides along one jump, its heading at any other that it is on
    depends on that, and so the two are resolved together.
    """
    n, derivative, sides = drift.n, derivative_of(drift, 0), drift.n + 1
    for switch in range(drift.switches):
        drift.point[sides + switch], drift.sliding[switch] = spread(math.nan, NARROW), spread(0.0, NARROW)
    evaluate_rates(drift, derivative)
    any_on, held = False, spread(0.0, NARROW)
    for guard in range(drift.guards):
        if any_lane(_is_doubtful(drift, guard, band, is_stiff)):
            band = _shortened_band(drift, band, is_stiff)
            break
    for switch in range(drift.switches):
        value, rate = derivative[n + switch], derivative[n + drift.guards + switch]
        side = where(value > 0.0, 1.0, where(value < 0.0, -1.0, math.nan))
        is_on = math.fabs(value) <= band * math.fabs(rate)
        if any_lane(is_on):
            up, down = both_sides(drift, switch, is_on) if switch < drift.jumps else (rate, rate)
            heading = where((up > 0.0) & (down > 0.0), 1.0, where((up < 0.0) & (down < 0.0), -1.0, side))
            slides = is_on & (up <= 0.0) & (down >= 0.0) & (down > up)
            drift.sliding[switch] = where(is_on, 1.0 if switch < drift.jumps else 0.0, 0.0)
            held = where(slides, 1.0, held)
            side = where(slides, (up + down) / (down - up), where(is_on, heading, side))
            any_on = any_on or switch < drift.jumps
        drift.point[sides + switch] = side
    if any_on:
        for jump in range(drift.jumps):
            drift.sliding[jump] *= held
        evaluate_derivative(drift, derivative)
    return band


@inlined
def _is_doubtful(drift: Drift, guard: int, band: Lanes, is_stiff: Lanes) -> Lanes:
    """Whether a guard would be reached within `band`, though it is beyond the tolerance or the lane is stiff."""
    distance = math.fabs(drift.derivatives[drift.n + guard])
    rate = drift.derivatives[drift.n + drift.guards + guard]
    harmless = where(is_stiff, 0.0, drift.tolerance * drift.peaks[drift.n + guard])
    return (distance > harmless) & (distance <= band * math.fabs(rate))


@subroutine
def _shortened_band(drift: Drift, band: Lanes, is_stiff: Lanes) -> Lanes:
    """The band, cut until each guard within it may be taken as met.

    A fast state covers a long way in a short time, and a stiff one may come to rest before it gets there. So the
    distance must be within the tolerance or the rounding, and the rate must last over the band, by Euler's step.
    """
    n, time = drift.n, drift.point[drift.n]
    now, later = derivative_of(drift, STAGES), derivative_of(drift, STAGES + 1)
    rounded = derivative_of(drift, STAGES + 2)
    for switch in range(drift.switches):  # so that no rate changes by a jump
        value = drift.derivatives[n + switch]
        drift.point[n + 1 + switch] = where(value > 0.0, 1.0, where(value < 0.0, -1.0, 0.0))
    call(drift.rates, (drift.point, drift.shared, now))
    for i in range(n):
        drift.point[i] = drift.state[i] * (1.0 + ROUNDING * unequal_share(i))
    call(drift.rates, (drift.point, drift.shared, rounded))
    for _ in range(GUARD.shortenings):
        for i in range(n):
            drift.point[i] = drift.state[i] + band * now[i]
        call(drift.rates, (drift.point, drift.shared, later))
        shorter = band
        for guard in range(drift.guards):
            value, rate = now[n + guard], now[n + drift.guards + guard]
            rounding = math.fabs(rounded[n + guard] - value) + LAST_DIGITS * time * math.fabs(rate)
            is_close = math.fabs(value) <= drift.tolerance * drift.peaks[n + guard] + rounding
            lasts = math.fabs(later[n + drift.guards + guard] - rate) <= 0.5 * math.fabs(rate)
            shorter = where(
                _is_doubtful(drift, guard, band, is_stiff) & ~(is_close & lasts), 0.1 * band, shorter
            )
        if not any_lane(shorter < band):
            break
        band = shorter
    for i in range(n):
        drift.point[i] = drift.state[i]
    for switch in range(drift.switches):
        drift.point[n + 1 + switch] = spread(math.nan, NARROW)
    evaluate_rates(drift, drift.derivatives)  # which also puts back the delayed states
    return band


@inlined
def _as_rising(drift: Drift, guard: int, derivative: Pointer) -> tuple[Lanes, Lanes]:
    """A guard's value and rate, turned so that it is met as it rises through zero. One that cannot be met is NaN."""
    value, rate = derivative[drift.n + guard], derivative[drift.n + drift.guards + guard]
    if guard >= drift.switches:
        return value, rate
    turn = where(drift.sliding[guard] > 0.0, math.nan, -drift.point[drift.n + 1 + guard])
    return turn * value - maximum(turn * drift.derivatives[drift.n + guard], 0.0), turn * rate


@subroutine
def time_to_crossing(drift: Drift) -> Lanes:
    """The time until the nearest guard is crossed, by linear extrapolation from stage 0, or infinity."""
    soonest = spread(math.inf, NARROW)
    for guard in range(drift.guards):
        value, rate = _as_rising(drift, guard, drift.derivatives)
        soonest = where((value <= 0.0) & (rate > 0.0), minimum(soonest, -value / rate), soonest)
    return soonest


@subroutine
def first_crossing(drift: Drift, end: Pointer, h: Lanes, met: Pointer, unseen: Lanes) -> tuple[Lanes, Lanes]:
    """The share of an attempt at which a guard is first crossed, and whether some guard varies too fast to tell.

    The share is `NEVER` if there is no crossing. `end` is the derivative at the attempt's end, and `met` gets
    each guard's own share. A switch that stays within the share `unseen` of its peak is passed over.
    """
    first, unresolved = spread(NEVER, NARROW), spread(0.0, NARROW)
    for guard in range(drift.guards):
        before, leaving = _as_rising(drift, guard, drift.derivatives)
        after, arriving = _as_rising(drift, guard, end)
        leaving, arriving = h * leaving, h * arriving
        if guard < drift.switches:
            is_unseen = maximum(math.fabs(before), math.fabs(after)) < unseen * drift.peaks[drift.n + guard]
            before, after = where(is_unseen, math.nan, before), where(is_unseen, math.nan, after)
        size = maximum(drift.peaks[drift.n + guard], math.fabs(after))
        unresolved = where(
            math.fabs(after - before - 0.5 * (leaving + arriving)) > GUARD.unresolved * size, 1.0, unresolved
        )
        reach = 0.15 * (math.fabs(leaving) + math.fabs(arriving))  # a bound on the cubic beyond its ends
        is_near = (maximum(before, after) + reach > 0.0) & (minimum(before, after) - reach <= 0.0)
        met[guard] = (
            _rising_zero(before, leaving, after, arriving) if any_lane(is_near) else spread(NEVER, NARROW)
        )
        first = minimum(first, met[guard])
    return first, unresolved > 0.0


@inlined
def _rising_zero(before: Lanes, leaving: Lanes, after: Lanes, arriving: Lanes) -> Lanes:
    """The first place in [0, 1] at which Hermite's cubic rises through zero, or `NEVER`.

    The cubic has the value `before` and the derivative `leaving` at 0, and `after` and `arriving` at 1. Its
    turning points cut it into monotone parts, and the first that rises through zero is the bracket.
    """
    square = 3.0 * (after - before) - 2.0 * leaving - arriving
    cube = 2.0 * (before - after) + leaving + arriving
    root = math.sqrt(square * square - 3.0 * cube * leaving)
    wide = -(square + where(square < 0.0, -root, root))
    one, other = _clipped_to_step(wide / (3.0 * cube)), _clipped_to_step(leaving / wide)
    early, late = minimum(one, other), maximum(one, other)  # the turning points
    at_early = where(early < 1.0, before + early * (leaving + early * (square + early * cube)), after)
    at_late = where(late < 1.0, before + late * (leaving + late * (square + late * cube)), after)
    in_first, in_second = (before <= 0.0) & (at_early > 0.0), (at_early <= 0.0) & (at_late > 0.0)
    found = in_first | in_second | ((at_late <= 0.0) & (after > 0.0))
    if not any_lane(found):
        return spread(NEVER, NARROW)
    low = where(in_first, 0.0, where(in_second, early, late))
    high = where(in_first, early, where(in_second, late, 1.0))
    share = 0.5 * (low + high)
    for _ in range(8):  # Newton's method, kept within the bracket
        value = before + share * (leaving + share * (square + share * cube))
        low, high = where(value > 0.0, low, share), where(value > 0.0, share, high)
        share -= value / (leaving + share * (2.0 * square + 3.0 * share * cube))
        share = where(
            share > high, 0.9 * high + 0.1 * low, where(share >= low, share, 0.9 * low + 0.1 * high)
        )
    return where(found, share, NEVER)


@inlined
def _clipped_to_step(share: Lanes) -> Lanes:
    """A share clipped to [0, 1], with 0 for NaN."""
    return where(share > 0.0, minimum(share, 1.0), 0.0)


@subroutine
def would_be_undone(drift: Drift, apply_events: int, guard: int, flags: Pointer) -> Lanes:
    """The lanes where a condition is true and growing, and its event would make it false or turn it back."""
    value, rate, after = drift.n + guard, drift.n + drift.guards + guard, derivative_of(drift, STAGES + 2)
    is_due = (drift.derivatives[value] > 0.0) & (drift.derivatives[rate] > 0.0)
    if not any_lane(is_due):
        return is_due
    for other in range(drift.guards - drift.switches):
        flags[other] = spread(1.0 if other == guard - drift.switches else 0.0, NARROW)
    call(apply_events, (drift.point, drift.shared, flags))
    call(drift.rates, (drift.point, drift.shared, after))
    for i in range(drift.n):
        drift.point[i] = drift.state[i]
    return is_due & ((after[value] <= 0.0) | (after[rate] < 0.0))
