"""Four ways to draw N particles from N weighted ones, each with N wᵢ copies of particle i on average.

Multinomial draws independently. Stratified draws one point from each N-th of the cumulative
weight, and systematic uses the same offset in all of them. Residual keeps ⌊N wᵢ⌋ copies outright
and draws the rest multinomially.
"""

import math

from bayesid.compiler.cache import compiled, inlined
from bayesid.compiler.random import fill_words
from bayesid.core.arrays import Array
from bayesid.integrate.noise import Noise, uniform

METHODS = ("systematic", "stratified", "residual", "multinomial")
SYSTEMATIC, STRATIFIED, RESIDUAL, MULTINOMIAL = range(4)


@inlined
def _accumulate(values: Array) -> float:
    running = 0.0
    for index in range(len(values)):
        running += values[index]
        values[index] = running
    return running


@inlined
def _by_strata(weights: Array, noise: Noise, shared_offset: bool, ends: Array) -> None:
    count = len(weights)
    fill_words(noise.generator, noise.words, 1 if shared_offset else count + 1)
    total = _accumulate(weights)
    for index in range(count):
        reach = weights[index] / total * count
        whole = int(reach)
        ends[index] = whole + (uniform(noise.words[0 if shared_offset else whole]) < reach - whole)


@inlined
def _add_multinomial(weights: Array, noise: Noise, draws: int, ends: Array) -> None:
    """Sorted uniforms come one at a time: the least of k on (u, 1) is 1 − (1 − u) U^(1/k)."""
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
    """`weights` need not sum to one, and are overwritten. `ancestors` has one spare place at its end."""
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
