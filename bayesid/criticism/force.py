"""The unexplained force: what would have to be added to an equation, as a function of one state at a time.

It is the restoring force surface of Masri and Caughey (1979), without differentiating the record. Each curve is a
sum of bumps along its state, whose heights are one Newton step from zero, with the fitted parameters held.
"""

from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.criticism.candidates import Candidate, plus
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.motion import Equation, Motion
from bayesid.criticism.screening import Screen

BUMPS, POINTS = 10, 80  # in a curve, and at which it is given
MOST_CURVES = 4


class Curve(NamedTuple):
    """The force that the equation of one state lacks, against the values of that or another state."""

    equation: str
    against: str
    values: Array
    force: Array
    sd: Array


def unexplained_forces(fit: LaplaceFit) -> list[Curve]:
    """A curve for each state that an equation depends on, for the first few. Python code has no equation to add to."""
    if fit.study.model.is_indexed:
        return []
    motion = Motion(fit.study, fit)
    pairs = [
        (equation, state)
        for equation in motion.equations
        for state in motion.states
        if equation.size and motion.of(state).std() and _belongs(motion, equation, state)
    ][:MOST_CURVES]
    if not pairs:
        return []
    centres = [
        np.linspace(low, high, BUMPS)
        for low, high in (np.quantile(motion.of(state), [0.01, 0.99]) for _, state in pairs)
    ]
    bumps = [
        _bump(motion, *pair, centre, own[1] - own[0])
        for pair, own in zip(pairs, centres, strict=True)
        for centre in own
    ]
    screen, curves = Screen.of(fit, bumps, fit.likelihood.tested_steps), []
    for number, ((equation, state), own) in enumerate(zip(pairs, centres, strict=True)):
        places = len(fit.position) + BUMPS * number + np.arange(BUMPS)
        covariance, values = (
            np.linalg.inv(screen.precision[np.ix_(places, places)]),
            np.linspace(own[0], own[-1], POINTS),
        )
        shapes = bumps[BUMPS * number].size / (1 + ((values[:, None] - own) / (own[1] - own[0] or 1.0)) ** 2)
        sd = np.sqrt(np.einsum("pi,ij,pj->p", shapes, covariance, shapes))
        curves.append(Curve(equation.state, state, values, shapes @ covariance @ screen.score[places], sd))
    return curves


def _belongs(motion: Motion, equation: Equation, state: str) -> bool:
    """Whether a state is the equation's own or its displacement, or one of two in all."""
    return equation.state in (state, motion.velocities.get(state)) or len(motion.states) == 2


def _bump(motion: Motion, equation: Equation, state: str, centre: float, width: float) -> Candidate:
    name = motion.name("bump")
    edit = plus(f"+ {name} / (1 + (({state} - {centre:.12g}) * {1 / (width or 1.0):.12g})^2)")
    return Candidate.term(name, [(equation.key, edit)], name, equation.size)
