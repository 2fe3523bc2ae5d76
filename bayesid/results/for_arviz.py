"""The groups that ArviZ needs for LOO and its predictive plots. They are large, so they are made when asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team
from bayesid.core.streams import new_seeds, stream
from bayesid.data.store import DRAWS, Stored
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.stencils.paths import new_paths
from bayesid.likelihood.choice import for_forecasts, surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.quantities import quantities
from bayesid.study import Study

MOST_VALUES = 10_000_000  # in a group, to limit its memory
PRIOR_DRAWS, DRAWS_PER_TASK = 4000, 50
JOINT = "joint"  # the name of the log-likelihood where a row has several columns
DITHER = 1e-9  # the size of the noise that is added to a constant term


@dataclass(frozen=True)
class LooPolicy:
    """How many draws get pointwise log-likelihoods, and by which filter. Costs are in counted seconds."""

    seconds: float = 10.0  # for all draws together
    overhead: float = 3e-4  # for each record of a draw, beside its steps
    fewest_draws: int = 1000  # over all chains, whatever they cost, since PSIS-LOO fits a tail to them
    trial_draws: int = 16  # at which the filters are compared
    # The RMS error of the terms' sum at which a filter will do. It lowers the LOO score by about its square.
    wanted_error: float = 0.7
    notable_error: float = 1.5  # beyond this there is a warning
    fewest_members: int = 256  # of the first noisy filter that is tried
    growth: tuple[int, ...] = (1, 4, 16)  # multiples of its members; the reference has the last of the run's
    costliest_pass: float = 0.05  # a larger ensemble is tried only if a pass costs less


LOO = LooPolicy()


def with_predictive_groups(
    stored: Stored,
    study: Study,
    final: Spec,
    seen_by: Callable[[int], list[Array]],
    draws: int | None,
) -> Stored:
    """A copy of `stored` with the groups `log_likelihood`, `posterior_predictive` and `prior`.

    `final` is the run's final filter, and `seen_by` is `Result.seen_by`. `draws` of each chain are used; by default,
    as many as time and memory allow.
    """
    chains, length = stored.groups["sample_stats"]["lp"].shape

    def values_at(places: Array) -> Array:
        """Draws × records × unknowns."""
        records = [[values[places] for values in seen_by(number)] for number in range(len(study.records))]
        return np.transpose(records, (2, 0, 1))

    trials = values_at(np.linspace(0, chains * length - 1, LOO.trial_draws).astype(int))
    spec = filter_for_terms(study, final, np.array([_parameter_vectors(study, values) for values in trials]))
    if draws is None:
        kept = np.arange(0, length, _stride(study, spec, chains, length))
    else:
        kept = np.linspace(0, length, min(draws, length), endpoint=False).astype(int)
    values = values_at((length * np.arange(chains)[:, None] + kept).ravel())
    tasks = [
        (spec, first, values[first : first + DRAWS_PER_TASK])
        for first in range(0, len(values), DRAWS_PER_TASK)
    ]
    with Team(study, study.settings.run.workers) as team:
        parts = [_terms_and_records(study, tasks[0])]  # compiled here, so that helpers need not
        parts += team.map(_terms_and_records, tasks[1:], "filtering and simulating")
    terms, *simulated = np.concatenate(parts, axis=1).reshape(-1, chains, len(kept), parts[0].shape[-1])
    observed = stored.groups["observed_data"]
    measured = np.flatnonzero(~np.isnan(list(observed.values())).all(axis=0))
    extended = replace(stored, groups=dict(stored.groups), axes=dict(stored.axes), labels={})
    name = next(iter(observed)) if len(observed) == 1 else JOINT
    axes = (*DRAWS, "row")
    extended.add("log_likelihood", axes, {name: _dithered(terms[..., measured])}, draw=kept, row=measured)
    extended.add(
        "posterior_predictive", axes, dict(zip(study.model.observations, simulated, strict=True)), draw=kept
    )
    extended.add("prior", DRAWS, _prior(study))
    return extended


def _stride(study: Study, spec: Spec, chains: int, length: int) -> int:
    """The thinning that keeps the groups within their time and memory. It warns if draws are left out."""
    size = sum(len(record.time) for record in study.records) * len(study.model.observations)
    likelihood = build(study, spec)
    cost = likelihood.cost_of_a_pass() + likelihood.cost_of_a_path() + LOO.overhead * len(study.records)
    most = min(max(LOO.seconds / cost, LOO.fewest_draws), MOST_VALUES / size)
    if (stride := min(math.ceil(chains * length / most), length)) > 1:
        log.warning(
            "log_likelihood and posterior_predictive are thinned to one draw in %d, to save %s; "
            "to_arviz(draws=%d) takes all of each chain",
            stride,
            "memory" if most == MOST_VALUES / size else "time",
            length,
        )
    return stride


def _parameter_vectors(study: Study, values: Array) -> Array:
    """All parameters of each record, known ones included, from records × unknowns."""
    return np.array([study.parameters.alone.vector(own) for own in values])


def _terms_and_records(study: Study, task: tuple[Spec, int, Array]) -> Array:
    """The pointwise log-likelihood and a simulated record, for each of a batch of draws.

    The shape is (the terms, and then each simulated column) × draws × rows. A path is NaN once it has blown up.
    """
    spec, first, values = task
    grids, random = build(study, spec).time_grids, stream(study.settings.seed, "arviz", first)
    paths, draws = new_paths(grids[0].model), []
    for points in (_parameter_vectors(study, own) for own in values):
        records = [
            list(paths.simulate(grid.discretise(grid.record.own_parameters(point)), random)[1].values())
            for grid, point in zip(grids, points, strict=True)
        ]
        columns: Array = np.concatenate(records, axis=1)
        draws.append(
            [
                row_terms(study, spec, points, random),
                *np.where(abs(columns) < LARGEST_STATE, columns, np.nan),
            ]
        )
    return np.transpose(draws, (1, 0, 2))


def _dithered(terms: Array) -> Array:
    """The terms, with a little noise added in place to any row that is the same in every draw.

    ArviZ cannot fit a tail to a row that no unknown affects, such as one at a known initial state.
    """
    with np.errstate(invalid="ignore"):
        is_constant = np.ptp(terms, axis=(0, 1)) < DITHER
    terms[..., is_constant] += DITHER * stream(0, "dither").random((*terms.shape[:2], 1))
    return terms


def _prior(study: Study) -> dict[str, Array]:
    """Draws of every quantity from the prior, as one chain."""
    parameters, random = study.parameters, stream(study.settings.seed, "prior")
    shared = parameters.draw(
        random.standard_normal((1, PRIOR_DRAWS, len(parameters.unknown))), covering=False
    )
    normals = random.standard_normal((1, PRIOR_DRAWS, len(study.records), len(parameters.own)))
    return quantities(
        study, shared, parameters.draw_own(shared[..., None, :], normals) if parameters.own else None
    )


def row_terms(study: Study, spec: Spec, points: Array, random: np.random.Generator) -> Array:
    """Each row's term of the log-likelihood: the log density of its measurements, given the rows before.

    It covers all records, and `points` is records × parameters. From the row where a filter fails, the terms are −inf.
    """
    likelihood, parts = build(study, spec).passes(by_row=True), []
    for number, (point, trace) in enumerate(zip(points, likelihood.traces, strict=True)):
        estimate = likelihood(point, new_seeds(random), only=number)
        parts.append(trace.log_likelihood.copy())
        if estimate.cause:
            parts[-1][estimate.row :] = -math.inf
    return np.concatenate(parts)


@np.errstate(invalid="ignore")
def filter_for_terms(study: Study, final: Spec, trials: Array) -> Spec:
    """The cheapest filter whose pointwise terms add up to the run's log-likelihood, or else the closest.

    They are compared at `trials` (draws × records × parameters). Noise in the terms would pass for parameters that
    overfit. A guided particle filter has no such terms, as it looks ahead.
    """
    if not final.is_noisy:
        return final
    random = stream(study.settings.seed, "filter for terms")

    def sums(spec: Spec) -> Array:
        return np.array([row_terms(study, spec, points, random).sum() for points in trials])

    plain = for_forecasts(final)
    first, *larger = (
        plain.but(members=max(final.members, LOO.fewest_members) * times) for times in LOO.growth
    )
    candidates = [surrogate(study, final)] * (not final.has_row_terms)
    candidates += [first, *(one for one in larger if build(study, one).cost_of_a_pass() < LOO.costliest_pass)]
    wanted, errors = sums(final.but(members=final.members * LOO.growth[-1])), {}
    for spec in candidates:
        errors[spec] = float(np.nan_to_num(np.sqrt(np.mean((sums(spec) - wanted) ** 2)), nan=math.inf))
        if errors[spec] < LOO.wanted_error:
            break
    best = min(errors, key=errors.__getitem__)
    if errors[best] > LOO.notable_error:
        log.warning(
            "the rows' log-likelihoods are from %s, and their sum is off by about %.2g, so LOO is too; "
            "compare models with `bayesid rank`",
            best.describe(),
            errors[best],
        )
    return best
