"""The cheapest route to the exact posterior.

A filter that the user names is sampled over. Otherwise the routes are tried in order of their cost
for an effective draw, and each has a test:

1. Chains over the EKF, and then weights from a particle filter, unless those would change nothing.
2. Draws from a mixture, weighted by the particle filter.
3. Chains over the particle filter.

Where no particle filter can be afforded, the chains go over the EKF if it agrees with the EnKF, or if
the forecasts are too far from Gaussian for either.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bayesid.compiler.lanes import padded
from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.messages import log
from bayesid.core.settings import FilterSettings
from bayesid.inference.bias import has_non_gaussian_forecasts
from bayesid.inference.measuring import Measuring
from bayesid.inference.members import (
    CHAIN_NOISE,
    POINTS,
    TOO_NOISY,
    USABLE_NOISE,
    Sized,
    fewest_members,
    sized_at,
    unbiased_filter,
)
from bayesid.inference.notice import Notice
from bayesid.inference.search.effort import expected_cost
from bayesid.inference.search.population import Population
from bayesid.inference.search.result import Survey
from bayesid.inference.search.searching import scout, search
from bayesid.inference.trial import LEAST_EFFICIENCY, Trial, try_against
from bayesid.likelihood.choice import describe, guide_for, is_noisy
from bayesid.likelihood.sequential import new_seeds
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.walkers import log_density
from bayesid.samplers.weights import effective_size, normalised
from bayesid.study import Study

SEARCH_NOISE = 1.2  # sd of the log-likelihood; tempering bears more than chains do
TRACKING_TRIAL, CORRECTION_TRIAL = 128, 512  # points
MANY_MEMBERS = 4096
MISSED, FAR_OFF = 2.0, 50.0  # log evidence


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
    halvings: int = 0
    care: int = 0

    @property
    def study(self) -> Study:
        return self.measuring.study

    @property
    def is_automatic(self) -> bool:
        """Whether there is a choice of filter."""
        model = self.study.model
        return self.study.settings.filter.kind == "auto" and not (
            model.deterministic or model.linear_gaussian
        )

    def _settled(self, **changes: str) -> FilterSettings:
        return self.study.settled_filter(halvings=self.halvings, care=self.care, **changes)

    def choose(self) -> Route:
        settled = self._settled()
        if not self.is_automatic and not is_noisy(settled):
            return self.over(settled)
        better, trial = None, None
        for survey in self._guide_searches():
            better = self._better(*self._points(survey))
            is_decisive = self.is_automatic and not survey.pooled.is_scout
            points = CORRECTION_TRIAL if is_decisive else TRACKING_TRIAL
            trial = try_against(self.measuring, survey, better.settings, points)
            if self.is_automatic and trial.log_ratio > FAR_OFF + better.noise**2:  # beyond its noise
                better = None  # it was sized where the posterior is not
                break
            # A scout may lie in the wrong place, so it condemns only a guide that falls far short there.
            is_telling = better.noise < TOO_NOISY and (trial.log_ratio > MISSED or not survey.pooled.is_scout)
            if is_telling and not trial.tracks:
                if (
                    self.is_automatic and int(better.settings.members) > MANY_MEMBERS
                ):  # fewer may do elsewhere
                    better = self._better(f"the trial of {survey.pooled.name}", trial.likeliest(POINTS))
                break
        else:
            if better and trial and (route := self._with_guide(survey, better, trial)):
                return route
        better = better or self._better(*self._points(None))
        needs_enkf = self.is_automatic and better.settings.kind == "enkf"
        if (
            needs_enkf
            and trial
            and has_non_gaussian_forecasts(self.measuring, better.settings, *trial.likeliest(1))
        ):
            log.info(
                "No particle filter can be afforded, and forecasts so far from Gaussian do not repay an EnKF"
            )
            return self.over(guide_for(self.study.model))
        if self.is_automatic:
            log.info("The EKF is too far from %s here, so the search begins again", describe(better.settings))
        return self._without_guide(better, trial)

    def over(self, settings: FilterSettings, rounds: int | None = None) -> Route:
        """Over a filter without noise, and nothing more."""
        settings = settings.stepping_as(self._settled())
        return Route(self._required_search(settings, rounds), Sized(settings, 0.0), guide_tracks=True)

    def _guide_searches(self) -> Iterator[Survey]:
        """Ever more thorough ones, so that little is spent on a guide that loses track."""
        team, journal = self.measuring.team, self.measuring.journal
        guide = guide_for(self.study.model).stepping_as(self._settled())
        self.notice.before_search(guide, expected_cost(self.study, guide))
        if first := scout(team, journal, guide):
            yield first
        for rounds in (1, None):
            if survey := search(team, journal, guide, rounds):
                yield survey
                if survey.unanimous:
                    return

    def _better(self, place: str, points: Array) -> Sized:
        """The filter that was named, or else a particle filter, or else the EnKF."""
        settled = self._settled()
        if not self.is_automatic:
            return sized_at(self.measuring, place, points, settled, CHAIN_NOISE)
        exact = unbiased_filter(self.measuring, place, points, self._settled(kind="pf"))
        ensemble = settled if settled.kind == "pf" else self._settled(kind="enkf")
        return exact or sized_at(self.measuring, place, points, ensemble, CHAIN_NOISE)

    def _with_guide(self, survey: Survey, better: Sized, trial: Trial) -> Route | None:
        guide = Sized(survey.pooled.settings, 0.0)
        if self._gives_weights(better):
            if trial.correctable and not self.failed_corrections:
                return Route(survey, guide, better.settings if trial.needs_correction else None)
            return None
        too_noisy = better.noise > TOO_NOISY  # to judge the guide, or to search
        if self.is_automatic and better.settings.kind == "enkf" and (trial.correctable or too_noisy):
            return Route(survey, guide)
        if (trial.tracks or too_noisy) and self.study.settings.sampler.kind != "smc":
            return Route(survey, better, guide_tracks=trial.tracks)
        return None

    def _without_guide(self, better: Sized, trial: Trial | None) -> Route:
        study, members = self.study, int(better.settings.members)
        if self.is_automatic or study.settings.sampler.kind != "smc":
            enough = padded(int(members * min(better.noise / SEARCH_NOISE, 1) ** 2))
            members = min(max(enough, fewest_members(study)), members)
        settings = better.settings.but(members=members)
        survey = self._required_search(settings, known=trial.populations(study, settings) if trial else [])
        place, points = self._points(survey)
        better = self._better(place, points)
        if self._gives_weights(better):
            if self.failed_corrections < 2 and (mixture := self.mixture_for(survey, better.settings)):
                return Route(survey, better, better.settings, mixture)
            resizable = better.settings.but(members=study.settings.filter.members)
            better = sized_at(self.measuring, place, points, resizable, CHAIN_NOISE)
        return Route(survey, better)

    def _gives_weights(self, better: Sized) -> bool:
        return self.is_automatic and better.settings.kind != "enkf" and better.noise < USABLE_NOISE

    def mixture_for(self, survey: Survey, exact: FilterSettings) -> Mixture | None:
        """The search's, improved by one batch of weighted draws, if their weights are even enough."""
        if self.study.parameters.optional or not self.study.settings.sampler.has_automatic_moves:
            return None
        shape, purpose = survey.pooled.shape, f"mixture of {survey.pooled.name}"
        count = self.measuring.affordable(exact, 1.0, 256, 1000)
        points = shape.draw(self.measuring.random(purpose), count)
        walkers = self.measuring.walkers(purpose, exact, points)
        weights = normalised(log_density(walkers) - shape.log_density(points))
        worth = effective_size(weights)
        if not worth > LEAST_EFFICIENCY * len(points):
            return None
        return shape.refit(points, weights * worth, survey.pooled.size)

    def _points(self, survey: Survey | None) -> tuple[str, Array]:
        """Where to measure a filter's noise, and a name for that."""
        place = survey.pooled.name if survey else "the prior"
        random = self.measuring.random(f"points of {place}")
        if survey:
            return place, survey.sample(POINTS, random)["position"]
        # Any ensemble is noisy where the model does not fit, so these are the likeliest of many.
        rough = self._settled(kind="pf" if self.is_automatic else self.study.settings.filter.kind)
        rough = rough.but(members=fewest_members(self.study))
        positions = self.study.parameters.random_positions(
            random, self.measuring.affordable(rough, 1.0, POINTS, 8 * POINTS)
        )
        heights = log_density(self.measuring.walkers(place, rough, positions))
        return place, positions[np.argsort(-heights)[:POINTS]]

    def _required_search(
        self, settings: FilterSettings, rounds: int | None = None, known: Sequence[Population] = ()
    ) -> Survey:
        self.notice.before_search(settings, expected_cost(self.study, settings))
        if survey := search(self.measuring.team, self.measuring.journal, settings, rounds, known):
            return survey
        study = self.measuring.study
        likelihood, centre = study.likelihood(settings), study.parameters.prior_shape[0]
        failure = likelihood(study.parameters.typical, new_seeds(self.measuring.random("failure")))
        if not failure.cause:
            raise InputError(
                "the likelihood fails nearly everywhere in the prior; "
                "remove or lower any model.dt, or narrow the priors"
            )
        place = study.parameters.describe(centre)
        raise InputError(
            f"the likelihood fails all over the prior: at {place}, {likelihood.explain(failure)}"
        )
