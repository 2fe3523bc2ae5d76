"""Members on their way to infinity. Such a member is still finite, and would swamp every moment.

A member has run away once a state is `RUNAWAY` times the upper quartile of that state's size, over
a sample of members drawn by weight. Here `states` has a row for each state, and `weights` has one
entry for each member and need not sum to one.
"""

import math

from bayesid.compiler.cache import compiled, inlined
from bayesid.compiler.calling import scratch
from bayesid.core.arrays import Array
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.likelihood.filters.ensemble import count_beyond

RUNAWAY = 1000.0
SAMPLE = 16


@inlined
def _limit(values: Array, weights: Array) -> float:
    """The largest size that is not a runaway's. Members that have already blown up have no say."""
    total = 0.0
    for member in range(len(weights)):
        total += weights[member] if abs(values[member]) <= LARGEST_STATE else 0.0
    sizes, count, running = scratch(SAMPLE), 0, 0.0
    for member in range(len(weights)):
        size = abs(values[member])
        running += weights[member] if size <= LARGEST_STATE else 0.0
        while count < SAMPLE and running * SAMPLE > (count + 0.5) * total:  # the middle of each stratum
            place = count
            while place and sizes[place - 1] > size:  # insertion sort
                sizes[place] = sizes[place - 1]
                place -= 1
            sizes[place] = size
            count += 1
    quartile = sizes[(3 * count - 1) // 4] if count else 0.0
    return min(RUNAWAY * quartile, LARGEST_STATE) or LARGEST_STATE


@inlined
def all_look_tame(states: Array, members: int) -> bool:
    """Nearly always all is well. With equal weights, a glance at the middle of three members shows it."""
    for state in range(len(states)):
        values = states[state, :members]
        a, b, c = abs(values[0]), abs(values[members // 2]), abs(values[-1])
        if count_beyond(values, min(RUNAWAY * max(min(a, b), min(max(a, b), c)), LARGEST_STATE)):
            return False
    return True


@inlined
def mark_runaways(states: Array, weights: Array) -> bool:
    """Set to NaN each state that has run away or blown up. Returns whether there is any."""
    any_lost = False
    for state in range(len(states)):
        limit = _limit(states[state], weights)
        for member in range(len(weights)):
            if not abs(states[state, member]) <= limit:
                states[state, member], any_lost = math.nan, True
    return any_lost


@compiled
def clear_runaway_weights(states: Array, weights: Array, kept: Array) -> None:
    """Set to zero each runaway's entry in `kept`, and change nothing else."""
    for state in range(len(states)):
        limit = _limit(states[state], weights)
        for member in range(len(weights)):
            if not abs(states[state, member]) <= limit:
                kept[member] = 0.0
