"""The schemes with fixed stages, written once for arrays of numbers and of SymPy expressions.

`derivative(node, state)` is the drift at one of the scheme's nodes in time. Euler's scheme and RK4 add the
step's noise to it as a constant force, G ΔW / h, with G from the start of the step, which makes the noise
Itô's. Both then have weak order one, and the first is Euler–Maruyama.

Splitting takes RK4 steps of the drift alone between kicks of noise (`resets.py`), which the time grid puts at
Gauss's two points of each step. That has weak order two.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from bayesid.core.arrays import Array

Derivative = Callable[[int, Array], Array]


def euler(state: Array, derivative: Derivative, h: Any) -> Array:
    """One step of the explicit Euler method, x + h f(x)."""
    return state + derivative(0, state) * h


def rk4(state: Array, derivative: Derivative, h: Any) -> Array:
    """One step of the classical Runge–Kutta method of order four. Nodes 0, 1 and 2 are its start, middle and end."""
    first = derivative(0, state)
    second = derivative(1, state + first * (h / 2))
    third = derivative(1, state + second * (h / 2))
    fourth = derivative(2, state + third * h)
    return state + (first + 2 * second + 2 * third + fourth) * (h / 6)


class Scheme(NamedTuple):
    """An explicit one-step method: its step, and the shares of a step at which it evaluates the drift."""

    step: Callable[[Array, Derivative, Any], Array]
    nodes: tuple[float, ...]  # where in a step the inputs are needed


_EULER, _RK4 = Scheme(euler, (0.0,)), Scheme(rk4, (0.0, 0.5, 1.0))
SCHEMES = {"euler": _EULER, "rk4": _RK4, "splitting": _RK4, "map": _EULER}
SCHEMES |= {"midpoint": _RK4, "exponential": _RK4}  # only for their nodes; `stencils/` has their steps
