"""The pilot's decisions. They rest on seeded measurements and never on timings, so they repeat exactly."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.errors import InputError
from bayesid.filters.choice import describe, guide_for, is_noisy
from bayesid.filters.likelihood import new_seeds
from bayesid.messages import log
from bayesid.parallel.team import Team
from bayesid.pilot.climb import Landscape, Mode
from bayesid.pilot.members import TOO_NOISY, choose_members, fewest_members, noise_between
from bayesid.pilot.modes import find_modes
from bayesid.pilot.tempering import prior_mixture, temper
from bayesid.posterior import log_likelihoods, log_priors
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.tuning import FIRST_JUMP_SHARE, Tuning
from bayesid.settings import FilterSettings
from bayesid.streams import stream
from bayesid.study import Study

POINTS = 24  # at which the pilot measures things
NEGLIGIBLE_MASS = 1e-4  # of a mode, against the heaviest
STEP_SHIFT = 1.0  # in posterior sds: halving the step may move the answer less than this
FILTER_ERROR = 0.3  # sd over the posterior of the EnKF's error in the log-likelihood
STRETCHES = 8


@dataclass(frozen=True)
class Plan:
    filter: FilterSettings
    tuning: Tuning
    noise: float  # sd of the log-likelihood
    warnings: list[str]

    def to_tree(self) -> dict[str, Any]:
        return {**vars(self), "filter": self.filter.model_dump(), "tuning": self.tuning.to_tree()}

    @classmethod
    def from_tree(cls, tree: dict[str, Any]) -> "Plan":
        settings = FilterSettings().but(**tree["filter"])
        return cls(**{**tree, "filter": settings, "tuning": Tuning.from_tree(tree["tuning"])})


def check_plannable(study: Study) -> None:
    """Refuse, before any work, what the pilot could not plan."""
    study.require_unknowns()
    sampler = study.settings.sampler
    if study.settled_filter().kind == "kde-pf":
        raise InputError('kde-pf serves `track` and `compare`; for sampling set filter.kind = "pf"')
    if sampler.kind == "emcee" and (
        sampler.proposal != "gaussian" or sampler.accelerations not in ("auto", [])
    ):
        raise InputError("emcee has its own moves; remove sampler.proposal and sampler.accelerations")


def make_plan(team: Team) -> Plan:
    return _Pilot(team).plan()


class _Pilot:
    def __init__(self, team: Team) -> None:
        self.team = team
        self.study: Study = team.context
        self.random = stream(self.study.settings.seed, "pilot")
        self.warnings: list[str] = []

    def plan(self) -> Plan:
        settings, noise = self.study.settled_filter(), 0.0
        probe = settings.but(members=2 * fewest_members(self.study)) if is_noisy(settings) else settings
        probe = probe if settings.members == "auto" else settings
        modes = find_modes(self.team, self.random)
        guided = bool(modes) and (settings == guide_for(self.study.model) or self._guide_tracks(modes, probe))
        shape = self._shape_of(modes) if guided else temper(self.team, probe, self.random)
        points = shape.draw(self.random, POINTS, tails=False)
        if is_noisy(settings):
            settings, noise = self._choose_ensemble(settings, points, guided)
        if step_matters(self.study):
            self._test_step(modes[0] if guided else None, settings, points)
        return Plan(settings, self._tuning(shape, settings, noise, points, guided), noise, self.warnings)

    def _estimates(
        self, settings: FilterSettings, points: Array, seeds: Any = None, halved: bool = False
    ) -> Array:
        seeds = self.random if seeds is None else seeds
        return log_likelihoods(self.team, settings, points, seeds, f"trying {describe(settings)}", halved)

    def _guide_tracks(self, modes: list[Mode], probe: FilterSettings) -> bool:
        """Whether the real likelihood falls away from the guide's mode as the guide does, with nothing far better."""
        best = Mixture([1], [modes[0].position], [modes[0].covariance])
        near = best.draw(self.random, POINTS, 2.0, tails=False)
        far = prior_mixture(self.study).draw(self.random, POINTS, tails=False)
        guide, real, again = (
            self._estimates(one, near) for one in (guide_for(self.study.model), probe, probe)
        )
        usable, noise = np.isfinite(guide) & np.isfinite(real), noise_between(real, again)
        if 2 * usable.sum() < POINTS or math.isinf(noise):
            return False
        guide_error = np.var(real[usable] - guide[usable]) - 2 * noise**2
        heights = [
            (real + log_priors(self.study, near)),
            self._estimates(probe, far) + log_priors(self.study, far),
        ]
        return bool(
            guide_error < 1 + np.var(guide[usable]) / 4 and heights[1].max() < heights[0].max() + 3 + noise
        )

    def _shape_of(self, modes: list[Mode]) -> Mixture:
        masses = np.exp([mode.log_mass - modes[0].log_mass for mode in modes])
        heavy = [mode for mode, mass in zip(modes, masses, strict=True) if mass > NEGLIGIBLE_MASS]
        places = [self.study.parameters.describe(mode.position) for mode in modes]
        if len(heavy) > 1:
            self.warnings.append(
                f"the starts found {len(heavy)} separate modes ({'; '.join(places[: len(heavy)])}). The chains "
                "cover them all, so a mean may fall between them: look at the marginals, or narrow the priors to one"
            )
        elif len(modes) > 1:
            log.info("Some starts found a separate mode, with too little mass to matter: %s", places[1])
        return Mixture(
            masses[: len(heavy)], [mode.position for mode in heavy], [mode.covariance for mode in heavy]
        )

    def _choose_ensemble(
        self, settings: FilterSettings, points: Array, guided: bool
    ) -> tuple[FilterSettings, float]:
        def sized(settings: FilterSettings) -> tuple[FilterSettings, float]:
            return choose_members(self.study, settings, lambda trial: self._estimates(trial, points))

        settings, noise = sized(settings)
        if self.study.settings.filter.kind == "auto" and settings.kind == "enkf":
            if noise > TOO_NOISY and guided and self.study.settings.filter.members == "auto":
                log.info("No affordable EnKF is quiet enough on this record, and the EKF tracks it")
                return self.study.settled_filter(kind="ekf"), 0.0
            exact, exact_noise = sized(self.study.settled_filter(kind="pf"))
            if exact_noise < TOO_NOISY / 2 and self._differ(settings, exact, points):
                log.info(
                    "The EnKF and the particle filter disagree on this record, and only the latter is exact"
                )
                settings, noise = exact, exact_noise
        if noise > TOO_NOISY:
            self.warnings.append(
                f"the log-likelihood is noisy (sd {noise:.2g} with {settings.members} members), so the chains "
                'may stick; raise filter.members, or try filter.kind = "ekf"'
            )
        return settings, noise

    def _differ(self, one: FilterSettings, other: FilterSettings, points: Array) -> bool:
        """The covariance of two independent measurements of a gap is the gap's variance, free of noise."""
        sharp = [settings.but(members=4 * int(settings.members)) for settings in (one, other)]
        with np.errstate(invalid="ignore"):
            gaps = np.array(
                [self._estimates(sharp[0], points) - self._estimates(sharp[1], points) for _ in range(2)]
            )
        gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
        return gaps.shape[1] < POINTS / 2 or bool(
            np.cov(gaps)[0, 1] > FILTER_ERROR**2 or abs(gaps.mean()) > 2
        )

    def _test_step(self, mode: Mode | None, settings: FilterSettings, points: Array) -> None:
        if mode:
            coarse, fine = (
                Landscape(self.study, halved=halved).climb(mode.position, 4) for halved in (False, True)
            )
            shifts = np.abs(fine.position - coarse.position) / np.sqrt(mode.covariance.diagonal())
            matters = shifts.max() > STEP_SHIFT or math.isinf(fine.log_density)
            effect = f"moves {self.study.parameters.unknown[shifts.argmax()]} by about {shifts.max():.2g} sd"
        else:
            with np.errstate(invalid="ignore"):
                gaps = self._estimates(settings, points, halved=True) - self._estimates(settings, points)
            gap = float(np.median(np.nan_to_num(gaps)))
            matters, effect = abs(gap) > 3, f"changes the log-likelihood by about {gap:.2g}"
        if matters:
            self.warnings.append(f"halving the step {effect}; {step_remedy(self.study)}")

    def _tuning(
        self, shape: Mixture, settings: FilterSettings, noise: float, points: Array, guided: bool
    ) -> Tuning:
        sampler = self.study.settings.sampler
        automatic = sampler.accelerations == "auto"
        wanted = set() if automatic else set(sampler.accelerations)
        if automatic and sampler.kind == "metropolis" and sampler.proposal == "gaussian":
            wanted = {"jumps"} | ({"screening"} if guided and self._guide_is_cheap(settings) else set())
        if "screening" in wanted and not guided:  # it would turn away the good proposals
            wanted.remove("screening")
            self.warnings.append(
                "screening is off, since the EKF does not track this record; remove it from sampler.accelerations"
            )
        stretches = min(STRETCHES, *(len(record.time) for record in self.study.records))
        if "correlation" in wanted or (automatic and wanted and noise > 1):
            remaining = self._correlated_noise(settings, shape, points, stretches)
            if "correlation" in wanted or remaining < 0.7 * noise:
                wanted, noise = wanted | {"correlation"}, remaining
        # Noise alone rejects some proposals, however short the step.
        attainable = max(math.erfc(noise / 2), 0.05)
        return Tuning(
            shape,
            sampler.kind,
            sampler.proposal,
            acceptance=min(0.25, attainable / 2.5) if sampler.proposal == "uniform" else 0.3 * attainable,
            jump_share=FIRST_JUMP_SHARE * ("jumps" in wanted),
            screening="screening" in wanted,
            stretches=stretches if "correlation" in wanted and is_noisy(settings) else 1,
        )

    def _guide_is_cheap(self, settings: FilterSettings) -> bool:
        """An EKF step costs about as much as 10 n² members' steps; in Python both are mostly overhead."""
        model = self.study.model
        return (
            is_noisy(settings) and not model.python and int(settings.members) >= 40 * len(model.states) ** 2
        )

    def _correlated_noise(
        self, settings: FilterSettings, shape: Mixture, points: Array, stretches: int
    ) -> float:
        """The noise that is left between two points whose seeds differ in one stretch."""
        others, changes = shape.draw(self.random, POINTS, tails=False), []
        for _ in range(2):
            seeds = new_seeds(self.random, POINTS * stretches).reshape(POINTS, stretches)
            before = self._estimates(settings, points, seeds)
            seeds[np.arange(POINTS), np.arange(POINTS) % stretches] = new_seeds(self.random, POINTS)
            with np.errstate(invalid="ignore"):
                changes.append(self._estimates(settings, others, seeds) - before)
        return noise_between(*changes) / math.sqrt(2)


def step_matters(study: Study) -> bool:
    """A user's own stepper may be a map that knows no shorter step, and a pure random walk is exact."""
    model = study.model
    return not model.python.takes_step if model.python else any(model.drift) or not model.additive_noise


def step_remedy(study: Study) -> str:
    return "lower model.dt" + (', or set model.scheme = "rk4"' if study.model.scheme == "euler" else "")
