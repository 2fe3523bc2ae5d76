"""A ten-storey shear building on shaking ground. The floors have unit mass, and the lowest storey yields."""

from typing import Any

import numpy as np

FLOORS = 10


def drift(t: float, x: np.ndarray, p: Any) -> np.ndarray:
    """`x` has a row for each state and a column for each member. `p` has the parameters and inputs."""
    sway, speed = x[:FLOORS], x[FLOORS:]
    shear = p.k * sway + p.c * speed
    shear[1:] -= shear[:-1].copy()
    shear[0] = p.strength * np.tanh(p.k * sway[0] / p.strength) + p.c * speed[0]
    acceleration = -p.ground - shear
    acceleration[:-1] += shear[1:]
    return np.concatenate([speed, acceleration])
