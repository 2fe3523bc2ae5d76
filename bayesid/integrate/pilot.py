"""Pilot paths: short simulations that measure a model's time scales, for the choice of its steps.

The rates are the eigenvalues of the drift's Jacobian along the paths.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy

from bayesid.core.arrays import Array
from bayesid.data.record import Record
from bayesid.integrate.adaptive.solver import LARGEST_STATE, STIFFNESS
from bayesid.integrate.failures import STALLED, cause_of_loss
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.callbacks import Equations, as_model_error
from bayesid.integrate.layout import uses_adaptive_integrator
from bayesid.integrate.paths import Paths
from bayesid.integrate.time_grids import time_grids
from bayesid.model.equations import Model
from bayesid.model.notation.printing import numeric
from bayesid.model.stepping import Stepping
from bayesid.model.switches import blurring_rates


@dataclass(frozen=True)
class PilotPolicy:
    """How much of a record the pilot paths cover, and how their rates are sampled."""

    most_rows: int = 2000  # so that the pilot's cost does not grow with the record
    most_rows_in_python: int = 200  # fewer, since a model in Python code is slow
    # Jacobians along a path. Above ten states there are fewer, as 1 / n², since each takes an eigensolve.
    samples: int = 200
    least_samples: int = 4
    samples_in_python: int = 10
    usual_quantile: float = 0.75  # a rate's "usual" value along a path, which no brief peak decides


PILOT = PilotPolicy()


class PilotSummary(NamedTuple):
    """The rates and the cost of the pilot paths.

    Each array has an entry for every path that stayed finite. Rates are per unit of time.
    """

    fastest: Array  # the largest |λ| anywhere on the path
    lasting: Array  # the usual fastest that oscillates or grows, or by which the noise changes its strength
    decaying: Array  # the usual fastest of the others
    driven: Array  # the usual fastest decay of a state that noise drives and a sensor sees
    blurring: Array  # the usual fastest of `blurring_rates`
    effort: Array  # attempts in a step
    extra_attempts: Array  # attempts beyond one in a step, per unit of time
    stiff: Array  # 1 if it ended with implicit steps
    stalled: float  # the share of all paths that the adaptive integrator gave up as stalled


def first_rows(record: Record, model: Model) -> Record:
    """The start of a record, as far as a pilot path goes."""
    rows = PILOT.most_rows_in_python if model.code else PILOT.most_rows
    return replace(record, time=record.time[:rows], columns={k: v[:rows] for k, v in record.columns.items()})


def run_pilot(
    model: Model, stepping: Stepping, records: Sequence[Record], points: Array, moves: bool = True
) -> PilotSummary:
    """Simulate a path for each parameter set in `points`, over the records in turn, and measure each.

    Unless it `moves`, a path is its initial state alone.
    """
    grids = time_grids(model, stepping, records, points)
    has_named_scheme, model, found, stalled = bool(model.stepping.scheme), grids[0].model, [], 0
    paths, equations = Paths(model), Equations(model)
    for number, point in enumerate(points):
        grid = grids[number % len(grids)]
        discretised, steps = grid.discretise(grid.record.own_parameters(point)), max(grid.steps.sum(), 1)
        paths.start(discretised.parameters, np.array([number], np.uint64), 1)
        states = paths.follow(discretised, 0, len(grid.steps))[..., 0] if moves else paths.states.copy()
        stalled += cause_of_loss(states) == STALLED
        if not (np.abs(states) < LARGEST_STATE).all():
            continue
        attempts, _, stiffness = (
            discretised.parameters[len(point) :][:3]
            if uses_adaptive_integrator(model) and moves
            else (steps, 0, 0)
        )
        extra_attempts = (attempts - steps) / (grid.record.time[-1] - grid.record.start or 1.0)
        needs_no_rates = model.deterministic and not has_named_scheme and not model.code
        rates = [0.0] * 5 if needs_no_rates else _rates(model, equations, discretised, states)
        found.append([*rates, attempts / steps, extra_attempts, stiffness > STIFFNESS.patience])
    return PilotSummary._make([*np.reshape(found, (-1, 8)).T, stalled / len(points)])


@np.errstate(all="ignore")
def _rates(model: Model, equations: Equations, discretised: DiscretisedRecord, states: Array) -> list[float]:
    """The five rates that begin a `PilotSummary`, for one path of states × rows."""
    n, total = states.shape
    wanted = max(PILOT.samples * 100 // max(n * n, 100), PILOT.least_samples)
    samples = min(PILOT.samples_in_python if model.code else wanted, total)
    rows = np.linspace(0, total - 1, samples).astype(int)
    difference_steps = 1e-6 * np.abs(states).max(axis=1) + 1e-100
    # A body at rest lies exactly on its friction's jump, where a difference to either side would look stiff.
    beside = 2 + np.arange(n)[:, None] + np.hstack([np.zeros((n, 1)), np.eye(n), -np.eye(n)])
    points = states[:, rows, None] + (difference_steps[:, None] * beside)[:, None]

    def differentiate(values: Array) -> Array:
        """Jacobians by one-sided differences: samples × values × states.

        Each entry is the gentler side's, since the other may lie across a jump.
        """
        above, below = (
            np.nan_to_num((values[..., side : side + n] - values[..., :1]) / difference_steps, nan=np.inf)
            for side in (1, n + 1)
        )
        gentler = np.where(np.abs(above) < np.abs(below), above, -below)
        return np.where(np.isfinite(gentler), gentler, 0.0).swapaxes(0, 1)

    signals = discretised.row_signals[rows].T[..., None]
    jacobians = differentiate(_drift(model, equations, points, discretised.parameters, signals))[
        :, : model.shown, : model.shown
    ]
    spreading = np.zeros((samples, n))
    for (i, _), strength in zip(
        equations.entries, equations.diffusion(discretised.parameters, signals, points), strict=True
    ):
        spreading[:, i] += differentiate(np.broadcast_to(strength, points.shape[1:])[None])[:, 0, i] ** 2
    sensors = sympy.Tuple(*(part for law in model.observations.values() for part in law.arguments))
    rates = np.linalg.eigvals(jacobians)
    decays = rates.real < -np.abs(rates.imag)
    driven = [i for i, _ in equations.entries if sensors.has(model.states[i])]
    blurring = _blurring(model)(discretised.parameters, signals[..., 0], states[:, rows])
    usual = [
        np.maximum(np.abs(rates * ~decays).max(axis=1), spreading.max(axis=1)),
        np.abs(rates * decays).max(axis=1),
        (-jacobians[:, driven, driven]).max(axis=1, initial=0.0),
        np.nan_to_num(np.broadcast_arrays(np.zeros(samples), *blurring), posinf=1e300).max(axis=0),
    ]
    return [np.abs(rates).max(), *np.quantile(usual, PILOT.usual_quantile, axis=1)]


@functools.lru_cache(8)
def _blurring(model: Model) -> Callable[..., list[Array]]:
    """`blurring_rates` as a function of the parameters, the signals and the states."""
    rates = [rate.xreplace(model.signals) for rate in blurring_rates(model)]
    return numeric(rates, model.parameters, list(model.signals.values()), model.states)


def _drift(model: Model, equations: Equations, points: Array, parameters: Array, signals: Array) -> Array:
    """The drift at states × samples × perturbations. It is zero if a model's code fails in its arithmetic."""
    if not model.code:
        return equations.drift(points, parameters, signals)
    try:  # a user's function takes one time
        return np.stack(
            [equations.drift(points[:, i], parameters, signals[:, i, 0]) for i in range(points.shape[1])], 1
        )
    except (ArithmeticError, np.linalg.LinAlgError):
        return np.zeros(points.shape)
    except Exception as error:
        raise as_model_error(error, model) from error
