"""A model's kernels, each compiled when it is first asked for."""

from typing import Any
from weakref import WeakKeyDictionary

from bayesid.compiler.functions import c_function
from bayesid.compiler.linking import define
from bayesid.compiler.values import FLOAT, FLOAT32, INT, UINT32
from bayesid.integrate.kernels.callbacks import Callback
from bayesid.integrate.kernels.generate import GENERATORS
from bayesid.model.equations import Model

_LEADING = (FLOAT.pointer, INT, INT, FLOAT.pointer, FLOAT.pointer)
_SENSOR = (*_LEADING, FLOAT.pointer, FLOAT.pointer)
_NOISES = {"advance": FLOAT32, "advance_two_point": UINT32, "advance_moments": FLOAT, "prepare": FLOAT}

_kernels: WeakKeyDictionary[Model, dict[str, Any]] = WeakKeyDictionary()


def kernel_address(model: Model, name: str) -> int:
    """The address of one of a model's kernels, which is good for as long as the model lives.

    `name` is a key of `GENERATORS`.
    """
    kernels = _kernels.setdefault(model, {})
    if name not in kernels and model.code and name == "advance":
        kernels["callback"] = callback = Callback(model)  # which must stay alive
        kernels[name] = callback.address
    if name not in kernels:
        parameters = (*_LEADING, INT, FLOAT, _NOISES[name].pointer) if name in _NOISES else _SENSOR
        kernels[name] = c_function(define(GENERATORS[name](model)), parameters)
    return kernels[name]
