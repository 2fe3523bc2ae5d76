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
from bayesid.core.streams import new_seeds
from bayesid.inference.measuring import Evaluator
from bayesid.inference.notice import Notice
from bayesid.inference.refinement.bias import has_non_gaussian_forecasts
from bayesid.inference.refinement.members import (
    CHAIN_NOISE,
    POINTS,
    TOO_NOISY,
    USABLE_NOISE,
    Sized,
    fewest_members,
    sized_at,
    unbiased_filter,
)
from bayesid.inference.refinement.trial import LEAST_EFFICIENCY, Trial, try_against
from bayesid.inference.search.effort import expected_cost
from bayesid.inference.search.population import Population
from bayesid.inference.search.result import SmcResult
from bayesid.inference.search.searching import pilot_smc, search
from bayesid.likelihood.choice import describe, guide_for, is_noisy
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
    smc: SmcResult
    sampled: Sized  # the chains' filter
    correction: FilterSettings | None = None
    mixture: Mixture | None = None  # that is drawn from, in place of chains
    surrogate_tracks: bool = False


@dataclass
class Router:
    evaluator: Evaluator
    notice: Notice
    failed_corrections: int = 0  # each rules a route out
    halvings: int = 0
    care: int = 0

    @property
    def study(self) -> Study:
        return self.evaluator.study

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
        for smc in self._guide_searches():
            better = self._better(*self._points(smc))
            is_decisive = self.is_automatic and not smc.pooled.is_pilot
            points = CORRECTION_TRIAL if is_decisive else TRACKING_TRIAL
            trial = try_against(self.evaluator, smc, better.settings, points)
            if self.is_automatic and trial.log_ratio > FAR_OFF + better.noise**2:  # beyond its noise
                better = None  # it was sized where the posterior is not
                break
            # A scout may lie in the wrong place, so it condemns only a guide that falls far short there.
            is_telling = better.noise < TOO_NOISY and (trial.log_ratio > MISSED or not smc.pooled.is_pilot)
            if is_telling and not trial.tracks:
                if (
                    self.is_automatic and int(better.settings.members) > MANY_MEMBERS
                ):  # fewer may do elsewhere
                    better = self._better(f"the trial of {smc.pooled.name}", trial.likeliest(POINTS))
                break
        else:
            if better and trial and (route := self._with_guide(smc, better, trial)):
                return route
        better = better or self._better(*self._points(None))
        needs_enkf = self.is_automatic and better.settings.kind == "enkf"
        if (
            needs_enkf
            and trial
            and has_non_gaussian_forecasts(self.evaluator, better.settings, *trial.likeliest(1))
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
        return Route(self._required_search(settings, rounds), Sized(settings, 0.0), surrogate_tracks=True)

    def _guide_searches(self) -> Iterator[SmcResult]:
        """Ever more thorough ones, so that little is spent on a guide that loses track."""
        team, journal = self.evaluator.team, self.evaluator.journal
        surrogate = guide_for(self.study.model).stepping_as(self._settled())
        self.notice.before_search(surrogate, expected_cost(self.study, surrogate))
        if first := pilot_smc(team, journal, surrogate):
            yield first
        for rounds in (1, None):
            if smc := search(team, journal, surrogate, rounds):
                yield smc
                if smc.unanimous:
                    return

    def _better(self, place: str, points: Array) -> Sized:
        """The filter that was named, or else a particle filter, or else the EnKF."""
        settled = self._settled()
        if not self.is_automatic:
            return sized_at(self.evaluator, place, points, settled, CHAIN_NOISE)
        exact = unbiased_filter(self.evaluator, place, points, self._settled(kind="pf"))
        ensemble = settled if settled.kind == "pf" else self._settled(kind="enkf")
        return exact or sized_at(self.evaluator, place, points, ensemble, CHAIN_NOISE)

    def _with_guide(self, smc: SmcResult, better: Sized, trial: Trial) -> Route | None:
        surrogate = Sized(smc.pooled.settings, 0.0)
        if self._gives_weights(better):
            if trial.correctable and not self.failed_corrections:
                return Route(smc, surrogate, better.settings if trial.needs_correction else None)
            return None
        too_noisy = better.noise > TOO_NOISY  # to judge the guide, or to search
        if self.is_automatic and better.settings.kind == "enkf" and (trial.correctable or too_noisy):
            return Route(smc, surrogate)
        if (trial.tracks or too_noisy) and self.study.settings.sampler.kind != "smc":
            return Route(smc, better, surrogate_tracks=trial.tracks)
        return None

    def _without_guide(self, better: Sized, trial: Trial | None) -> Route:
        study, members = self.study, int(better.settings.members)
        if self.is_automatic or study.settings.sampler.kind != "smc":
            enough = padded(int(members * min(better.noise / SEARCH_NOISE, 1) ** 2))
            members = min(max(enough, fewest_members(study)), members)
        settings = better.settings.but(members=members)
        smc = self._required_search(settings, known=trial.populations(study, settings) if trial else [])
        place, points = self._points(smc)
        better = self._better(place, points)
        if self._gives_weights(better):
            if self.failed_corrections < 2 and (mixture := self.mixture_for(smc, better.settings)):
                return Route(smc, better, better.settings, mixture)
            resizable = better.settings.but(members=study.settings.filter.members)
            better = sized_at(self.evaluator, place, points, resizable, CHAIN_NOISE)
        return Route(smc, better)

    def _gives_weights(self, better: Sized) -> bool:
        return self.is_automatic and better.settings.kind != "enkf" and better.noise < USABLE_NOISE

    def mixture_for(self, smc: SmcResult, exact: FilterSettings) -> Mixture | None:
        """The search's, improved by one batch of weighted draws, if their weights are even enough."""
        if self.study.parameters.optional or not self.study.settings.sampler.has_automatic_moves:
            return None
        mixture, purpose = smc.pooled.mixture, f"mixture of {smc.pooled.name}"
        count = self.evaluator.affordable(exact, 1.0, 256, 1000)
        points = mixture.draw(self.evaluator.random(purpose), count)
        walkers = self.evaluator.walkers(purpose, exact, points)
        weights = normalised(log_density(walkers) - mixture.log_density(points))
        ess = effective_size(weights)
        if not ess > LEAST_EFFICIENCY * len(points):
            return None
        return mixture.refit(points, weights * ess, smc.pooled.size)

    def _points(self, smc: SmcResult | None) -> tuple[str, Array]:
        """Where to measure a filter's noise, and a name for that."""
        place = smc.pooled.name if smc else "the prior"
        random = self.evaluator.random(f"points of {place}")
        if smc:
            return place, smc.sample(POINTS, random)["position"]
        # Any ensemble is noisy where the model does not fit, so these are the likeliest of many.
        rough = self._settled(kind="pf" if self.is_automatic else self.study.settings.filter.kind)
        rough = rough.but(members=fewest_members(self.study))
        positions = self.study.parameters.random_positions(
            random, self.evaluator.affordable(rough, 1.0, POINTS, 8 * POINTS)
        )
        heights = log_density(self.evaluator.walkers(place, rough, positions))
        return place, positions[np.argsort(-heights)[:POINTS]]

    def _required_search(
        self, settings: FilterSettings, rounds: int | None = None, known: Sequence[Population] = ()
    ) -> SmcResult:
        self.notice.before_search(settings, expected_cost(self.study, settings))
        if smc := search(self.evaluator.team, self.evaluator.journal, settings, rounds, known):
            return smc
        study = self.evaluator.study
        likelihood, centre = study.likelihood(settings), study.parameters.prior_shape[0]
        failure = likelihood(study.parameters.typical, new_seeds(self.evaluator.random("failure")))
        if not failure.cause:
            raise InputError(
                "the likelihood fails nearly everywhere in the prior; "
                "remove or lower any model.dt, or narrow the priors"
            )
        place = study.parameters.describe(centre)
        raise InputError(
            f"the likelihood fails all over the prior: at {place}, {likelihood.explain(failure)}"
        )
