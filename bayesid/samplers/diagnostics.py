"""R-hat, effective sample size and Pareto smoothing, from ArviZ.

All use of ArviZ is here. The diagnostics come from its package `arviz_stats`, which works on plain arrays. The rest of
it takes seconds to import, and is needed only to open a result in it.
"""

import contextlib
import functools
import logging
import math
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array

FEWEST_DRAWS = 4  # in a chain, for ArviZ to give an R-hat or an ESS


@functools.cache
def _statistics() -> Any:
    """ArviZ's statistics of arrays, imported on first use.

    Where xarray is installed, `arviz_stats` would load it and pandas too. So xarray is hidden meanwhile, and that
    reduced copy of the package is then forgotten, which leaves any later import of ArviZ whole.
    """
    is_reduced = not {"xarray", "arviz_stats"} & sys.modules.keys()
    hidden: Any = dict.fromkeys(["xarray", "arviz_base"] * is_reduced)
    sys.modules.update(hidden)
    try:
        from arviz_stats.base import array_stats
    finally:
        for name in [
            *hidden,
            *(name for name in sys.modules if is_reduced and name.startswith("arviz_stats")),
        ]:
            del sys.modules[name]
    return array_stats


@functools.cache
def _arviz() -> Any:
    """The ArviZ module, imported on first use."""
    logging.getLogger("arviz").setLevel(logging.ERROR)
    with _quietly():
        try:
            import arviz
        except (OSError, RuntimeError):
            # 0.23 writes a daily stamp at home, which may be read-only or absent, or be in use by another process.
            with _temporary_home():
                import arviz
    return arviz


@contextlib.contextmanager
def _temporary_home() -> Iterator[None]:
    """Point the home and cache folders at a temporary one, within the block."""
    before = {name: os.environ.get(name) for name in ("HOME", "XDG_CACHE_HOME")}
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(dict.fromkeys(before, folder))
        try:
            yield
        finally:
            for name, value in before.items():
                del os.environ[name]
                os.environ.update({} if value is None else {name: value})


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _can_be_judged(draws: Array) -> bool:
    """Whether there are enough draws, and no NaN.

    Of a NaN, ArviZ complains through a logger that is out of our reach.
    """
    return draws.shape[1] >= FEWEST_DRAWS and not np.isnan(draws).any()


def r_hat(draws: Array) -> float:
    """The rank-normalised split R-hat of chains × draws, or NaN if there is none.

    One chain is compared with itself, half against half.
    """
    if len(draws) == 1:
        draws = draws[0, : draws.shape[1] // 2 * 2].reshape(2, -1)
    with _quietly():
        bounded = np.nan_to_num(draws)  # the same ranks, and no NaN in the distances from an infinite median
        return float(_statistics().rhat(bounded)) if _can_be_judged(draws) else math.nan


def effective_draws(draws: Array, tails: bool = False) -> float:
    """The bulk ESS of chains × draws, or with `tails` that of the 5% and 95% points. NaN if there is none."""
    options = {"method": "tail", "prob": (0.05, 0.95)} if tails else {"method": "bulk"}
    with _quietly():
        return float(_statistics().ess(draws, **options)) if _can_be_judged(draws) else math.nan


def smoothed_weights(log_weights: Array) -> tuple[Array, float]:
    """Pareto-smoothed importance weights that sum to one, and the tail's shape k. Above 0.7 they mislead."""
    if not np.isfinite(log_weights).any():
        return np.full(len(log_weights), 1 / len(log_weights)), math.inf
    log_weights = np.maximum(log_weights - log_weights.max(), -600.0)
    if np.ptp(log_weights) < 1e-6:
        return np.full(len(log_weights), 1 / len(log_weights)), 0.0
    with _quietly():
        try:  # it takes log-likelihoods, the negatives of the log-weights
            smoothed, shape = _statistics().psislw(-log_weights)
        except ValueError:
            smoothed, shape = log_weights, math.nan
    if math.isnan(shape) or np.isnan(smoothed).any():  # a tail of equal values cannot be fitted
        smoothed, shape = log_weights, math.inf
    weights = np.exp(np.asarray(smoothed) - np.max(smoothed))
    return weights / weights.sum(), float(shape)


def open_netcdf(content: bytes) -> Any:
    """ArviZ's object for the bytes of a netCDF file, loaded wholly into memory."""
    arviz = _arviz()
    with tempfile.TemporaryDirectory() as folder, _quietly():
        path = Path(folder) / "result.nc"
        path.write_bytes(content)
        if not hasattr(arviz, "psislw"):
            with arviz.from_netcdf(path) as tree:
                return tree.load()
        with arviz.rc_context({"data.load": "eager"}):
            return arviz.from_netcdf(path)
