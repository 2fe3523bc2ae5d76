"""A model's kernels, each compiled when it is first asked for."""

import functools
from typing import Any
from weakref import WeakKeyDictionary

from numba import types

from bayesid.compiler.cache import compiled_callback
from bayesid.compiler.linking import define
from bayesid.integrate.kernels.callbacks import Callback
from bayesid.integrate.kernels.generate import GENERATORS
from bayesid.model.equations import Model

_DOUBLES = types.CPointer(types.float64)
_LEADING = (_DOUBLES, types.intp, types.intp, _DOUBLES, _DOUBLES)
_SENSOR = types.float64(*_LEADING, _DOUBLES, _DOUBLES)
_SIGNATURES = {
    name: types.float64(*_LEADING, types.intp, types.float64, types.CPointer(noise))
    for name, noise in {
        "advance": types.float32,
        "advance_two_point": types.uint32,
        "advance_moments": types.float64,
        "prepare": types.float64,
    }.items()
}

_kernels: WeakKeyDictionary[Model, dict[str, Any]] = WeakKeyDictionary()


def kernel_address(model: Model, name: str) -> int:
    """The address of one of a model's kernels, which is good for as long as the model lives.

    `name` is a key of `GENERATORS`.
    """
    kernels = _kernels.setdefault(model, {})
    if name not in kernels:
        if model.code and name == "advance":
            kernels[name] = Callback(model)
        else:
            kernels[name] = _compile(name, GENERATORS[name](model))
    return kernels[name].address


@functools.cache
def _compile(name: str, source: str) -> Any:
    """A kernel's machine code, which models with the same source share."""
    return compiled_callback(define(source), _SIGNATURES.get(name, _SENSOR))
