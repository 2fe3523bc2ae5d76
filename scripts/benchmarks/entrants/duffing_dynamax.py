"""The dense Duffing record: emcee over dynamax's EKF, with a walker in each lane."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

from benchmarks.entrants.ensemble import sample

DT, STEPS, SIGMA, VARIANCE = 0.005, 40, 0.015, 0.013
GAP = DT * STEPS
# dynamax adds noise once a row, and not as a function of the state. This is a free mass's over one row.
NOISE = SIGMA**2 * np.array([[GAP**3 / 3, GAP**2 / 2], [GAP**2 / 2, GAP]])


def log_likelihood(point: jax.Array, forces: jax.Array, values: jax.Array) -> jax.Array:
    c, k1, k3 = point

    def step(state: tuple[jax.Array, ...], force: jax.Array) -> tuple[tuple[jax.Array, ...], None]:
        u, v = state
        return (u + DT * v, v + DT * (force - c * v - u * (k1 + k3 * u * u))), None

    def advance(state: jax.Array, own: jax.Array) -> jax.Array:
        return jnp.stack(jax.lax.scan(step, tuple(state), own)[0])

    first, noise = advance(jnp.array([1.0, 0.0]), forces[0]), jnp.asarray(NOISE)
    model = ParamsNLGSSM(first, noise, advance, noise, lambda state, _: state[:1], jnp.array([[VARIANCE]]))
    return extended_kalman_filter(model, values[:, None], forces, output_fields=[]).marginal_loglik


if __name__ == "__main__":
    values = np.loadtxt(sys.argv[1], delimiter=",", skiprows=1, usecols=1)
    forces = 0.3 * np.cos(1.25 * DT * np.arange(STEPS * len(values))).reshape(-1, STEPS)
    batch = jax.jit(jax.vmap(lambda point: log_likelihood(point, jnp.asarray(forces), jnp.asarray(values))))
    c, k1, k3 = sample(lambda points: np.asarray(batch(points)), (0.39, -1.3, 1.3), (0.045, 0.15, 0.15))
    np.savez(sys.argv[2], c=c, k1=k1, k3=k3)
