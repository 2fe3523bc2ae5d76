"""Steppers for a model written as Python code.

They have the generated steppers' signature, so the compiled filters call them without knowing.
"""

import ctypes
import os
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.errors import BayesidError, InputError
from bayesid.kernels.lanes import padded
from bayesid.model.equations import TIME, Model
from bayesid.model.schemes import SCHEMES
from bayesid.notation.printing import numeric

_ADDRESS, _SIZE, _DOUBLE = ctypes.c_void_p, ctypes.c_ssize_t, ctypes.c_double
_STEPPER = ctypes.CFUNCTYPE(_DOUBLE, _ADDRESS, _SIZE, _SIZE, _ADDRESS, _ADDRESS, _SIZE, _DOUBLE, _ADDRESS)

DIFFERENCE = 1e-3  # in sds: the step of the EKF's central differences

# An exception cannot pass through compiled code, so it waits here until the filter has returned.
_errors: list[BaseException] = []


def raise_callback_error() -> None:
    if _errors:
        raise _errors.pop()


class Parameters(dict[str, Any]):
    """The `p` that a user's function is given: `p.k` and `p["k"]` are the same."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"p has no '{name}'; it has {', '.join(self)}")
        return self[name]


class _Stepper:
    def __init__(self, model: Model) -> None:
        assert model.python
        self.python, self.scheme = model.python, SCHEMES[model.scheme]
        self.n, self.sources = len(model.states), model.sources
        self.parameter_count, self.signal_count = len(model.parameters), len(model.signals)
        groups = (model.parameters, list(model.signals.values()), model.states)
        arguments = (TIME, *self.python.arguments.values())
        self.arguments = numeric([argument.xreplace(model.signals) for argument in arguments], *groups)
        self.entries = [(i, j) for i, row in enumerate(model.diffusion) for j, g in enumerate(row) if g != 0]
        self.diffusion = numeric(
            [model.diffusion[i][j].xreplace(model.signals) for i, j in self.entries], *groups
        )
        self._callback = _STEPPER(self._guarded)
        self.address = ctypes.cast(self._callback, _ADDRESS).value

    def run(self, state: Array, count: int, parameters: Array, signals: Array, h: float, noise: int) -> None:
        raise NotImplementedError

    def view_state(self, address: int, stride: int, count: int) -> Array:
        raise NotImplementedError

    def step(self, state: Array, parameters: Array, signals: Array, h: float, normals: Array) -> Array:
        force = np.zeros_like(state)
        for (i, j), strength in zip(self.entries, self.diffusion(parameters, signals[0], state), strict=True):
            force[i] += strength / np.sqrt(h) * normals[j]
        own = self.python.states
        if self.python.takes_step:
            after = state + force * h
            after[:own] = self._call(state, parameters, signals[0], h) + force[:own] * h
            return after

        def slope(node: int, point: Array) -> Array:
            result = force.copy()
            result[:own] += self._call(point, parameters, signals[node])
            return result

        return self.scheme.step(state, slope, h)

    def _call(self, state: Array, parameters: Array, signals: Array, *h: float) -> Array:
        time, *values = self.arguments(parameters, signals, state)
        own = state[: self.python.states].copy()  # the function may write to it
        result = self.python.function(
            time, own, Parameters(zip(self.python.arguments, values, strict=True)), *h
        )
        if isinstance(result, list | tuple) and len(result) == len(own):
            result = np.array([np.broadcast_to(row, own.shape[1:]) for row in result])
        if np.shape(result) != own.shape:
            raise InputError(
                f"model.python: the function returned shape {np.shape(result)} for states of shape {own.shape}; "
                "return one row for each state and one column for each member"
            )
        return result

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
        view = self.view_state(state, stride, count)
        try:
            if not _errors:
                table = _view(signals, steps, len(self.scheme.nodes), self.signal_count)
                with np.errstate(all="ignore"):
                    self.run(view, count, _view(parameters, self.parameter_count), table, h, noise)
                return 0.0
        except (ArithmeticError, np.linalg.LinAlgError):
            pass  # the model failed at these parameters, which is a blow-up like any other
        except BaseException as error:
            _errors.append(_explained(error))
        view[:] = np.nan
        return 0.0


class _EnsembleStepper(_Stepper):
    def view_state(self, address: int, stride: int, count: int) -> Array:
        return _view(address, self.n, stride)[:, :count]

    def run(self, state: Array, count: int, parameters: Array, signals: Array, h: float, noise: int) -> None:
        normals = _view(noise, len(signals), self.sources, padded(count), element=ctypes.c_float)
        for step_signals, step_normals in zip(signals, normals[..., :count].astype(float), strict=True):
            state[:] = self.step(state, parameters, step_signals, h, step_normals)


class _MomentStepper(_Stepper):
    """The step's slopes come from central differences, all in one call of the user's function."""

    def view_state(self, address: int, stride: int, count: int) -> Array:
        return _view(address, count, self.n)

    def run(self, state: Array, count: int, parameters: Array, signals: Array, h: float, noise: int) -> None:
        n, axes = self.n, self.n + self.sources
        mean, covariance, lag = state[0], state[1 : 1 + n], state[1 + n :]
        pattern = np.hstack([np.zeros((axes, 1)), np.eye(axes), -np.eye(axes)])
        for step_signals in signals:
            nudge = DIFFERENCE * np.sqrt(np.abs(covariance.diagonal())) + 1e-7 * np.abs(mean) + 1e-100
            points = mean[:, None] + nudge[:, None] * pattern[:n]
            after = self.step(points, parameters, step_signals, h, pattern[n:])
            change = (after[:, 1 : 1 + axes] - after[:, 1 + axes :]) / 2
            transition, loading = change[:, :n] / nudge, change[:, n:]
            mean[:] = after[:, 0]
            covariance[:] = transition @ covariance @ transition.T + loading @ loading.T
            if len(lag):
                lag[:] = transition @ lag


def _view(address: int, *shape: int, element: Any = _DOUBLE) -> Array:
    if 0 in shape:
        return np.zeros(shape)
    return np.frombuffer((element * int(np.prod(shape))).from_address(address), element).reshape(shape)


def _explained(error: BaseException) -> BaseException:
    if isinstance(error, BayesidError) or not isinstance(error, Exception):
        return error
    ours = str(Path(__file__).parent.parent) + os.sep
    frames = [
        frame for frame in traceback.extract_tb(error.__traceback__) if not frame.filename.startswith(ours)
    ]
    place = f" at line {frames[0].lineno} of {frames[0].filename}" if frames else ""
    explained = BayesidError(f"model.python raised {type(error).__name__}{place}: {error}")
    explained.__cause__ = error
    return explained


CALLBACKS: dict[str, Callable[[Model], Any]] = {
    "advance": _EnsembleStepper,
    "advance_moments": _MomentStepper,
}
