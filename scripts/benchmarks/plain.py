"""The EnKF in NumPy, as fast as we can make it, for a measurement of the first state."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.special import ndtri

DT = 0.005
BLOCK = 40_000  # numbers drawn at once: enough to hide the calls, few enough to stay in the cache
# Random bytes choose rows of a table. For normals that is five times as fast as `standard_normal`, and
# over twice as fast as Box–Muller in float32. They end at 4.3 sd, so they are coarser than bayesid's.
TABLES = {
    "two-point": 2.0 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1) - 1,
    "gaussian": ndtri((np.arange(2**16) + 0.5) / 2**16)[:, None],
}

Step = Callable[[float], None]


def add_scaled(y: np.ndarray, a: float, x: np.ndarray) -> None:
    """y += a*x in one pass, which NumPy's operators lack."""
    daxpy(x, y, len(x), a)  # a keyword would cost a third more


def noise(kind: str, shape: tuple[int, ...], bits: np.random.BitGenerator) -> Iterator[np.ndarray]:
    """Arrays of unit variance without end. Later ones overwrite earlier ones."""
    table = TABLES[kind]
    block = np.empty((8 * math.ceil(BLOCK / math.prod(shape) / 8), *shape))
    rows, index = block.reshape(-1, table.shape[1]), np.min_scalar_type(len(table) - 1)
    while True:
        choices = bits.random_raw(math.ceil(len(rows) * index.itemsize / 8)).view(index)[: len(rows)]
        table.take(choices, axis=0, out=rows, mode="clip")  # the default mode copies `out`
        yield from block


class Plain(NamedTuple):
    stepper: Callable[[np.ndarray], Step]  # binds the states; a step takes the force and works in place
    driven: slice  # the states that have noise
    diffusion: float
    initial: Sequence[float]
    noise: float
    force: Callable[[np.ndarray], np.ndarray] = np.zeros_like

    def log_likelihood(
        self, times: np.ndarray, values: np.ndarray, members: int, increments: str = "two-point"
    ) -> float:
        states, total, bits = np.outer(self.initial, np.ones(members)), 0.0, np.random.SFC64()
        step, driven, scale = self.stepper(states), states[self.driven].ravel(), self.diffusion * DT**0.5
        kicks, errors = noise(increments, driven.shape, bits), noise("gaussian", (members,), bits)
        ends = np.rint(times / DT).astype(int).tolist()
        forces, seen, gap = self.force(DT * np.arange(ends[-1])).tolist(), states[0], np.empty(members)
        for begin, end, value in zip([0, *ends], ends, values.tolist(), strict=False):
            for force in forces[begin:end]:
                step(force)
                add_scaled(driven, scale, next(kicks))
            mean = seen.mean()
            covariances = states @ np.subtract(seen, mean, gap) / (members - 1)
            variance = covariances[0] + self.noise**2
            total -= ((value - mean) ** 2 / variance + math.log(2 * math.pi * variance)) / 2
            add_scaled(np.subtract(value, seen, gap), self.noise, next(errors))
            for state, gain in zip(states, covariances / variance, strict=True):
                add_scaled(state, gain, gap)
        return total
