"""The dense Duffing study in pypomp and in cuthbert: compiled, vectorised over members, in both precisions."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import cuthbert
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from cuthbert.ensemble_kalman import ensemble_kalman_filter
from jax.scipy.stats import norm
from support import TRUTH

from benchmarks.plain import TABLES

DT, STEPS, SIGMA, NOISE = 0.005, 40, 0.015, 0.013**0.5
PRIORS = {"c": (0.39, 0.045), "k1": (-1.3, 0.15), "k3": (1.3, 0.15)}
SEEDS = itertools.count()


def advance(u: Any, v: Any, p: Any, start: Any, key: Any, increments: str) -> tuple[Any, Any]:
    """From one row to the next. Increments come from few bits, as NumPy's do: `jax.random.normal` is slow."""
    gaussian = increments == "gaussian"
    words = jax.random.bits(key, (math.ceil(STEPS / (2 if gaussian else 32)), *u.shape), jnp.uint32)
    if gaussian:  # looked up before the loop, while single bits are faster picked inside it
        normals = jnp.asarray(TABLES["gaussian"][:, 0])[jnp.concatenate([words >> 16, words & 0xFFFF])]

    def step(state: tuple[Any, Any], own: tuple[Any, Any]) -> tuple[tuple[Any, Any], None]:
        (u, v), (force, i) = state, own
        kick = normals[i] if gaussian else 2 * (words[i // 32] >> i % 32 & 1).astype(v.dtype) - 1
        slope = force - p["c"] * v - u * (p["k1"] + p["k3"] * u * u)
        return (u + DT * v, v + DT * slope + SIGMA * DT**0.5 * kick), None

    indices = jnp.arange(STEPS, dtype=jnp.uint32)
    steps = 0.3 * jnp.cos(1.25 * (start + DT * indices)), indices
    # XLA fuses a few unrolled steps to advantage; with all 40 it is many times slower.
    return jax.lax.scan(step, (u, v), steps, unroll=8 if gaussian else 4)[0]


def pomp_model(times: np.ndarray, values: np.ndarray, increments: str) -> Any:
    """pypomp finds its functions' arguments by these names."""

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"u": 1.0, "v": 0.0}

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        return dict(zip("uv", advance(X_["u"], X_["v"], theta_, t, key, increments), strict=True))

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return norm.logpdf(Y_["y"], X_["u"], NOISE)

    def dprior(theta_: Any) -> Any:
        return sum(norm.logpdf(theta_[name], *prior) for name, prior in PRIORS.items())

    record, start = pd.DataFrame({"y": values}, index=times), pypomp.PompParameters(TRUTH)
    return pypomp.Pomp(record, start, ["u", "v"], 0.0, rinit, rproc, dmeas=dmeas, dprior=dprior, nstep=1)


def pomp_filter(times: np.ndarray, values: np.ndarray, members: int, increments: str) -> Callable[[Any], Any]:
    model = pomp_model(times, values, increments)

    def log_likelihood(key: Any) -> Any:
        model.pfilter(members, key=key, thresh=0.5)
        return model.results_history[-1].payload["logLiks"].item()

    return log_likelihood


def cuthbert_filter(
    times: np.ndarray, values: np.ndarray, members: int, increments: str
) -> Callable[[Any], Any]:
    def dynamics(row: Any) -> Any:
        return lambda state, key: jnp.stack(advance(*state, TRUTH, row[0] - STEPS * DT, key, increments))

    def observation(row: Any) -> Any:
        return lambda state: state[:1], jnp.array([[NOISE]]), row[1:]

    enkf = ensemble_kalman_filter.build_filter(
        lambda key: jnp.array([1.0, 0.0]), dynamics, observation, members
    )

    @jax.jit
    def log_likelihood(key: Any) -> Any:
        rows, (first, rest) = jnp.asarray(np.column_stack([times, values])), jax.random.split(key)
        return cuthbert.filter(enkf, rows, enkf.init_prepare(key=first), key=rest).log_normalizing_constant[
            -1
        ]

    return log_likelihood


def likelihoods(
    times: np.ndarray, values: np.ndarray, members: int, increments: str
) -> dict[str, Callable[[], float]]:
    def at_precision(build: Any, bits: int) -> Callable[[], float]:
        with jax.enable_x64(bits == 64):
            function = build(times, values, members, increments)

        def call() -> float:
            with jax.enable_x64(bits == 64):
                return float(function(jax.random.key(next(SEEDS))))

        call()  # compiles
        return call

    builders = {"pypomp particle filter": pomp_filter, "cuthbert EnKF": cuthbert_filter}
    return {
        f"{name}, float{bits}": at_precision(build, bits)
        for name, build in builders.items()
        for bits in (64, 32)
    }


def particle_mcmc(
    times: np.ndarray, values: np.ndarray, covariance: np.ndarray, draws: int
) -> Callable[[], Any]:
    """It is given a start at the truth and the best proposal, so it needs no warm-up. Returns draws by name."""
    model = pomp_model(times, values, "two-point")
    proposal = pypomp.MVNRWFull(covariance * 2.38**2 / 3, list(TRUTH))

    def sample() -> dict[str, np.ndarray]:
        model.pmcmc(128, draws, proposal, key=jax.random.key(next(SEEDS)), thresh=0.5)
        traces = model.results_history[-1].payload["traces"]
        return {name: traces.sel(variable=name).to_numpy().reshape(1, -1) for name in TRUTH}

    sample()  # compiles
    return sample
