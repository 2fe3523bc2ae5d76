"""The filter axis: the cheapest route to the exact posterior.

A model without noise, and a linear Gaussian one, have an exact likelihood, and there is nothing to choose. For any
other, the search begins over the *surrogate*, the EKF. At its draws a better filter is chosen and sized: the bootstrap
particle filter if few particles will do, or else the guided one, or else a large bootstrap one (`members.py`). Then the
two posteriors are compared (`trial.py`), and the first of these routes that passes its test is taken:

1. Chains over the EKF, and then importance weights from a particle filter, unless those would change nothing.
2. A new search over the particle filter, and then draws from its mixture, weighted by that filter.
3. That search, and then pseudo-marginal chains over the particle filter.

Where no particle filter can be afforded, the EnKF is the better filter. The chains then go over the EKF if the two
agree, or if the forecasts are too far from Gaussian for either, and otherwise over the EnKF.

No other filter is ever a candidate. One that the study names is always the one that is sampled over, and the
surrogate then serves only to find the starts and the proposals, if it tracks the record.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayesid.compiler.lanes import padded
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.bias import has_non_gaussian_forecasts
from bayesid.inference.refinement.loop import (
    ALL_ROUNDS,
    ONE_ROUND,
    PILOT,
    Axis,
    FixedDraws,
    Measurement,
    Route,
    search_again,
)
from bayesid.inference.refinement.members import Sized, sized_at, unbiased_filter
from bayesid.inference.refinement.policy import COST, NOISE, SURROGATE
from bayesid.inference.refinement.trial import Trial, importance_mixture, try_against
from bayesid.inference.search.result import SmcResult
from bayesid.likelihood.choice import (
    bootstrap,
    fallback,
    fewest_members,
    first_spec,
    has_choice_of_filter,
    surrogate,
)
from bayesid.likelihood.spec import Spec
from bayesid.samplers.walkers import log_density

# The searches over a surrogate grow, so that little is spent on one that loses track.
_NEXT_ROUNDS = {PILOT: ONE_ROUND, ONE_ROUND: ALL_ROUNDS}


@dataclass
class FilterAxis(Axis):
    """Chooses the filter. Each of a run's `failed_corrections` rules out the first of the routes that is left."""

    finer = "a better filter"
    evaluator: Evaluator
    failed_corrections: int = 0

    def __post_init__(self) -> None:
        self.study = self.evaluator.study
        self.is_automatic = has_choice_of_filter(self.study)

    def coarsest(self, route: Route) -> Route:
        own = first_spec(self.study).with_steps_of(route.sampled)
        if self.is_automatic or own.is_noisy:
            return Route(surrogate(self.study, own), on_trial=True, rounds=PILOT)
        return Route(own, surrogate_tracks=True)

    def measure(self, route: Route, draws: SmcResult | None, earlier: Measurement | None) -> Measurement:
        if route.on_trial:
            return self._try_surrogate(route, draws)
        if draws and route.sampled.is_noisy:
            return Measurement(self._route_without_surrogate(route.sampled, draws))
        return Measurement(route)

    def _try_surrogate(self, route: Route, smc: SmcResult | None) -> Measurement:
        """Keep the surrogate, ask for a more thorough search over it, or ask for a search over the better filter.

        `smc` is the search over the surrogate, or None if that came to nothing.
        """
        spec, better, trial = route.sampled, None, None
        if smc:
            better, is_pilot = self._better(spec, self._points_of(smc)), smc.is_pilot
            budget = COST.correction_trial if self.is_automatic and not is_pilot else COST.tracking_trial
            trial = try_against(self.evaluator, smc, better.spec, budget)
            if self.is_automatic and trial.log_ratio > SURROGATE.far_off + better.noise**2:
                # The draws are nowhere near the posterior, so the better filter was sized in the wrong place.
                return self._give_up_surrogate(spec, None, trial)
            if _has_lost_track(trial, better, is_pilot):
                if self.is_automatic and better.spec.members > NOISE.many_members:
                    likeliest = FixedDraws(f"the trial of {smc.name}", trial.likeliest(COST.noise.most))
                    better = self._better(spec, likeliest)
                return self._give_up_surrogate(spec, better, trial)
        has_agreed = smc and not smc.is_pilot and smc.unanimous
        if route.rounds in _NEXT_ROUNDS and not has_agreed:
            return search_again(replace(route, rounds=_NEXT_ROUNDS[route.rounds]))
        if better and trial and (kept := self._route_with_surrogate(spec, better, trial)):
            return Measurement(kept)
        return self._give_up_surrogate(spec, better, trial)

    def _route_with_surrogate(self, spec: Spec, better: Sized, trial: Trial) -> Route | None:
        """The first route, or chains over the better filter from the surrogate's search. None if neither will do."""
        if self._gives_weights(better):
            if trial.correctable and not self.failed_corrections:
                return Route(spec, correction=better.spec if trial.needs_correction else None)
            return None
        too_noisy = better.noise > NOISE.too_noisy  # to judge the surrogate, or to search
        if self.is_automatic and not better.spec.is_unbiased and (trial.correctable or too_noisy):
            return Route(spec)
        if (trial.tracks or too_noisy) and self.study.settings.sampler.kind != "smc":
            return Route(better.spec, better.noise, surrogate_tracks=trial.tracks)
        return None

    def _give_up_surrogate(self, spec: Spec, better: Sized | None, trial: Trial | None) -> Measurement:
        """Ask for a search over the better filter, with no more members than a search needs."""
        study, better = self.study, better or self._better(spec, self._likeliest_of_prior(spec))
        is_approximate = self.is_automatic and not better.spec.is_unbiased
        if (
            is_approximate
            and trial
            and has_non_gaussian_forecasts(self.evaluator, better.spec, *trial.likeliest(1))
        ):
            reason = (
                "No particle filter can be afforded, and forecasts so far from Gaussian do not repay an EnKF"
            )
            return search_again(Route(spec, surrogate_tracks=True), reason)
        members = better.spec.members
        if self.is_automatic or study.settings.sampler.kind != "smc":
            enough = padded(int(members * min(better.noise / NOISE.for_search, 1) ** 2))
            members = min(max(enough, fewest_members(study.model)), members)
        searched = better.spec.but(members=members)
        route = Route(searched, known=trial.populations(study, searched) if trial else ())
        reason = f"The EKF is too far from {better.spec.describe()} here, so the search begins again"
        return search_again(route, reason if self.is_automatic else "")

    def _route_without_surrogate(self, spec: Spec, smc: SmcResult) -> Route:
        """The second route or the third, with the filter sized again where its own search has ended."""
        better = self._better(spec, points := self._points_of(smc))
        if self._gives_weights(better):
            if self.failed_corrections < 2 and (
                mixture := importance_mixture(self.evaluator, smc, better.spec)
            ):
                return Route(better.spec, better.noise, better.spec, mixture)
            resizable = better.spec.but(members=bootstrap(self.study, spec).members)
            better = sized_at(self.evaluator, points, resizable, NOISE.for_chains)
        return Route(better.spec, better.noise)

    def _better(self, spec: Spec, points: FixedDraws) -> Sized:
        """The filter that was named, or else a particle filter, or else the EnKF, over the steps of `spec`."""
        if not self.is_automatic:
            return sized_at(
                self.evaluator, points, first_spec(self.study).with_steps_of(spec), NOISE.for_chains
            )
        exact = unbiased_filter(self.evaluator, points, bootstrap(self.study, spec), COST.costliest_guided)
        return exact or sized_at(self.evaluator, points, fallback(self.study, spec), NOISE.for_chains)

    def _gives_weights(self, better: Sized) -> bool:
        return self.is_automatic and better.spec.is_unbiased and better.noise < NOISE.usable

    def _points_of(self, smc: SmcResult) -> FixedDraws:
        """The points at which to measure a filter's noise."""
        return FixedDraws(
            smc.name, smc.positions(COST.noise.most, self.evaluator.random(f"points of {smc.name}"))
        )

    def _likeliest_of_prior(self, spec: Spec) -> FixedDraws:
        """The same where no search has found the posterior. Any ensemble is noisy where the model does not fit."""
        study, evaluator, name = self.study, self.evaluator, "the prior"
        rough = bootstrap(study, spec) if self.is_automatic else first_spec(study).with_steps_of(spec)
        rough = rough.but(members=fewest_members(study.model))
        count = evaluator.affordable(rough, *COST.prior)
        positions = study.parameters.random_positions(evaluator.random(f"points of {name}"), count)
        densities = log_density(evaluator.walkers(name, rough, positions))
        return FixedDraws(name, positions[np.argsort(-densities)[: COST.noise.most]])


def _has_lost_track(trial: Trial, better: Sized, is_pilot: bool) -> bool:
    """Whether a trial shows that the surrogate misses too much of the better filter's posterior."""
    # A pilot may lie in the wrong place, so it condemns only a surrogate that falls far short there.
    is_telling = better.noise < NOISE.too_noisy and (trial.log_ratio > SURROGATE.missed or not is_pilot)
    return is_telling and not trial.tracks
