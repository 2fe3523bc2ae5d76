"""Particle weights in compiled code: from their logarithms, and resampling by them.

There are four ways to draw N particles from N weighted ones, each with N wᵢ copies of particle i on average.
Multinomial draws independently. Stratified draws one point from each N-th of the cumulative weight, and systematic
uses the same offset in all of them. Residual keeps ⌊N wᵢ⌋ copies outright and draws the rest multinomially.

`samplers/weights.py` does the like in NumPy, which a compiled loop cannot call.
"""

import math

from bayesid.compiler.elementary import maximum
from bayesid.compiler.functions import compiled, inlined
from bayesid.compiler.lanes import WIDTH, largest, load, spread, store, total, where
from bayesid.compiler.random import fill_words
from bayesid.core.arrays import Array
from bayesid.integrate.noise import Noise, uniform

METHODS = ("systematic", "stratified", "residual", "multinomial")
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)


@inlined
def exponentiate(log_weights: Array, weights: Array, members: int) -> tuple[float, float]:
    """Write weights in proportion to exp(log_weights). Returns log Σ exp, and the effective size.

    A NaN counts as no weight. Both arrays are padded to whole packs, and may be the same.
    """
    for padding in range(members, len(log_weights)):
        log_weights[padding] = -math.inf
    peaks = spread(-math.inf, WIDTH)
    for first in range(0, members, WIDTH):
        peaks = maximum(peaks, load(log_weights, first))
    peak = largest(peaks)
    sums = squares = spread(0.0, WIDTH)
    for first in range(0, members, WIDTH):
        relative = load(log_weights, first) - peak
        weight = where(relative <= 0.0, math.exp(relative), 0.0)
        store(weights, first, weight)
        sums += weight
        squares += weight * weight
    return peak + math.log(total(sums)), total(sums) ** 2 / total(squares)


@inlined
def _accumulate(values: Array) -> float:
    """Replace the values by their cumulative sums, and return the total."""
    running = 0.0
    for index in range(len(values)):
        running += values[index]
        values[index] = running
    return running


@inlined
def _by_strata(weights: Array, noise: Noise, shared_offset: bool, ends: Array) -> None:
    """Stratified resampling, or systematic with `shared_offset`. `ends` gets the cumulative counts of children."""
    count = len(weights)
    fill_words(noise.generator, noise.words, 1 if shared_offset else count + 1)
    total = _accumulate(weights)
    for index in range(count):
        reach = weights[index] / total * count
        whole = int(reach)
        ends[index] = whole + (uniform(noise.words[0 if shared_offset else whole]) < reach - whole)


@inlined
def _add_multinomial(weights: Array, noise: Noise, draws: int, ends: Array) -> None:
    """Add so many multinomial draws to the cumulative counts of children in `ends`.

    Sorted uniforms come one at a time: the least of k on (u, 1) is 1 − (1 − u) U^(1/k).
    """
    fill_words(noise.generator, noise.words, draws + 1)
    total, drawn = _accumulate(weights), 0
    above = uniform(noise.words[0]) ** (1 / draws)
    for index in range(len(weights)):
        while drawn < draws and 1 - above <= weights[index] / total and weights[index] > 0:
            drawn += 1
            above *= uniform(noise.words[drawn]) ** (1 / max(draws - drawn, 1))
        ends[index] += drawn


@compiled
def choose_ancestors(method: int, weights: Array, noise: Noise, ends: Array, ancestors: Array) -> None:
    """Resample: write each new particle's ancestor to `ancestors`, which has one spare place at its end.

    `weights` need not sum to one, and are overwritten.
    """
    count = len(weights)
    if method in (SYSTEMATIC, STRATIFIED):
        _by_strata(weights, noise, method == SYSTEMATIC, ends)
    else:
        total, kept = 0.0, 0
        for index in range(count):
            total += weights[index]
        for index in range(count):
            expected = weights[index] / total * count
            copies = math.floor(expected) if method == RESIDUAL else 0
            kept += copies
            weights[index], ends[index] = expected - copies, kept
        if kept < count:
            _add_multinomial(weights, noise, count - kept, ends)
    # Particle i's children are those from ends[i − 1] up to ends[i]. Spell that out without branches.
    for child in range(count):
        ancestors[child] = 0
    for index in range(count - 1):
        ancestors[ends[index]] = index + 1
    latest = 0
    for child in range(count):
        ancestors[child] = latest = max(latest, ancestors[child])
