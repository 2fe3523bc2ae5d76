"""The runtime library of generated kernels: everything that their source may call."""

import math
from typing import Any

import numpy as np

from bayesid.compiler import calling, elementary, exponential, factors, lanes, special
from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import Lanes, Pointer, where
from bayesid.model.notation.functions import SPECIAL


@inlined
def either(flag: Lanes, if_above: Lanes, otherwise: Lanes) -> Lanes:
    """`if_above` where the flag is above zero, and `otherwise` elsewhere, as where it is NaN."""
    return where(flag > 0.0, if_above, otherwise)


@inlined
def copy(target: Pointer, to: int, source: Pointer, start: int, count: int) -> None:
    """target[to : to + count] = source[start : start + count]."""
    for index in range(count):
        target[to + index] = source[start + index]


@inlined
def multiply(product: Pointer, jacobian: Pointer, matrix: Pointer, start: int, n: int, width: int) -> None:
    """product = F × matrix, where F is the first n columns of `jacobian`."""
    for i in range(n):
        for j in range(n):
            product[i * n + j] = jacobian[i * width] * matrix[start + j]
        for k in range(1, n):
            for j in range(n):
                product[i * n + j] += jacobian[i * width + k] * matrix[start + k * n + j]


def namespace(source: str) -> dict[str, Any]:
    """The globals in which generated source runs. SciPy's functions are there only if it calls them."""
    names = {
        math: "sin cos tan asin acos atan sinh cosh tanh exp log sqrt fabs lgamma inf nan",
        elementary: "power root sign step minimum maximum floor atan2",
        special: "count_at",
        lanes: "load load_some store spread unit where any_lane largest lane_numbers sign_table signs convert",
        calling: "scratch scratch_lanes call linked offset",
        exponential: "take_step write_jacobian",
        factors: "propagate begin_gap extend_gap propagate_over_gap",
        np: "float64",
    }
    borrowed = {name: getattr(module, name) for module, words in names.items() for name in words.split()}
    own = {"either": either, "copy": copy, "multiply": multiply}
    scipys = {name: special.from_scipy(name) for name in SPECIAL if f"{name}(" in source}
    return borrowed | own | scipys
