"""Which filter a study gets, as far as its equations and its record decide."""

from collections.abc import Sequence
from typing import Any

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.memory import check_room
from bayesid.core.settings import FilterKeys, FilterSettings
from bayesid.integrate.layout import is_located, is_written_out
from bayesid.likelihood.filters.base import Filter
from bayesid.likelihood.filters.differenced import DifferencedKalmanFilter
from bayesid.likelihood.filters.ekf import ExtendedKalmanFilter
from bayesid.likelihood.filters.enkf import EnsembleKalmanFilter
from bayesid.likelihood.filters.guided import GuidedParticleFilter
from bayesid.likelihood.filters.kde_pf import KdeParticleFilter
from bayesid.likelihood.filters.pf import ParticleFilter
from bayesid.likelihood.filters.ukf import UnscentedKalmanFilter
from bayesid.model.equations import Model
from bayesid.model.notation.laws import Law

FILTERS: dict[str, type[Filter]] = {
    kind.kind: kind
    for kind in (
        ExtendedKalmanFilter,
        UnscentedKalmanFilter,
        EnsembleKalmanFilter,
        ParticleFilter,
        KdeParticleFilter,
        GuidedParticleFilter,
    )
}
GAUSSIAN_KINDS = ("ekf", "ukf")
TWO_POINT_STEPS = 32  # between any two observations, for their sum to pass for a Gaussian
LONG_RECORD = 10_000  # rows; an ensemble's estimate gets noisier with each one
LARGEST_PATH_IN_LANES, LARGEST_BELIEF_IN_LANES = 50, 5  # states, with exact steps
ONE_PATH = FilterSettings(kind="pf", increments="gaussian").but(members=1)
_ENSEMBLE_NAMES = {
    "enkf": "EnKF",
    "pf": "particle filter",
    "guided": "guided particle filter",
    "kde-pf": "KDE particle filter",
}


def new_filter(model: Model, settings: FilterSettings, lagged: bool = False) -> Filter:
    is_differenced = settings.kind == "ekf" and not is_written_out(model)
    return (DifferencedKalmanFilter if is_differenced else FILTERS[settings.kind])(model, settings, lagged)


def settle(keys: FilterKeys, model: Model, steps: Sequence[Array] = ()) -> FilterSettings:
    """Decide `kind` and `increments`, and refuse what cannot work. `members` may be left at "auto".

    `steps` has, for each record, the number of steps before each row.
    """
    settings = FilterSettings().but(**vars(keys))
    if model.deterministic:
        return ONE_PATH.stepping_as(settings)
    kind = _default_kind(model, sum(map(len, steps))) if settings.kind == "auto" else settings.kind
    FILTERS[kind].check_observations(model)
    if kind in GAUSSIAN_KINDS:
        return FilterSettings().but(kind=kind).stepping_as(settings)
    check_ensemble_fits(model, settings.members)
    fewest_steps = min((int(counts[counts > 0].min()) for counts in steps if counts.any()), default=0)
    increments = settings.increments
    has_given_steps = not model.stepping.automatic and model.stepping.scheme in ("euler", "rk4")
    can_be_two_point = (
        has_given_steps and settings.sampling == "random" and not (model.code or is_located(model))
    )
    if increments == "two-point" and not can_be_two_point:
        raise InputError(
            'filter.increments = "two-point" needs a model.dt with "euler" or "rk4", and works with neither Latin '
            'hypercube sampling, [model.python] nor an event at a condition; set it to "gaussian"'
        )
    if increments == "auto":
        unchanged = kind in ("enkf", "pf") and fewest_steps >= TWO_POINT_STEPS and _noise_is_smoothed(model)
        increments = "two-point" if can_be_two_point and unchanged else "gaussian"
    return settings.but(kind=kind, increments=increments)


def check_ensemble_fits(model: Model, members: int | str, processes: int = 1) -> None:
    """Drawing the initial states, or taking their moments, makes copies; and Python code makes more."""
    if isinstance(members, int):
        rows = (8 if model.code else 4) * len(model.states) + 2 * len(model.observations) + 6
        check_room(
            8.0 * rows * members * processes,
            f"{members:,} members of {len(model.states)} states"
            + f" in {processes} processes" * (processes > 1),
            "lower filter.members" + " or run.workers" * (processes > 1),
        )


def guide_for(model: Model) -> FilterSettings:
    """The cheapest filter that has no noise. It takes any observation as the nearest Gaussian."""
    return ONE_PATH if model.deterministic else FilterSettings(kind="ekf")


def is_noisy(settings: FilterSettings) -> bool:
    return settings.kind not in GAUSSIAN_KINDS and settings.members != 1


def runs_in_lanes(model: Model, settings: FilterSettings) -> bool:
    """Whether a batch has a parameter set in each lane. Otherwise members, or a matrix's columns, fill the lanes."""
    if model.code or model.has_moving_breaks or is_noisy(settings):
        return False
    if model.stepping.scheme == "exact":
        return len(model.states) <= (
            LARGEST_PATH_IN_LANES if settings.members == 1 else LARGEST_BELIEF_IN_LANES
        )
    return settings.members == 1 or not is_located(model)


def can_settle(model: Model, settings: FilterSettings) -> bool:
    """Whether the Kalman filter that keeps its gains will do. A lone long path is its mean, and fills no lanes."""
    is_long_path = settings.members == 1 and len(model.states) > LARGEST_PATH_IN_LANES
    return model.stepping.scheme == "exact" and (
        settings.kind == "ekf" or (is_long_path and model.linear_gaussian)
    )


def describe(settings: FilterSettings) -> str:
    if settings.members == 1:
        return "the exact likelihood of a model without noise"
    if settings.kind in GAUSSIAN_KINDS:
        return f"the {settings.kind.upper()}"
    name = _ENSEMBLE_NAMES[settings.kind]
    increments = " and two-point increments" if settings.increments == "two-point" else ""
    return f"the {name} with {settings.members} members{increments}"


def label(settings: FilterSettings) -> str:
    """A name for a likelihood, by which its random streams and its entries in a journal go."""
    return (
        describe(settings)
        + f", halved {settings.halvings} times" * bool(settings.halvings)
        + ", automatic" * settings.automatic_steps
        + f", care {settings.care}" * bool(settings.care)
    )


def filter_facts(settings: FilterSettings) -> dict[str, Any]:
    """For a summary: only the settings that this kind of filter has."""
    keys = {"kind"} if settings.kind in GAUSSIAN_KINDS else {"kind", "members", "increments"}
    facts = settings.model_dump(include=keys)
    return {**facts, "kind": "pf", "guided": True} if settings.kind == "guided" else facts


def _default_kind(model: Model, rows: int) -> str:
    has_counts = any(isinstance(rule, Law) and rule.family.discrete for rule in model.next.values())
    if has_counts or not all(law.gaussian for law in model.observations.values()):
        return "pf"
    return "ekf" if model.linear_gaussian or rows > LONG_RECORD else "enkf"


def _noise_is_smoothed(model: Model) -> bool:
    """Whether the noise is additive, and is integrated once more before anything observes it.

    A state that is driven by ±√h directly lies on a lattice, which a precise sensor would see.
    """
    driven = [state for state, row in zip(model.states, model.diffusion, strict=True) if any(row)]
    observed = any(part.has(*driven) for law in model.observations.values() for part in law.arguments)
    return bool(driven) and model.additive_noise and not observed
