"""Special functions for distributions: SciPy's own, a lane at a time, and the quantile of a count."""

import ctypes
import functools
import math
import re
from collections.abc import Callable
from typing import Any

from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import Lanes, any_lane, where
from bayesid.compiler.machine import name_address
from bayesid.compiler.standard import lane_by_lane
from bayesid.compiler.values import FLOAT, INT32, cast, external

LONGEST_COUNT = 1_000_000  # the most steps of the search for a quantile, from its first guess


def scipy_address(name: str) -> int:
    """The address of a function of `scipy.special` for doubles. It takes a zero after them, which is Cython's own."""
    from scipy.special import cython_special

    capsule = next(
        capsule
        for key, capsule in cython_special.__pyx_capi__.items()
        if re.fullmatch(rf"(__pyx_fuse_[0-9_]+)?{name}", key)
        and re.search(r'"double \(double(, double)*(, int|\))', repr(capsule))
    )
    api, given = ctypes.pythonapi, ctypes.py_object
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, given)(("PyCapsule_GetName", api))(capsule)
    return ctypes.PYFUNCTYPE(ctypes.c_void_p, given, ctypes.c_char_p)(("PyCapsule_GetPointer", api))(
        capsule, signature
    )


@functools.cache
def from_scipy(name: str) -> Callable[..., Any]:
    """A function of `scipy.special` that compiled code can call, on numbers or lanes."""
    name_address(symbol := f"bayesid_{name}", scipy_address(name))
    return functools.partial(lane_by_lane, lambda *numbers: external(symbol, FLOAT, *numbers, cast(0, INT32)))


@inlined
def count_at(share: Lanes, count: Lanes, cumulative: Lanes, mass: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """The quantile of a count at the probability `share`, or NaN if the search fails.

    It walks from the guess `count`, whose distribution function is `cumulative` and whose probability is
    `mass`, by Panjer's recursion p(k) = (a + b / k) p(k − 1).
    """
    rises = falls = count < 0.0
    for _ in range(LONGEST_COUNT):
        rises = (cumulative < share) & (mass > 1e-20)
        falls = (cumulative - mass > share + 1e-12) & (count > 0.0) & (mass > 1e-20)
        if not any_lane(rises | falls):
            return where(cumulative + mass >= 0.0, count, math.nan)
        above = mass * (a + b / (count + 1.0))
        cumulative = where(rises, cumulative + above, where(falls, cumulative - mass, cumulative))
        mass = where(rises, above, where(falls, mass / (a + b / count), mass))
        count = where(rises, count + 1.0, where(falls, count - 1.0, count))
    return where(rises | falls, math.nan, count)
