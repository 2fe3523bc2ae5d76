"""A reference path through a record, and the linear Gaussian model that holds near it, for `twisting.py`.

Near the reference's state r and noise w, a step is x′ = a + F (x − r) + B z, and a row measures H (x − r) with a
standard normal error. Each step has its own r and a, so the path may jump.

The Jacobians are forward differences. The reference goes through the model's ordinary kernels in lane 0, and each
further lane has one state or one noise source perturbed, so they cost no more than the path. The EKFs cannot serve:
they linearise only at their own mean with no noise, and keep no Jacobian of an earlier step.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesid.compiler.calling import call
from bayesid.compiler.factors import propagate, room, sd_of, update
from bayesid.compiler.functions import inlined
from bayesid.compiler.lanes import WIDTH, aligned_zeros, convert, load, padded, store
from bayesid.compiler.runtime import copy
from bayesid.core.arrays import Array
from bayesid.integrate.grid.discretised import DiscretisedRecord
from bayesid.integrate.kernels.library import kernel_address
from bayesid.model.equations import Model

# The difference steps in a state, in a noise source, and in a measured value.
STATE_DELTA = 1e-7  # of a state's size plus ten sds
NOISE_DELTA = 2.0**-6  # large, as the kernels take noise as float32
VALUE_DELTA = 1e-4  # in spreads
HEAVY_TAILED = ("student_t", "laplace")  # the observation laws whose outliers are discounted
MOST_UPDATES, SHARES = (
    8,
    12,
)  # of one row; the shares of an update, each half the last, among which it chooses


class Probe(NamedTuple):
    """One point of the path, with the workspace for taking Jacobians there and for an EKF along it."""

    # A tuple's length is part of its type, so the small loops over these two are unrolled.
    states: tuple[int, ...]
    sources: tuple[int, ...]
    point: Array  # the state, then the noise
    factors: Array  # of the extended Kalman filter's covariance
    work: Array
    deltas: Array  # each state's difference step
    pattern: Array  # a one in the lane where each state, then each source, is perturbed
    lanes: Array  # rows: the states, then each column's centre, then each column's spread
    noise: Array
    heavy_tailed: Array  # for each column
    lone_value: Array  # a measured row, all missing between uses
    densities: Array
    is_curved: bool  # whether the sensors' Jacobian or noise depends on the state
    forecast: Array  # this and the next are the workspace of `iterated_update`
    duals: Array
    advance: int
    observe: int
    weigh: int


def new_probe(model: Model) -> Probe:
    """A probe with the sizes and the kernels of a model."""
    n, sources = len(model.states), model.sources
    stride = padded(1 + n + sources)
    pattern = aligned_zeros((n + sources, stride), np.float32)
    pattern[:] = np.eye(n + sources, stride, 1)
    return Probe(
        tuple(range(n)),
        tuple(range(sources)),
        np.zeros(n + sources),
        np.zeros(n * n),
        np.zeros(room(n, n + sources)),
        np.zeros(n),
        pattern,
        aligned_zeros((n + 2 * len(model.observations), stride)),
        aligned_zeros((sources, stride), np.float32),
        np.array([law.name in HEAVY_TAILED for law in model.observations.values()]),
        np.full(len(model.observations), np.nan),
        aligned_zeros((stride,)),
        not model.has_constant_sensors,
        np.zeros(n + n * n),
        np.zeros((2, n)),
        kernel_address(model, "advance"),
        kernel_address(model, "observe"),
        kernel_address(model, "weigh"),
    )


@inlined
def _perturb_states(probe: Probe, sds: Array) -> None:
    """Copy the point's state to every lane, and add state i's difference step in lane 1 + i."""
    stride = probe.lanes.shape[1]
    for i in range(len(probe.states)):
        value = probe.point[i]
        probe.deltas[i] = delta = STATE_DELTA * (abs(value) + 10 * sds[i]) + 1e-100
        for lane in range(0, 1 + len(probe.states) + len(probe.sources), WIDTH):
            place = i * stride + lane
            store(probe.lanes, place, value + delta * convert(load(probe.pattern, place), np.float64))


@inlined
def step_without_noise(probe: Probe, record: DiscretisedRecord, step: int, h: float) -> None:
    """Leave in lane 0 the end of a step from the point, with no noise."""
    lanes, signals = probe.lanes, record.step_signals[step]
    for i in range(len(probe.states)):
        store(lanes, i * lanes.shape[1], probe.point[i])
    for source in range(len(probe.sources)):
        store(probe.noise, source * lanes.shape[1], 0.0)
    call(probe.advance, (lanes, lanes.shape[1], 1, record.parameters, signals, 1, h, probe.noise))


@inlined
def linearise_step(
    probe: Probe, record: DiscretisedRecord, step: int, h: float, sds: Array, jacobian: Array
) -> None:
    """Move the point one step on, and write the step's [F B a] to `jacobian`, a row at a time."""
    n, sources, lanes = len(probe.states), len(probe.sources), probe.lanes
    axes, stride = n + sources, lanes.shape[1]
    _perturb_states(probe, sds)
    for source in range(sources):
        for lane in range(0, 1 + axes, WIDTH):
            deltas = NOISE_DELTA * load(probe.pattern, (n + source) * stride + lane)
            store(probe.noise, source * stride + lane, probe.point[n + source] + deltas)
    signals = record.step_signals[step]
    call(probe.advance, (lanes, stride, 1 + axes, record.parameters, signals, 1, h, probe.noise))
    for i in range(n):
        probe.point[i] = after = intercept = lanes[i, 0]
        for j in range(n):
            jacobian[i * (axes + 1) + j] = (lanes[i, 1 + j] - after) / probe.deltas[j]
        for source in range(sources):
            noise = np.float64(probe.noise[source, 0])
            derivative = (lanes[i, 1 + n + source] - after) / (probe.noise[source, 1 + n + source] - noise)
            jacobian[i * (axes + 1) + n + source] = derivative
            intercept -= derivative * noise
        jacobian[i * (axes + 1) + axes] = intercept


@inlined
def linearise_row(probe: Probe, record: DiscretisedRecord, row: int, sds: Array, sensors: Array) -> None:
    """Linearise a row's observations at the point: write each column's H and then its residual to `sensors`.

    Both are in units of the column's spread. A missing value has zeros.
    """
    n, columns, lanes = len(probe.states), len(sensors), probe.lanes
    _perturb_states(probe, sds)
    signals = record.row_signals[row]
    call(
        probe.observe,
        (lanes, lanes.shape[1], 1 + n, record.parameters, signals, record.measured[row], lanes[n]),
    )
    for column in range(columns):
        measured, centre = record.gaussian_measured[row, column], lanes[n + column, 0]
        missing, spread = math.isnan(measured), lanes[n + columns + column, 0]
        for j in range(n):
            sensors[column, j] = (
                0.0 if missing else (lanes[n + column, 1 + j] - centre) / (probe.deltas[j] * spread)
            )
        sensors[column, n] = 0.0 if missing else (measured - centre) / spread


@inlined
def discount_outliers(probe: Probe, record: DiscretisedRecord, row: int, sensors: Array) -> None:
    """Scale down the `sensors` just written until they pull on the path no harder than the true law does.

    This is a step of iteratively reweighted least squares. A Gaussian would drag the path, and every particle with
    it, to an outlier that a heavy tail ignores.
    """
    n, columns, lanes, signals = len(probe.states), len(sensors), probe.lanes, record.row_signals[row]
    for column in range(columns):
        residual = sensors[column, n]
        if not (probe.heavy_tailed[column] and abs(residual) > 1):
            continue
        score, delta = 0.0, VALUE_DELTA * lanes[n + columns + column, 0]
        for side in (-1, 1):
            probe.lone_value[column] = record.measured[row, column] + side * delta
            call(
                probe.weigh,
                (lanes, lanes.shape[1], 1, record.parameters, signals, probe.lone_value, probe.densities),
            )
            score -= side * probe.densities[0] / (2 * VALUE_DELTA)
        probe.lone_value[column] = math.nan
        scale = math.sqrt(min(abs(score / residual), 1.0))
        for j in range(n + 1):
            sensors[column, j] *= scale


@inlined
def forecast_covariance(probe: Probe, jacobian: Array, sds: Array) -> None:
    """The extended Kalman filter's forecast of the covariance, over one step."""
    n, sources = len(probe.states), len(probe.sources)
    propagate(probe.factors, jacobian, probe.work, n, sources, n + sources + 1)
    note_sds(probe, sds)


@inlined
def note_sds(probe: Probe, sds: Array) -> None:
    """Write each state's sd under the extended Kalman filter to `sds`."""
    n = len(probe.states)
    for i in range(n):
        sds[i] = sd_of(probe.factors, i, n)


@inlined
def kalman_update(probe: Probe, sensors: Array, reference: Array) -> None:
    """The extended Kalman filter's analysis of the point, by `sensors` that were linearised at `reference`."""
    n, gain = len(probe.states), probe.work
    for column in range(len(sensors)):
        innovation = sensors[column, n]
        for i in range(n):
            innovation -= sensors[column, i] * (probe.point[i] - reference[i])
        update(probe.factors, sensors[column], 0, 1.0, gain, n)
        for i in range(n):
            probe.point[i] += gain[i] * innovation


@inlined
def iterated_update(
    probe: Probe, record: DiscretisedRecord, row: int, sds: Array, sensors: Array, reference: Array
) -> None:
    """The iterated EKF's analysis: Gauss–Newton moves to the likeliest state, each with a line search.

    One update would overshoot wherever the forecast is vague and the sensor curved, as for a count of exp(x), and the
    path would never recover. `sensors` were linearised at `reference`, and both end at the last linearisation.
    """
    n, forecast, duals = len(probe.states), probe.forecast, probe.duals
    copy(forecast, 0, probe.point, 0, n)
    copy(forecast, n, probe.factors, 0, n * n)
    for i in range(n):
        duals[0, i] = 0.0
    for turn in range(MOST_UPDATES):
        kalman_update(probe, sensors, reference)
        if not probe.is_curved or _note_duals(probe, sensors, reference) < 1 or turn == MOST_UPDATES - 1:
            break
        share = _best_share(probe, record, row, reference)
        for i in range(n):
            probe.point[i] = reference[i] = reference[i] + share * (probe.point[i] - reference[i])
            duals[0, i] += share * (duals[1, i] - duals[0, i])
        linearise_row(probe, record, row, sds, sensors)
        copy(probe.point, 0, forecast, 0, n)
        copy(probe.factors, 0, forecast, n, n * n)


@inlined
def _note_duals(probe: Probe, sensors: Array, reference: Array) -> float:
    """Write P⁻¹ (x − forecast) at the updated point x, which is Hᵀ times the residuals there.

    Returns the squared distance that the update has moved the centres from the reference, in spreads.
    """
    n, distance = len(probe.states), 0.0
    for i in range(n):
        probe.duals[1, i] = 0.0
    for column in range(len(sensors)):
        moved = 0.0
        for i in range(n):
            moved += sensors[column, i] * (probe.point[i] - reference[i])
        for i in range(n):
            probe.duals[1, i] += sensors[column, i] * (sensors[column, n] - moved)
        distance += moved * moved
    return distance


@inlined
def _best_share(probe: Probe, record: DiscretisedRecord, row: int, reference: Array) -> float:
    """The share of the way from the reference to the point at which the state's posterior density is highest."""
    n, lanes, duals = len(probe.states), probe.lanes, probe.duals
    for lane in range(SHARES):
        for i in range(n):
            lanes[i, lane] = reference[i] + (probe.point[i] - reference[i]) / (1 << lane)
    signals, measured = record.row_signals[row], record.measured[row]
    call(probe.weigh, (lanes, lanes.shape[1], SHARES, record.parameters, signals, measured, probe.densities))
    best, highest = 0.0, -math.inf
    for lane in range(SHARES):
        share, log_density = 1 / (1 << lane), probe.densities[lane]
        for i in range(n):
            dual = duals[0, i] + share * (duals[1, i] - duals[0, i])
            log_density -= 0.5 * (lanes[i, lane] - probe.forecast[i]) * dual
        if log_density > highest:
            best, highest = share, log_density
    return best
