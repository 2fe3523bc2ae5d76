"""The kinds of distribution. One table serves priors, initial states, maps and observations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy
from sympy import exp, log, sqrt

from bayesid.model.notation.functions import (
    SPECIAL,
    count_at,
    either,
    fabs,
    floor,
    lgamma,
    maximum,
    minimum,
    sign,
    step,
)

ndtr, log_ndtr, i0e, stdtr, stdtrit, gammainc, gammaincc, gammaincinv, betainc, betaincinv = SPECIAL.values()

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
COUNT_FLOOR = 0.25  # added to a count's variance, so that its nearest Gaussian never has none
NEXT_TO_NOTHING = 1e-300  # keeps 0 log 0 at zero


@dataclass(frozen=True)
class Family:
    """A kind of distribution. Its functions take the family's arguments in order, after any value."""

    arguments: tuple[str, ...]
    log_density: Callable[..., sympy.Expr]
    centre_and_spread: Callable[..., tuple[Any, Any]]  # of the nearest Gaussian
    scipy: Callable[..., tuple[Any, ...]]  # name in scipy.stats, shapes…, loc, scale
    log_tails: Callable[..., tuple[Any, Any]] | None  # of a value or less, and of that value or more
    quantile: Callable[..., sympy.Expr] | None  # at the rank that a standard normal has
    positive: tuple[str, ...] = ()
    support: Callable[..., tuple[Any, Any]] = lambda *_: (-math.inf, math.inf)
    is_open: bool = False  # its density may be zero or infinite at the ends of its support
    gaussian: bool = False  # the nearest Gaussian is exact
    logarithmic: bool = False  # the nearest Gaussian describes the value's logarithm
    discrete: bool = False
    circular: bool = False
    has_heavy_tails: bool = False


def where_positive(value: sympy.Expr, *arguments: sympy.Expr) -> sympy.Expr:
    """`value`, or NaN unless every argument is above zero. log Γ alone would be finite below it."""
    for argument in arguments:
        if not sympy.S(argument).is_positive:
            value = either(argument, value, sympy.nan)
    return value


def _normal(x: Any, mean: Any, sd: Any) -> sympy.Expr:
    return -(((x - mean) / sd) ** 2) / 2 - log(sd) - LOG_ROOT_TWO_PI


def _student_t(x: Any, df: Any, loc: Any, scale: Any) -> sympy.Expr:
    normaliser = lgamma((df + 1) / 2) - lgamma(df / 2) - log(df * math.pi) / 2 - log(scale)
    return normaliser - (df + 1) / 2 * log(1 + ((x - loc) / scale) ** 2 / df)


def _uniform(x: Any, lo: Any, hi: Any) -> sympy.Expr:
    return log(step(x - lo) * step(hi - x) / (hi - lo))


def _gamma(x: Any, shape: Any, rate: Any) -> sympy.Expr:
    return where_positive(shape * log(rate) + (shape - 1) * log(x) - rate * x - lgamma(shape), shape)


def _beta(x: Any, a: Any, b: Any) -> sympy.Expr:
    return where_positive(
        (a - 1) * log(x) + (b - 1) * log(1 - x) + lgamma(a + b) - lgamma(a) - lgamma(b), a, b
    )


def _poisson(x: Any, rate: Any) -> sympy.Expr:
    return x * log(rate + NEXT_TO_NOTHING) - rate - lgamma(x + 1)


def _negative_binomial(x: Any, mean: Any, size: Any) -> sympy.Expr:
    ways = lgamma(x + size) - lgamma(size) - lgamma(x + 1)
    # Beyond this size the terms would cancel to nothing but rounding, and the limit is closer.
    exact = ways + x * log((mean + NEXT_TO_NOTHING) / (mean + size)) - size * log(1 + mean / size)
    return where_positive(either(size - 1e9, _poisson(x, mean), exact), size)


def _binomial(x: Any, trials: Any, chance: Any) -> sympy.Expr:
    ways = lgamma(trials + 1) - lgamma(x + 1) - lgamma(trials - x + 1) + log(step(trials - x + 1e-9))
    return (
        ways
        + x * log(maximum(chance, NEXT_TO_NOTHING))
        + (trials - x) * log(maximum(1 - chance, NEXT_TO_NOTHING))
        + log(step(chance) * step(1 - chance))
    )


def _von_mises(x: Any, mean: Any, kappa: Any) -> sympy.Expr:
    return where_positive(-2 * kappa * sympy.sin((x - mean) / 2) ** 2 - log(2 * math.pi * i0e(kappa)), kappa)


def _symmetric(log_cdf: Callable[[Any], Any], distance: Any) -> tuple[Any, Any]:
    """The two log tails of a symmetric distribution, at a standardised distance from its centre."""
    return log_cdf(distance), log_cdf(-distance)


def _complementary(share: Any) -> tuple[Any, Any]:
    """The two log tails of a continuous distribution, from its cumulative probability."""
    share = minimum(maximum(share, 0), 1)
    return log(share), log(1 - share)


def _count(z: Any, mean: Any, sd: Any, most: Any, cdf: Any, log_mass: Any, a: Any, b: Any) -> sympy.Expr:
    """The quantile of a count at the rank of the standard normal `z`, by a search from a first guess.

    The guess is the normal approximation where the sd is 10 or more, and otherwise the mean. `a` and `b` are those of
    Panjer's recursion, p(k) = (a + b / k) p(k − 1).
    """
    guess = floor(minimum(maximum(mean + sd * z * step(sd - 10), 0), most))
    return count_at(ndtr(z), guess, cdf(guess), exp(log_mass(guess)), a, b)


def _poisson_quantile(z: Any, rate: Any) -> sympy.Expr:
    return _count(
        z, rate, sqrt(rate), 1e300, lambda k: gammaincc(k + 1, rate), lambda k: _poisson(k, rate), 0, rate
    )


def _negative_binomial_quantile(z: Any, mean: Any, size: Any) -> sympy.Expr:
    share = mean / (mean + size)
    return _count(
        z,
        mean,
        sqrt(mean + mean**2 / size),
        1e300,
        lambda k: betainc(size, k + 1, 1 - share),
        lambda k: _negative_binomial(k, mean, size),
        share,
        (size - 1) * share,
    )


def _binomial_cdf(x: Any, trials: Any, chance: Any) -> sympy.Expr:
    """P(X ≤ x), by the regularised incomplete beta function."""
    return either(trials - x, betainc(trials - x, x + 1, 1 - chance), 1)


def _binomial_quantile(z: Any, trials: Any, chance: Any) -> sympy.Expr:
    whole, odds = floor(trials + 0.5), chance / (1 - chance + 1e-100)
    count = _count(
        z,
        whole * chance,
        sqrt(whole * chance * (1 - chance)),
        whole,
        lambda k: _binomial_cdf(k, whole, chance),
        lambda k: _binomial(k, whole, chance),
        -odds,
        (whole + 1) * odds,
    )
    if sympy.S(trials).is_number and float(trials) == 1:  # a switch between two regimes needs no search
        count = either(ndtr(z) - (1 - chance), 1, 0)
    return where_positive(count, whole + 1, chance + NEXT_TO_NOTHING, step(1 - chance))


def _above_zero(*_: Any) -> tuple[float, float]:
    return 0.0, math.inf


FAMILIES = {
    "normal": Family(
        ("mean", "sd"),
        _normal,
        lambda mean, sd: (mean, sd),
        lambda mean, sd: ("norm", mean, sd),
        lambda x, mean, sd: _symmetric(log_ndtr, (x - mean) / sd),
        lambda z, mean, sd: mean + sd * z,
        positive=("sd",),
        gaussian=True,
    ),
    "lognormal": Family(
        ("mu", "sigma"),
        lambda x, mu, sigma: _normal(log(x), mu, sigma) - log(x),
        lambda mu, sigma: (mu, sigma),
        lambda mu, sigma: ("lognorm", sigma, 0, np.exp(mu)),
        lambda x, mu, sigma: _symmetric(log_ndtr, (log(x) - mu) / sigma),
        lambda z, mu, sigma: exp(mu + sigma * z),
        positive=("sigma",),
        support=_above_zero,
        is_open=True,
        gaussian=True,
        logarithmic=True,
    ),
    "uniform": Family(
        ("lo", "hi"),
        _uniform,
        lambda lo, hi: ((lo + hi) / 2, (hi - lo) / math.sqrt(12)),
        lambda lo, hi: ("uniform", lo, hi - lo),
        lambda x, lo, hi: _complementary((x - lo) / (hi - lo)),
        lambda z, lo, hi: lo + (hi - lo) * ndtr(z),
        support=lambda lo, hi: (lo, hi),
    ),
    "loguniform": Family(
        ("lo", "hi"),
        lambda x, lo, hi: log(step(x - lo) * step(hi - x) / log(hi / lo)) - log(x),
        lambda lo, hi: (log(lo * hi) / 2, log(hi / lo) / math.sqrt(12)),
        lambda lo, hi: ("loguniform", lo, hi, 0, 1),
        lambda x, lo, hi: _complementary(log(x / lo) / log(hi / lo)),
        lambda z, lo, hi: lo * exp(log(hi / lo) * ndtr(z)),
        positive=("lo", "hi"),
        support=lambda lo, hi: (lo, hi),
        logarithmic=True,
    ),
    "halfnormal": Family(
        ("sd",),
        lambda x, sd: _normal(x, 0, sd) + math.log(2),
        lambda sd: (sd * math.sqrt(2 / math.pi), sd * math.sqrt(1 - 2 / math.pi)),
        lambda sd: ("halfnorm", 0, sd),
        lambda x, sd: (log(2 * ndtr(x / sd) - 1), log_ndtr(-x / sd) + math.log(2)),
        lambda z, sd: sd * sqrt(2 * gammaincinv(0.5, ndtr(z))),
        positive=("sd",),
        support=_above_zero,
    ),
    "exponential": Family(
        ("rate",),
        lambda x, rate: log(rate) - rate * x,
        lambda rate: (1 / rate, 1 / rate),
        lambda rate: ("expon", 0, 1 / rate),
        lambda x, rate: (log(1 - exp(-rate * x)), -rate * x),
        lambda z, rate: -log_ndtr(-z) / rate,
        positive=("rate",),
        support=_above_zero,
    ),
    "gamma": Family(
        ("shape", "rate"),
        _gamma,
        lambda shape, rate: (shape / rate, sqrt(shape) / rate),
        lambda shape, rate: ("gamma", shape, 0, 1 / rate),
        lambda x, shape, rate: (log(gammainc(shape, rate * x)), log(gammaincc(shape, rate * x))),
        lambda z, shape, rate: gammaincinv(shape, ndtr(z)) / rate,
        positive=("shape", "rate"),
        support=_above_zero,
        is_open=True,
    ),
    "beta": Family(
        ("a", "b"),
        _beta,
        lambda a, b: (a / (a + b), sqrt(a * b / (a + b + 1)) / (a + b)),
        lambda a, b: ("beta", a, b, 0, 1),
        lambda x, a, b: (log(betainc(a, b, x)), log(betainc(b, a, 1 - x))),
        lambda z, a, b: betaincinv(a, b, ndtr(z)),
        positive=("a", "b"),
        support=lambda a, b: (0.0, 1.0),
        is_open=True,
    ),
    "student_t": Family(
        ("df", "loc", "scale"),
        _student_t,
        lambda df, loc, scale: (loc, scale * sqrt((df + 3) / (df + 1))),  # equal Fisher information
        lambda df, loc, scale: ("t", df, loc, scale),
        lambda x, df, loc, scale: _symmetric(lambda t: log(stdtr(df, t)), (x - loc) / scale),
        lambda z, df, loc, scale: loc + scale * stdtrit(df, ndtr(z)),
        positive=("df", "scale"),
        has_heavy_tails=True,
    ),
    "cauchy": Family(
        ("loc", "scale"),
        lambda x, loc, scale: -log(1 + ((x - loc) / scale) ** 2) - log(math.pi * scale),
        lambda loc, scale: (loc, scale * math.sqrt(2)),  # equal Fisher information
        lambda loc, scale: ("cauchy", loc, scale),
        lambda x, loc, scale: _symmetric(lambda t: log(stdtr(1, t)), (x - loc) / scale),
        lambda z, loc, scale: loc + scale * sympy.tan(math.pi * (ndtr(z) - 0.5)),
        positive=("scale",),
        has_heavy_tails=True,
    ),
    "laplace": Family(
        ("loc", "scale"),
        lambda x, loc, scale: -fabs(x - loc) / scale - log(2 * scale),
        lambda loc, scale: (loc, scale * math.sqrt(2)),
        lambda loc, scale: ("laplace", loc, scale),
        lambda x, loc, scale: _symmetric(
            lambda t: either(t, log(1 - exp(-t) / 2), t - math.log(2)), (x - loc) / scale
        ),
        lambda z, loc, scale: loc - scale * sign(z) * (log_ndtr(-fabs(z)) + math.log(2)),
        positive=("scale",),
        has_heavy_tails=True,
    ),
    "von_mises": Family(
        ("mean", "kappa"),
        _von_mises,
        lambda mean, kappa: (mean, 1 / sqrt(kappa)),
        lambda mean, kappa: ("vonmises", kappa, mean, 1),
        None,
        None,
        positive=("kappa",),
        circular=True,
    ),
    "poisson": Family(
        ("rate",),
        _poisson,
        lambda rate: (rate, sqrt(fabs(rate) + COUNT_FLOOR)),
        lambda rate: ("poisson", rate, 0),
        lambda x, rate: (log(gammaincc(x + 1, rate)), log(either(x, gammainc(x, rate), 1))),
        _poisson_quantile,
        support=_above_zero,
        discrete=True,
    ),
    "negative_binomial": Family(
        ("mean", "size"),
        _negative_binomial,
        lambda mean, size: (mean, sqrt(fabs(mean) + mean**2 / size + COUNT_FLOOR)),
        lambda mean, size: ("nbinom", size, size / (size + mean), 0),
        lambda x, mean, size: (
            log(betainc(size, x + 1, size / (size + mean))),
            log(either(x, betainc(x, size, mean / (size + mean)), 1)),
        ),
        _negative_binomial_quantile,
        positive=("size",),
        support=_above_zero,
        discrete=True,
    ),
    "binomial": Family(
        ("trials", "chance"),
        _binomial,
        lambda trials, chance: (trials * chance, sqrt(fabs(trials * chance * (1 - chance)) + COUNT_FLOOR)),
        lambda trials, chance: ("binom", np.round(trials), chance, 0),
        lambda x, trials, chance: (
            log(_binomial_cdf(x, trials, chance)),
            log(_binomial_cdf(trials - x, trials, 1 - chance)),
        ),
        _binomial_quantile,
        support=lambda trials, chance: (0.0, trials),
        discrete=True,
    ),
}
