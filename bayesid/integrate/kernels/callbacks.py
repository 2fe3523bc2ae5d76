"""The stepper for a model written as Python code.

It has the generated stepper's signature, so the compiled filters call it without knowing.
"""

import ctypes
import math
import os
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from bayesid.compiler.lanes import padded
from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.parallel import stopping
from bayesid.integrate.layout import is_kicked, layout
from bayesid.integrate.resets import closing_resets, normal, opening_resets
from bayesid.integrate.schemes import SCHEMES
from bayesid.model.code import Code
from bayesid.model.equations import TIME, Model
from bayesid.model.notation.printing import numeric

_ADDRESS, _SIZE, _DOUBLE = ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_double
_STEPPER = ctypes.CFUNCTYPE(_DOUBLE, _ADDRESS, _SIZE, _SIZE, _ADDRESS, _ADDRESS, _SIZE, _DOUBLE, _ADDRESS)

# An exception cannot pass through compiled code, so it waits here until the filter has returned.
_errors: list[BaseException] = []


def raise_callback_error() -> None:
    """Raise any exception that a model's code raised within compiled code. Call it after each pass."""
    if _errors:
        raise _errors.pop()


class Parameters(dict[str, Any]):
    """The `p` that a user's function is given: `p.k` and `p["k"]` are the same."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"p has no '{name}'; it has {', '.join(self)}", name=name)
        return self[name]


class Equations:
    """A model's drift and diffusion on NumPy arrays of states × members.

    `diffusion` gives only the entries of G that are not zero, whose places are in `entries`.
    """

    def __init__(self, model: Model) -> None:
        self.code = model.code
        self._groups = (model.parameters, list(model.signals.values()), model.states)
        self._signals = model.signals
        self._arguments = self._numeric((TIME, *self.code.arguments.values()) if self.code else ())
        self._moving = [i for i, rate in enumerate(model.drift) if rate != 0]
        self._drift = self._numeric([model.drift[i] for i in self._moving])
        self.entries = [(i, j) for i, row in enumerate(model.diffusion) for j, g in enumerate(row) if g != 0]
        self.diffusion = self._numeric([model.diffusion[i][j] for i, j in self.entries])

    def drift(self, state: Array, parameters: Array, signals: Array) -> Array:
        """Every state's rate, from the formulas and from the user's drift function if there is one."""
        result = np.zeros(state.shape)
        for i, rate in zip(
            self._moving, self._drift(parameters, signals, state) if self._moving else (), strict=True
        ):
            result[i] = rate
        if self.code and not self.code.takes_step:
            result[: self.code.states] = self.call(state, parameters, signals)
        return result

    def _numeric(self, formulas: Sequence[sympy.Expr]) -> Callable[..., list[Any]]:
        return numeric([formula.xreplace(self._signals) for formula in formulas], *self._groups)

    def call(self, state: Array, parameters: Array, signals: Array, *h: float) -> Array:
        """Call the user's function, a drift or else a step of length h."""
        assert self.code
        return call_code(self.code, state, self._arguments(parameters, signals, state), *h)

    def renewed(self, state: Array, parameters: Array, signals: Array) -> Array:
        """The code's states, with those that are its outputs worked out from the others."""
        assert self.code and self.code.outputs
        time, *values = self._arguments(parameters, signals, state)
        return self.code.outputs(time, state, dict(zip(self.code.arguments, values, strict=True)))


def call_code(code: Code, state: Array, arguments: Sequence[Any], *h: float) -> Array:
    """Call a user's function, and check the shape of its result. `arguments` are the time, and then what `p` holds."""
    stopping.check()
    time, *values = arguments
    own = state[: code.states].copy()  # the function may write to it
    result = code.function(time, own, Parameters(zip(code.arguments, values, strict=True)), *h)
    if isinstance(result, list | tuple) and len(result) == len(own):
        result = np.array([np.broadcast_to(row, own.shape[1:]) for row in result])
    if np.shape(result) != own.shape:
        raise InputError(
            f"{code.table}: the function returned shape {np.shape(result)} for states of shape {own.shape}; "
            "return one row for each state and one column for each member"
        )
    return result


class Callback:
    """The kernel `advance` for a model in Python code: a C function at `address` that steps in NumPy."""

    def __init__(self, model: Model) -> None:
        self.model, self.equations, self.layout = model, Equations(model), layout(model)
        self.scheme = SCHEMES[str(model.stepping.scheme)]
        groups = (
            model.parameters,
            list(model.signals.values()),
            self.layout.marks,
            [*map(normal, range(model.sources))],
        )
        self.opening, self.closing = (
            [numeric(reset, *groups, model.states) for reset in resets]
            for resets in (opening_resets(model), closing_resets(model))
        )
        self._callback = _STEPPER(self._guarded)
        self.address = ctypes.cast(self._callback, _ADDRESS).value

    def step(self, state: Array, parameters: Array, row: Array, h: float, normals: Array) -> None:
        """Advance states × members in place by one step, whose row of the step table is `row`."""
        marks, equations = row[: len(self.layout.marks)], self.equations
        signals, h = row[len(marks) :].reshape(self.layout.terms, -1), marks[0] if len(marks) else h

        def take(resets: list[Callable[..., list[Any]]]) -> None:
            for reset in resets:
                for own, value in zip(
                    state, reset(parameters, signals[0], marks, normals, state.copy()), strict=True
                ):
                    own[:] = value

        take(self.opening)
        force = np.zeros(state.shape)
        if equations.entries and not is_kicked(self.model):
            for (i, j), strength in zip(
                equations.entries, equations.diffusion(parameters, signals[0], state), strict=True
            ):
                force[i] += strength / np.sqrt(h) * normals[j]
        if equations.code and equations.code.takes_step:
            own = equations.code.states
            after = state + (force + equations.drift(state, parameters, signals[0])) * h
            after[:own] = equations.call(state, parameters, signals[0], h) + force[:own] * h
        else:
            after = self.scheme.step(
                state, lambda node, x: equations.drift(x, parameters, signals[node]) + force, h
            )
        state[:] = after
        take(self.closing)
        if equations.code and equations.code.outputs:
            state[: equations.code.states] = equations.renewed(state, parameters, signals[-1])

    def _guarded(
        self,
        state: int,
        stride: int,
        count: int,
        parameters: int,
        signals: int,
        steps: int,
        h: float,
        noise: int,
    ) -> float:
        """What compiled code calls. It lets no exception out, and makes the states NaN instead."""
        model = self.model
        view = _view(state, len(model.states), stride)[:, :count]
        try:
            if not _errors:
                normals = _view(noise, steps, model.sources, padded(count), element=ctypes.c_float)[
                    ..., :count
                ]
                with np.errstate(all="ignore"):
                    for row, own in zip(
                        _view(signals, steps, self.layout.width), normals.astype(float), strict=True
                    ):
                        self.step(view, _view(parameters, len(model.parameters)), row, h, own)
                return 0.0
        except (ArithmeticError, np.linalg.LinAlgError):
            pass  # the model failed at these parameters, which is a blow-up like any other
        except BaseException as error:
            _errors.append(as_model_error(error, model))
        view[:] = np.nan
        return 0.0


def _view(address: int, *shape: int, element: Any = _DOUBLE) -> Array:
    """The memory at an address as an array, without a copy."""
    if 0 in shape:
        return np.zeros(shape)
    return np.frombuffer((element * math.prod(shape)).from_address(address), element).reshape(shape)


def as_model_error(error: BaseException, model: Model) -> BaseException:
    """An error in a model's code as one of ours, with the line that raised it."""
    assert model.code
    if isinstance(error, BayesidError) or not isinstance(error, Exception):
        return error
    ours = str(Path(__file__).parents[2]) + os.sep
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)
    ]
    place = f" at line {frames[0].lineno} of {frames[0].filename}" if frames else ""
    told = BayesidError(f"{model.code.table} raised {type(error).__name__}{place}: {error}")
    told.__cause__ = error
    return told
