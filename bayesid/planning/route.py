"""The cheapest route to the exact posterior.

A filter that the user names is sampled over. Otherwise the routes are tried in order of their cost
for an effective draw, and each has a test:

1. Chains over the EKF, and then weights from a particle filter, unless those would change nothing.
2. Draws from a mixture, weighted by the particle filter.
3. Chains over the particle filter.

Where no particle filter can be afforded, the chains go over the EKF if it agrees with the EnKF.
"""

import math
from dataclasses import dataclass

from bayesid.arrays import Array
from bayesid.errors import InputError
from bayesid.filters.choice import describe, guide_for, is_noisy
from bayesid.filters.likelihood import new_seeds
from bayesid.kernels.lanes import padded
from bayesid.messages import log
from bayesid.planning.measuring import Measuring
from bayesid.planning.members import (
    CHAIN_NOISE,
    POINTS,
    TOO_NOISY,
    Sized,
    fewest_members,
    sized_at,
    unbiased_filter,
)
from bayesid.planning.notice import Notice
from bayesid.planning.trial import Trial, try_against
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.walkers import log_density
from bayesid.search.effort import expected_cost
from bayesid.search.survey import Survey, search
from bayesid.settings import FilterSettings
from bayesid.weighting import effective_size, normalised

SEARCH_NOISE = 1.2  # sd of the log-likelihood; tempering bears more than chains do
LEAST_MIXTURE_EFFICIENCY = 0.3


@dataclass(frozen=True)
class Route:
    survey: Survey
    sampled: Sized  # the chains' filter
    correction: FilterSettings | None = None
    mixture: Mixture | None = None  # that is drawn from, in place of chains
    guide_tracks: bool = False


@dataclass
class Router:
    measuring: Measuring
    notice: Notice
    failed_corrections: int = 0  # each rules a route out

    def choose(self) -> Route:
        study = self.measuring.study
        asked, settled = study.settings.filter, study.settled_filter()
        automatic = asked.kind == "auto" and not (study.model.deterministic or study.model.linear_gaussian)
        if not automatic and not is_noisy(settled):
            return Route(self.required_search(settled), Sized(settled, 0.0), guide_tracks=True)
        guide = guide_for(study.model)
        survey = self._search(guide, rounds=1)
        place, points = self._points(survey)
        exact = self._unbiased(place, points) if automatic else None
        ensemble = study.settled_filter(kind="enkf") if automatic and settled.kind == "ekf" else settled
        better = exact or sized_at(self.measuring, place, points, ensemble, CHAIN_NOISE)
        trial = survey and try_against(self.measuring, survey, better)
        unmeasured = automatic and better.noise > TOO_NOISY and ensemble.kind == "enkf"
        if trial and (trial.tracks or unmeasured):
            survey = self.required_search(guide)
            trial = try_against(self.measuring, survey, better)
            if exact and trial.correctable and not self.failed_corrections:
                return Route(survey, Sized(guide, 0.0), exact.settings if trial.needs_correction else None)
            if automatic and not exact and (unmeasured or (trial.correctable and ensemble.kind == "enkf")):
                return Route(survey, Sized(guide, 0.0))
            if not exact and trial.tracks and study.settings.sampler.kind != "smc":
                return Route(survey, better, guide_tracks=True)
        if automatic:
            log.info(
                "The EKF is too far from %s on this record, so the search begins again",
                describe(better.settings),
            )
        return self._without_guide(better, trial, automatic)

    def _without_guide(self, better: Sized, trial: Trial | None, automatic: bool) -> Route:
        study, settings = self.measuring.study, better.settings
        fewer = max(
            padded(int(int(settings.members) * min(better.noise / SEARCH_NOISE, 1) ** 2)),
            fewest_members(study),
        )
        as_asked = study.settings.sampler.kind == "smc" and not automatic
        survey = self.required_search(
            settings if as_asked else settings.but(members=min(fewer, int(settings.members)))
        )
        place, points = self._points(survey)
        exact = self._unbiased(place, points) if automatic else None
        if exact and self.failed_corrections < 2 and study.settings.sampler.has_automatic_moves:
            if mixture := self._mixture_for(survey, exact):
                return Route(survey, exact, exact.settings, mixture)
        resizable = (exact or better).settings.but(members=study.settings.filter.members)
        return Route(survey, sized_at(self.measuring, place, points, resizable, CHAIN_NOISE))

    def _mixture_for(self, survey: Survey, exact: Sized) -> Mixture | None:
        """The search's, improved by one batch of weighted draws, if their weights are even enough."""
        shape, purpose = survey.pooled.shape, f"mixture of {survey.pooled.name}"
        points = shape.draw(
            self.measuring.random(purpose), self.measuring.affordable(exact.settings, 1.0, 256, 1000)
        )
        log_weights = log_density(
            self.measuring.walkers(purpose, exact.settings, points)
        ) - shape.log_density(points)
        weights = normalised(log_weights)
        worth = effective_size(weights)
        if not worth / len(points) * math.exp(exact.noise**2) > LEAST_MIXTURE_EFFICIENCY:
            return None
        return shape.refit(points, weights * worth, survey.pooled.size)

    def _unbiased(self, place: str, points: Array) -> Sized | None:
        return unbiased_filter(self.measuring, place, points, self.measuring.study.settled_filter(kind="pf"))

    def _points(self, survey: Survey | None) -> tuple[str, Array]:
        """Where to measure a filter's noise, and a name for that."""
        place = survey.pooled.name if survey else "the prior"
        random, parameters = self.measuring.random(f"points of {place}"), self.measuring.study.parameters
        if survey:
            return place, survey.sample(POINTS, random)["position"]
        return place, parameters.positions(
            parameters.draw(random.standard_normal((POINTS, len(parameters.unknown))))
        )

    def _search(self, settings: FilterSettings, rounds: int | None = None) -> Survey | None:
        self.notice.before_search(settings, expected_cost(self.measuring.study, settings))
        return search(self.measuring.team, self.measuring.journal, settings, rounds)

    def required_search(self, settings: FilterSettings, rounds: int | None = None) -> Survey:
        if survey := self._search(settings, rounds):
            return survey
        study = self.measuring.study
        likelihood, centre = study.likelihood(settings), study.parameters.prior_shape[0]
        failure = likelihood(study.parameters.typical, new_seeds(self.measuring.random("failure")))
        if not failure.cause:
            raise InputError(
                "the likelihood fails nearly everywhere in the prior; narrow the priors, or lower model.dt"
            )
        place = study.parameters.describe(centre)
        raise InputError(
            f"the likelihood fails all over the prior: at {place}, {likelihood.explain(failure)}"
        )
