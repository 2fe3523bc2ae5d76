"""Integration schemes, written once for arrays of numbers and of SymPy expressions.

`slope(node, state)` is the drift at one of the scheme's nodes in time, plus the step's noise as a
constant force, G ΔW / h. G is taken at the start of the step, which makes the noise Itô's. With
additive noise RK4 then has weak order two, and order four without noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from bayesid.arrays import Array

Slope = Callable[[int, Array], Array]


def euler(state: Array, slope: Slope, h: Any) -> Array:
    return state + slope(0, state) * h


def rk4(state: Array, slope: Slope, h: Any) -> Array:
    first = slope(0, state)
    second = slope(1, state + first * (h / 2))
    third = slope(1, state + second * (h / 2))
    fourth = slope(2, state + third * h)
    return state + (first + 2 * second + 2 * third + fourth) * (h / 6)


class Scheme(NamedTuple):
    step: Callable[[Array, Slope, Any], Array]
    nodes: tuple[float, ...]  # where in a step the inputs are needed


SCHEMES = {"euler": Scheme(euler, (0.0,)), "rk4": Scheme(rk4, (0.0, 0.5, 1.0))}
