"""Joint estimation of the state and the unknown parameters, by a filter over the augmented state.

The filter carries each unknown as its *position*, on an unbounded scale, and reports its value in the user's units.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError, InputError
from bayesid.core.journal import Journal
from bayesid.core.parallel.team import Team
from bayesid.core.streams import new_seeds, stream
from bayesid.data.record import Record
from bayesid.integrate.failures import explain
from bayesid.integrate.fine_steps import fine_stepping
from bayesid.integrate.grid.discretised import DiscretisedRecord, TimeGrid
from bayesid.integrate.time_grids import stepped
from bayesid.likelihood.choice import check_ensemble_fits, resolve
from bayesid.likelihood.cost import likelihood_cost
from bayesid.likelihood.filters.base import ANALYSE, FORECAST, Trace, new_trace
from bayesid.likelihood.filters.ensemble import EnsembleFilter, weighted_moments
from bayesid.likelihood.filters.smoothing import Smoother
from bayesid.likelihood.large.blocks import Origin
from bayesid.likelihood.large.ensrf import LocalSquareRootFilter
from bayesid.likelihood.large.tuning import tuned
from bayesid.likelihood.sequential import new_filter
from bayesid.likelihood.spec import Spec
from bayesid.model.augment import augment
from bayesid.model.initial import NODES, WEIGHTS
from bayesid.model.stencils import StencilModel
from bayesid.model.stepping import Stepping
from bayesid.study import Study


@dataclass(frozen=True)
class TrackingPolicy:
    """The size of a tracking filter's ensemble where the study gives none, and the signs that it has collapsed."""

    particles: int = 20_000  # of the bootstrap filter
    members: int = 5000  # of any other ensemble filter
    members_in_code: int = 1000  # of either, where the model is code, whose steps cost more
    gaussian_draws: int = 4000  # that stand for a Gaussian belief where an ensemble is asked for
    draws_of_many_states: int = 200  # the same for a model of many states
    # The local filter's members are doubled while that gains this much log-likelihood for each measured value.
    least_gain: float = 2e-3
    most_local_members: int = 512
    tuning_seconds: float = 1.5  # counted, for each pass over the first rows that tunes it
    tuning_rows: int = 50  # at least; and at most for code, where they are also no more than a quarter of all
    # The share of an unknown's variance that chance correlations in the local filter may take, over the whole record.
    chance_share: float = 0.3
    collapsed: int = 10  # the ESS below which a warning is given
    fewest_values: int = 50  # the same for the distinct values that resampling leaves of a constant unknown


TRACKING = TrackingPolicy()


class FilterFailed(BayesidError):
    """The filter could not get past a row."""


def check_can_track(study: Study) -> None:
    """Refuse, before any work, a named filter that cannot take the observations or would not fit in memory."""
    spec = Spec.from_tree(vars(study.settings.filter))
    spec.filter_class.check_observations(study.model)
    check_ensemble_fits(study.model, spec.members)


def degeneracy_warnings(
    facts: dict[str, Any], times: Array, sizes: Array, static: dict[str, Array]
) -> list[str]:
    """The warnings, if any, that a particle filter has collapsed.

    `facts` are its spec's, `sizes` its ESS at each time, and `static` the last draws of the unknowns without a walk.
    """
    warnings = []
    if "pf" in facts["kind"] and facts["members"] > 1 and (sizes < TRACKING.collapsed).any():
        warnings.append(
            f"the weights fell on {sizes.min():.1f} particles at t = {times[sizes.argmin()]:g}, so "
            "the sds are likely too small; raise filter.members"
        )
    for name, draws in list(static.items())[:1]:
        if facts["kind"] == "pf" and len(np.unique(draws)) < TRACKING.fewest_values:
            warnings.append(
                f"resampling has left few values of {name}, so its sd is too small; "
                'set filter.kind = "kde-pf", or give it a random walk in [track.walk]'
            )
    return warnings


class JointFilter:
    """A filter over a model's states with its unknowns appended, which takes one row at a time.

    Its steps are chosen for `record`, unless a `stepping` is given. A `live` one gets its rows as they are measured.
    With `smooth`, its `smoother` collects what the backward pass needs.
    """

    def __init__(
        self,
        study: Study,
        record: Record,
        smooth: bool = False,
        stepping: Stepping | None = None,
        live: bool = False,
    ) -> None:
        model = replace(study.model, is_live=live)
        parameters = study.parameters.alone
        settings = study.settings
        self.parameters, self.states = parameters, model.size
        self.names = [*model.state_names, *parameters.unknown]
        self._augmented = augment(model, parameters, settings.track.walk, record.replacements)
        self._points = parameters.typical[None]
        self._stepping = stepping or fine_stepping(
            self._augmented, replace(record, replacements={}), self._points, markov=True
        )
        self.model = stepped(self._augmented, self._stepping, [record], self._points)
        self.spec = resolve(settings.filter, self.model)
        if not self.spec.members and self.spec.is_noisy:
            members = (
                TRACKING.members_in_code
                if model.code
                else TRACKING.particles
                if self.spec.filter_kind == "pf"
                else TRACKING.members
            )
            self.spec = self.spec.but(members=members)
        self.filter = new_filter(self.model, self.spec, smooth)
        self.smoother = Smoother() if smooth else None
        self._bounded = any(
            math.isfinite(p.lower) or math.isfinite(p.upper) for p in parameters.priors.values()
        )
        self.restart(stream(settings.seed, "track"))

    def discretise(self, record: Record) -> DiscretisedRecord:
        """A record with this filter's steps, as `absorb` takes it."""
        return TimeGrid(self.model, record, self.parameters.typical).discretise(self.parameters.typical)

    def restart(self, random: np.random.Generator) -> None:
        """Go back to the prior, and draw from `random` from here on."""
        self.random = random
        self.filter.start(self.parameters.typical, new_seeds(random), 1)

    def absorb(
        self, discretised: DiscretisedRecord, trace: Trace, row: int, record: Record
    ) -> tuple[Array, Array]:
        """Filter one row. Returns the mean and sd of each of `names`."""
        if self.smoother:
            self.filter.mark()
            if not (cause := self.filter.sweep(discretised, trace, row, row + 1, FORECAST)[1]):
                self.smoother.note_forecast(self.filter)
                cause = self.filter.sweep(discretised, trace, row, row + 1, ANALYSE)[1]
        else:
            cause = self.filter.sweep(discretised, trace, row, row + 1)[1]
        if cause:
            raise FilterFailed(f"the filter failed: {explain(cause, record.place(row))}")
        return self._marginals()

    def _marginals(self) -> tuple[Array, Array]:
        """The mean and sd of each of `names`."""
        if self._bounded and isinstance(self.filter, EnsembleFilter):
            mean, covariance = weighted_moments(*self.ensemble())
            return mean, np.sqrt(covariance.diagonal())
        mean, variances = self.filter.marginals()
        return self.in_values(mean, np.sqrt(np.maximum(variances, 0)))

    def in_values(self, mean: Array, sd: Array) -> tuple[Array, Array]:
        """Turn Gaussian moments of the positions, along the last axis, into those of the values."""
        mean, sd = mean[..., : len(self.names)], sd[..., : len(self.names)]
        if self._bounded:
            mean, sd, n = mean.copy(), sd.copy(), self.states
            values = self.parameters.values(mean[..., n:] + np.multiply.outer(NODES, sd[..., n:]))
            mean[..., n:] = np.tensordot(WEIGHTS, values, 1)
            sd[..., n:] = np.sqrt(np.tensordot(WEIGHTS, (values - mean[..., n:]) ** 2, 1))
        return mean, sd

    def ensemble(self) -> tuple[Array, Array]:
        """The belief as values, names × members, and their weights. A Gaussian belief is sampled."""
        if isinstance(self.filter, EnsembleFilter):
            return self._decoded(self.filter.states.copy()), self.filter.weights
        return self.sample(TRACKING.gaussian_draws), np.full(
            TRACKING.gaussian_draws, 1 / TRACKING.gaussian_draws
        )

    def sample(self, count: int) -> Array:
        """Equally weighted draws of the values, names × count."""
        return self._decoded(self.filter.sample(self.random, count))

    def _decoded(self, points: Array) -> Array:
        """Keep the rows of `names`, and turn the unknowns' positions into values, in place."""
        points = points[: len(self.names)]
        if self._bounded:
            points[self.states :] = self.parameters.values(points[self.states :].T).T
        return points


class LargeJointFilter(JointFilter):
    """The same for a model of many states. Its local filter should be tuned before the first row."""

    def __init__(self, study: Study, record: Record) -> None:
        super().__init__(study, record)
        self.study, self.record = study, record

    def tune(self, team: Team, number: int, journal: Journal) -> None:
        """Choose what the study leaves open, by the likelihood of the first rows. The team then shares each forecast.

        `number` is that of the record in the study.
        """
        keys, discretised, spec = self.study.settings.filter, self.discretise(self.record), self.spec
        counts, rows = (~np.isnan(discretised.measured)).sum(axis=1), len(self.record.time)
        grid = TimeGrid(self.model, self.record, self.parameters.typical)
        first = max(int(rows * TRACKING.tuning_seconds / likelihood_cost([grid], spec)), TRACKING.tuning_rows)
        first = min(TRACKING.tuning_rows, -(-rows // 4)) if self.model.code else min(first, rows)

        def use(spec: Spec) -> None:
            assert isinstance(self.model, StencilModel)
            self.spec, allowance = spec, TRACKING.chance_share * spec.members / max(counts.sum(), 1)
            self.filter = local = LocalSquareRootFilter(self.model, spec, allowance)
            local.blocks.team = team
            local.blocks.origin = Origin(
                self._stepping, (tuple(self.parameters.typical.tolist()),), number, True
            )
            self.restart(stream(self.study.settings.seed, "track"))

        def measured(spec: Spec) -> float:
            use(spec)
            cause = self.filter.sweep(discretised, trace := new_trace(self.model, first), 0, first)[1]
            return -math.inf if cause else float(trace.log_likelihood.sum())

        def score(spec: Spec) -> float:
            return journal.recall(spec.key, lambda: measured(spec))

        spec = tuned(spec, self.model, keys, score, inflates=True)
        while keys.members == "auto" and not self.model.code and spec.members < TRACKING.most_local_members:
            more = tuned(spec.but(members=2 * spec.members), self.model, keys, score, inflates=True)
            spec, gain = more, score(more) - score(spec)
            if not gain > TRACKING.least_gain * counts[:first].sum():
                break
        use(spec)

    def ensemble(self) -> tuple[Array, Array]:
        count = self.spec.members or TRACKING.draws_of_many_states
        return self.sample(count), np.full(count, 1 / count)


def joint_filter(study: Study, record: Record, smooth: bool = False) -> JointFilter:
    """The joint filter that suits a study's model."""
    if study.model.is_large and smooth:
        raise InputError("a model of so many states keeps no covariance to smooth by; leave out --smooth")
    return LargeJointFilter(study, record) if study.model.is_large else JointFilter(study, record, smooth)
