"""The filters that suit a study, each by the part that it can play.

Filters are picked by name only here and in `spec.py`. What lies above asks for "the surrogate" or "the bootstrap
filter", measures what it is given, and decides between them: see `inference/refinement`. Each function that takes
a spec keeps that spec's steps and quadrature.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.compiler.lanes import padded
from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.registry import registered_filter
from bayesid.core.resources import check_room
from bayesid.core.settings import FilterKeys
from bayesid.integrate.layout import uses_adaptive_integrator
from bayesid.likelihood.builder import builder_of
from bayesid.likelihood.filters.twisting import twisting_bytes
from bayesid.likelihood.large.localisation import geometry_of
from bayesid.likelihood.spec import TRAJECTORY, Spec, surrogate_for
from bayesid.model.equations import Model
from bayesid.model.forms import LOCAL_FILTER
from bayesid.model.notation.laws import Law
from bayesid.model.stencils import StencilModel
from bayesid.study import Study


@dataclass(frozen=True)
class FilterPolicy:
    """The limits within which a filter and its members are chosen."""

    two_point_steps: int = 32  # between any two observations, for their sum to pass for a Gaussian
    # Rows beyond which the default is the EKF, since each adds to an ensemble's noise.
    long_record: int = 10_000
    fewest_members: int = 128  # a smaller EnKF is biased, however quiet
    fewest_per_state: int = 16  # since it estimates a covariance
    forecasting_members: int = 512  # for a single pass, where there is no posterior to size an ensemble by
    first_local_members: int = 32  # enough for the local filter to follow a record, and so to find the peak
    first_radius: float = 4.0  # in distances from one state to the next
    most_members: int = 50_000
    most_in_code: int = 4096  # fewer, since code is far slower than a compiled formula
    most_guided: int = 512  # guided particles that are still noisy with so many have a poor twisting function
    most_updates: float = 3e8  # members × steps × states in one likelihood: about a tenth of a second
    adaptive_step: int = 8  # in that product, an adaptive step counts as so many fixed ones
    row: int = 20  # and so does the analysis of a row
    most_twisting_bytes: float = 500e6  # for the guided filter's tables, which every process holds


FILTER = FilterPolicy()


def first_spec(study: Study, **changes: Any) -> Spec:
    """The study's own [filter] with any `changes` to its keys. Members and steps may be left open.

    For "auto" it is the filter of a single pass, such as `loglik` makes. A run chooses its own by measuring.
    """
    model, keys = study.model, study.settings.filter.but(**changes)
    if model.stepping.automatic or model.is_large:
        steps = [np.zeros(len(record.time)) for record in study.records]
    else:
        steps = [grid.steps for grid in builder_of(study).time_grids(Spec("auto"))]
    return resolve(keys, model, steps)


def resolve(keys: FilterKeys, model: Model, steps: Sequence[Array] = ()) -> Spec:
    """Decide the filter and its increments as far as the model decides them, and refuse what cannot work.

    `steps` has, for each record, the number of steps before each row.
    """
    if model.deterministic:
        return TRAJECTORY
    if isinstance(model, StencilModel):
        return Spec("ekf") if model.has_kalman_filter else _local(keys, model)
    spec = Spec.from_tree(vars(keys))
    spec = spec if keys.is_named else spec.but(filter_kind=_default_kind(model, sum(map(len, steps))))
    spec.filter_class.check_observations(model)
    if not spec.is_noisy:
        return Spec(spec.filter_kind)
    check_ensemble_fits(model, spec.members)
    return spec.but(increments=_increments(spec, model, steps))


def _local(keys: FilterKeys, model: StencilModel) -> Spec:
    """The local filter, with the first guesses at whatever the study leaves to be chosen."""
    members = FILTER.first_local_members if keys.members == "auto" else keys.members
    check_ensemble_fits(model, members)
    radius = keys.radius or FILTER.first_radius * geometry_of(model).spacing
    return Spec(
        LOCAL_FILTER,
        members,
        radius=radius,
        inflation=keys.inflation or 1.0,
        blocks=keys.blocks or 0,
        increments="gaussian",
    )


def has_choice_of_filter(study: Study) -> bool:
    """Whether bayesid may choose the filter, and the model is one for which the cheapest is not exact."""
    return not (study.settings.filter.is_named or study.model.deterministic or study.model.linear_gaussian)


def surrogate(study: Study, spec: Spec) -> Spec:
    """The cheapest likelihood without noise: the EKF, or the trajectory of a model that has no noise."""
    return surrogate_for(study.model, spec)


def bootstrap(study: Study, spec: Spec, plain: bool = False) -> Spec:
    """The bootstrap particle filter, which is unbiased. A `plain` one takes none of the study's options."""
    defaults = {"members": "auto", "threshold": 0.5, "resampling": "systematic", "increments": "gaussian"}
    return first_spec(study, kind="pf", **(defaults if plain else {})).with_steps_of(spec)


def guided(study: Study, particles: Spec) -> Spec | None:
    """The guided counterpart of a bootstrap filter, which is unbiased too. None if its tables would be too large."""
    grids = builder_of(study).time_grids(particles)
    needed = max(twisting_bytes(grid.model, int(grid.steps.sum()), len(grid.steps)) for grid in grids)
    if needed >= FILTER.most_twisting_bytes:
        return None
    return particles.but(filter_kind="guided", increments="gaussian", sampling="random")


def fallback(study: Study, spec: Spec) -> Spec:
    """The best filter where no particle filter is quiet enough: the EnKF, if it can take the model at all."""
    own = first_spec(study)
    return (own if own.is_unbiased else first_spec(study, kind="enkf")).with_steps_of(spec)


def for_forecasts(spec: Spec) -> Spec:
    """The nearest filter that gives a likelihood, and forecasts each row from the earlier ones alone."""
    can = spec.has_row_terms and spec.filter_class.gives_likelihood
    spec = spec if can else spec.but(filter_kind="pf")
    return spec.but(members=spec.members or FILTER.forecasting_members) if spec.is_noisy else spec


def for_a_vague_start(spec: Spec) -> Spec:
    """The nearest Kalman filter. Particles would collapse from so wide a start, and a trajectory cannot learn."""
    kind = "enkf" if spec.is_noisy else "ekf" if spec.is_unbiased else spec.filter_kind
    return Spec(kind, FILTER.forecasting_members, increments="gaussian")


def fewest_members(model: Model) -> int:
    """The smallest ensemble that is of use."""
    return padded(max(FILTER.fewest_members, FILTER.fewest_per_state * len(model.states)))


def only_tracks(keys: FilterKeys) -> bool:
    """Whether [filter] names one that gives no likelihood."""
    return keys.is_named and not registered_filter(keys.kind).gives_likelihood


def name_and_options(keys: FilterKeys) -> tuple[str, bool]:
    """The filter's name in [filter], and whether the other keys there could matter to it."""
    return keys.kind, Spec(keys.kind).is_noisy


def check_can_sample(study: Study, processes: int) -> None:
    """Refuse a filter that chains cannot run over, or whose ensembles would not fit in so many processes."""
    spec = first_spec(study)
    if not spec.filter_class.gives_likelihood:
        raise InputError(
            f'{spec.filter_kind} serves `track` and `compare`; for sampling set filter.kind = "pf"'
        )
    check_ensemble_fits(study.model, spec.members, processes)


def quicker_settings(study: Study, spec: Spec) -> list[str]:
    """The changes to a study's filter and model that would make this likelihood cheaper, in words."""
    keys, model, ways = study.settings.filter, study.model, []
    if spec.is_noisy and keys.members != "auto":
        ways.append("fewer filter.members")
    if model.is_large:
        ways.append("fewer cells in model.indices")
    elif keys.is_named and not spec.has_filter_of(surrogate(study, spec)):
        ways.append('filter.kind = "auto"')
    elif spec.is_noisy and all(law.gaussian for law in model.observations.values()):
        ways.append('filter.kind = "ekf", which is only approximate here')
    if model.code and model.deterministic and not model.is_indexed:
        ways.append("sampler.budget = 1000, which finds the posterior from a few hundred passes")
    return [*ways, f"formulas in place of [{model.code.table}]"] if model.code else ways


def check_ensemble_fits(model: Model, members: int, processes: int = 1) -> None:
    """Refuse an ensemble that memory cannot hold. Drawing the initial states makes copies, and code makes more."""
    rows = (8 if model.code else 4) * model.size + 2 * len(model.observations) * (not model.is_large) + 6
    check_room(
        8.0 * rows * members * processes,
        f"{members:,} members of {model.size:,} states" + f" in {processes} processes" * (processes > 1),
        "lower filter.members" + " or run.workers" * (processes > 1),
    )


def _default_kind(model: Model, rows: int) -> str:
    """The filter for a single pass or likelihood, where no posterior is there to test a cheaper one by."""
    has_counts = any(isinstance(rule, Law) and rule.family.discrete for rule in model.next.values())
    if has_counts or not all(law.gaussian for law in model.observations.values()):
        return "pf"
    return "ekf" if model.linear_gaussian or rows > FILTER.long_record else "enkf"


def _increments(spec: Spec, model: Model, steps: Sequence[Array]) -> str:
    """Two-point increments, ±√h, where they are asked for or would change nothing, and otherwise Gaussian ones."""
    has_given_steps = not model.stepping.automatic and model.stepping.scheme in ("euler", "rk4")
    can_be_two_point = (
        has_given_steps and spec.sampling == "random" and not (model.code or uses_adaptive_integrator(model))
    )
    if spec.increments == "two-point" and not can_be_two_point:
        raise InputError(
            'filter.increments = "two-point" needs a model.dt with "euler" or "rk4", and works with neither Latin '
            'hypercube sampling, [model.python] nor an event at a condition; set it to "gaussian"'
        )
    if spec.increments != "auto":
        return spec.increments
    fewest_steps = min((int(counts[counts > 0].min()) for counts in steps if counts.any()), default=0)
    unchanged = (
        spec.filter_class.may_take_two_point
        and fewest_steps >= FILTER.two_point_steps
        and _noise_is_smoothed(model)
    )
    return "two-point" if can_be_two_point and unchanged else "gaussian"


def _noise_is_smoothed(model: Model) -> bool:
    """Whether the noise is additive, and is integrated once more before anything observes it.

    A state that is driven by ±√h directly lies on a lattice, which a precise sensor would see.
    """
    driven = [state for state, row in zip(model.states, model.diffusion, strict=True) if any(row)]
    observed = any(part.has(*driven) for law in model.observations.values() for part in law.arguments)
    return bool(driven) and model.additive_noise and not observed
