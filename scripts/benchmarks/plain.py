"""The EnKF as one would write it in vectorised NumPy, for a measurement of the first state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np


class Plain(NamedTuple):
    drift: Callable[..., Sequence[Any]]  # of the time and the states
    diffusion: dict[int, float]
    initial: Sequence[float]
    noise: float
    dt: float

    def log_likelihood(
        self, times: np.ndarray, values: np.ndarray, members: int, random: np.random.Generator
    ) -> float:
        states, total = np.outer(self.initial, np.ones(members)), 0.0
        for begin, end, value in zip([0, *times], times, values, strict=False):
            for time in begin + self.dt * np.arange(round((end - begin) / self.dt)):
                for state, change in zip(
                    states, [self.dt * slope for slope in self.drift(time, *states)], strict=True
                ):
                    state += change
                for index, strength in self.diffusion.items():
                    states[index] += strength * self.dt**0.5 * random.standard_normal(members)
            mean = states[0].mean()
            covariances = states @ (states[0] - mean) / (members - 1)
            variance = covariances[0] + self.noise**2
            total -= ((value - mean) ** 2 / variance + np.log(2 * np.pi * variance)) / 2
            perturbed = states[0] + self.noise * random.standard_normal(members)
            states += np.outer(covariances / variance, value - perturbed)
        return total
