"""The dense Duffing record: emcee over an EKF that is derived by hand and compiled by Numba."""

import sys

import numba
import numpy as np

from benchmarks.entrants.ensemble import sample

DT, STEPS, SIGMA, VARIANCE = 0.005, 40, 0.015, 0.013


@numba.njit(cache=True, error_model="numpy", fastmath={"contract"})
def ekf(c: float, k1: float, k3: float, forces: np.ndarray, values: np.ndarray) -> float:
    u, v, uu, uv, vv, total = 1.0, 0.0, 0.0, 0.0, 0.0, 0.0
    damping = 1 - c * DT
    for row in range(len(values)):
        for force in forces[row]:
            slope = -DT * k1 - 3 * DT * k3 * u * u
            u, v = u + DT * v, damping * v + DT * force - DT * u * (k1 + k3 * u * u)
            first, second = slope * uu + damping * uv, slope * uv + damping * vv
            uu += 2 * DT * uv + DT * DT * vv
            uv, vv = first + DT * second, slope * first + damping * second + SIGMA**2 * DT
        variance, gap = uu + VARIANCE, values[row] - u
        total -= (gap * gap / variance + np.log(variance)) / 2
        u, v = u + uu / variance * gap, v + uv / variance * gap
        uu, uv, vv = uu - uu * uu / variance, uv - uu * uv / variance, vv - uv * uv / variance
    return total


if __name__ == "__main__":
    values = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=1)
    forces = 0.3 * np.cos(1.25 * DT * np.arange(STEPS * len(values))).reshape(-1, STEPS)
    c, k1, k3 = sample(
        lambda points: np.array([ekf(*point, forces, values) for point in points]),
        (0.39, -1.3, 1.3),
        (0.045, 0.15, 0.15),
    )
    np.savez(sys.argv[2], c=c, k1=k1, k3=k3)
