"""The groups that ArviZ needs for LOO and its predictive plots. They are large, so they are made when asked for."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team
from bayesid.core.streams import new_seeds, stream
from bayesid.data.store import DRAWS, Stored
from bayesid.integrate.adaptive.solver import LARGEST_STATE
from bayesid.integrate.paths import Paths
from bayesid.likelihood.choice import for_forecasts, surrogate
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.results.quantities import quantities
from bayesid.study import Study

MOST_VALUES = 10_000_000  # in a group
EFFORT, HANDLING = (
    10.0,
    3e-4,
)  # counted seconds: for all draws, and for each record of a draw beside its steps
FEWEST_DRAWS = 1000  # over all chains, whatever the effort, since LOO fits a tail to them
PRIOR_DRAWS, TRIALS, DRAWS_PER_TASK = 4000, 16, 50
JOINT = "joint"
DITHER = 1e-9
CLOSE, FAR = 0.7, 1.5  # the RMS error of the terms' sum
FEWEST_MEMBERS, GROWTH = 256, (1, 4, 16)
DEAREST = 0.05  # counted seconds for a pass, beyond which members do not grow


def with_predictive_groups(
    stored: Stored,
    study: Study,
    final: Spec,
    seen_by: Callable[[int], list[Array]],
    draws: int | None,
) -> Stored:
    """`seen_by` gives the draws of all that a record sees. `draws` of each chain are used, or those that fit."""
    chains, length = stored.groups["sample_stats"]["lp"].shape

    def values_at(places: Array) -> Array:
        """Draws × records × unknowns."""
        records = [[values[places] for values in seen_by(number)] for number in range(len(study.records))]
        return np.transpose(records, (2, 0, 1))

    trials = values_at(np.linspace(0, chains * length - 1, TRIALS).astype(int))
    spec = filter_for_terms(study, final, np.array([_points(study, values) for values in trials]))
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
    size = sum(len(record.time) for record in study.records) * len(study.model.observations)
    likelihood = build(study, spec)
    cost = likelihood.cost_of_a_pass() + likelihood.cost_of_a_path() + HANDLING * len(study.records)
    most = min(max(EFFORT / cost, FEWEST_DRAWS), MOST_VALUES / size)
    if (stride := min(math.ceil(chains * length / most), length)) > 1:
        log.warning(
            "log_likelihood and posterior_predictive are thinned to one draw in %d, to save %s; "
            "to_arviz(draws=%d) takes all of each chain",
            stride,
            "memory" if most == MOST_VALUES / size else "time",
            length,
        )
    return stride


def _points(study: Study, values: Array) -> Array:
    return np.array([study.parameters.alone.vector(own) for own in values])


def _terms_and_records(study: Study, task: tuple[Spec, int, Array]) -> Array:
    """(The terms, and then each simulated column) × draws × rows. What a path gives once it is lost is NaN."""
    spec, first, values = task
    grids, random = build(study, spec).time_grids, stream(study.settings.seed, "arviz", first)
    paths, draws = Paths(grids[0].model), []
    for points in (_points(study, own) for own in values):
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
    """ArviZ cannot fit a tail to a row that no unknown affects, such as one at a known initial state."""
    with np.errstate(invalid="ignore"):
        is_constant = np.ptp(terms, axis=(0, 1)) < DITHER
    terms[..., is_constant] += DITHER * stream(0, "dither").random((*terms.shape[:2], 1))
    return terms


def _prior(study: Study) -> dict[str, Array]:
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
    """The cheapest whose terms add up to the run's likelihood, at some draws × records × parameters.

    Noise in the terms would pass for parameters that overfit. Guided particles have no terms, as they look ahead.
    """
    if not final.is_noisy:
        return final
    random = stream(study.settings.seed, "filter for terms")

    def sums(spec: Spec) -> Array:
        return np.array([row_terms(study, spec, points, random).sum() for points in trials])

    plain = for_forecasts(final)
    first, *larger = (plain.but(members=max(final.members, FEWEST_MEMBERS) * times) for times in GROWTH)
    candidates = [surrogate(study, final)] * (not final.has_row_terms)
    candidates += [first, *(one for one in larger if build(study, one).cost_of_a_pass() < DEAREST)]
    wanted, errors = sums(final.but(members=final.members * GROWTH[-1])), {}
    for spec in candidates:
        errors[spec] = float(np.nan_to_num(np.sqrt(np.mean((sums(spec) - wanted) ** 2)), nan=math.inf))
        if errors[spec] < CLOSE:
            break
    best = min(errors, key=errors.__getitem__)
    if errors[best] > FAR:
        log.warning(
            "the rows' log-likelihoods are from %s, and their sum is off by about %.2g, so LOO is too; "
            "compare models with `bayesid rank`",
            best.describe(),
            errors[best],
        )
    return best
