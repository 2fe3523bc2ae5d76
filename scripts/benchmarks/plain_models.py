"""Euler steps for the NumPy EnKF: in place, with constants folded, in the fewest passes that we found."""

import numpy as np
from scipy.linalg.blas import dscal

from benchmarks.plain import DT, Plain, Step, add_scaled


def duffing(states: np.ndarray) -> Step:
    (u, v), spring = states, np.empty_like(states[0])

    def step(force: float) -> None:
        np.square(u, spring)
        np.subtract(1.0, spring, spring)
        np.multiply(spring, u, spring)
        add_scaled(u, DT, v)
        dscal(1 - 0.3 * DT, v)
        add_scaled(v, DT, spring)
        np.add(v, force * DT, v)

    return step


def pendulum(states: np.ndarray) -> Step:
    (angle, speed), sine = states, np.empty_like(states[0])

    def step(force: float) -> None:
        np.sin(angle, sine)
        add_scaled(angle, DT, speed)
        dscal(1 - 0.2 * DT, speed)
        add_scaled(speed, -9.8 * DT, sine)

    return step


def lorenz(states: np.ndarray) -> Step:
    (x, y, z), (into_y, into_z) = states, np.empty_like(states[:2])

    def step(force: float) -> None:
        np.subtract(28.0, z, into_y)
        np.multiply(into_y, x, into_y)
        np.multiply(x, y, into_z)
        dscal(1 - 10 * DT, x)
        add_scaled(x, 10 * DT, y)
        dscal(1 - DT, y)
        add_scaled(y, DT, into_y)
        dscal(1 - 8 / 3 * DT, z)
        add_scaled(z, DT, into_z)

    return step


def chain(states: np.ndarray) -> Step:
    u, v, members = states[:10].ravel(), states[10:].ravel(), states.shape[1]
    spring = np.empty_like(u)

    def step(force: float) -> None:
        np.square(u, spring)
        np.add(spring, 40.0, spring)
        np.multiply(spring, u, spring)
        add_scaled(spring[:-members], -20.0, u[members:])
        add_scaled(spring[members:], -20.0, u[:-members])
        add_scaled(u, DT, v)
        dscal(1 - 0.3 * DT, v)
        add_scaled(v, -DT, spring)
        np.add(v, force * DT, v)

    return step


DUFFING = Plain(duffing, slice(1, 2), 0.015, (1, 0), 0.013**0.5, lambda t: 0.3 * np.cos(1.25 * t))
PENDULUM = Plain(pendulum, slice(1, 2), 0.1, (2, 0), 0.1)
LORENZ = Plain(lorenz, slice(0, 3), 1.0, (1.5, -1.5, 25), 0.5)
CHAIN = Plain(chain, slice(19, 20), 0.5, [0] * 20, 0.05, np.sin)
