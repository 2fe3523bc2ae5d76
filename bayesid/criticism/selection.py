"""Stepwise selection of what a model lacks, by the evidence of Laplace fits.

Each round screens the terms by their scores, and fits the promising ones and the remedies that the innovations call
for. It takes the best if its evidence is clear, allowing for the number of candidates, and then drops any earlier
choice that this has made needless.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.core.journal import Journal
from bayesid.core.messages import listed, log
from bayesid.core.parallel.team import Team
from bayesid.core.streams import stream
from bayesid.criticism.candidates import Candidate, amended, changes_for
from bayesid.criticism.laplace_fit import LaplaceFit, laplace_fit
from bayesid.criticism.motion import Motion
from bayesid.criticism.policy import SELECTION
from bayesid.criticism.remedies import KINDS_OF_NOISE, remedies
from bayesid.criticism.screening import Screen
from bayesid.criticism.terms import terms
from bayesid.data.record import Record
from bayesid.inference.posterior import Evaluator, Posterior
from bayesid.inference.refinement.loop import FixedDraws
from bayesid.inference.refinement.members import unbiased_filter
from bayesid.inference.refinement.policy import COST
from bayesid.likelihood.choice import bootstrap
from bayesid.likelihood.interface import build, build_near
from bayesid.likelihood.spec import Spec
from bayesid.samplers.mixture import Mixture
from bayesid.samplers.walkers import log_density
from bayesid.samplers.weights import log_mean
from bayesid.study import Study


class Amendment(NamedTuple):
    """A study with some candidates added, as fitted."""

    candidates: tuple[Candidate, ...]
    fit: LaplaceFit

    @property
    def words(self) -> str:
        return listed([candidate.words for candidate in self.candidates])

    @property
    def log_evidence(self) -> float:
        """The fit's, less the odds against its candidates."""
        return self.fit.log_evidence - sum(math.log(candidate.odds) for candidate in self.candidates)

    def effects(self, before: LaplaceFit) -> dict[str, dict[str, float]]:
        """For each unknown of an earlier fit: its new value and sd, its `shift` in the old sds, and its `sd_ratio`."""
        d, fit = len(before.position), self.fit
        rows = zip(
            before.estimates,
            (fit.position[:d] - before.position) / before.sds,
            fit.sds / np.resize(before.sds, len(fit.sds)),
            strict=False,
        )
        return {
            name: {
                "best": fit.estimates[name][0],
                "sd": fit.estimates[name][1],
                "shift": shift,
                "sd_ratio": ratio,
            }
            for name, shift, ratio in rows
        }

    def moved(self, before: LaplaceFit) -> list[str]:
        """The unknowns that it shifts or widens by enough to matter."""
        return [
            name
            for name, row in self.effects(before).items()
            if abs(row["shift"]) > SELECTION.shift or row["sd_ratio"] > SELECTION.widening
        ]


class _Task(NamedTuple):
    """All that a process needs to fit an amended study."""

    changes: dict[str, Any]
    known: list[str]  # the unknowns that `start` is of. Any others are new
    start: Mixture
    values: dict[str, float]  # at which some of the new ones begin
    before: Array | None  # the positions of `known` that a step leads from, if it may have gone too far
    steps: dict[Hashable, Spec]  # that have been tested, by the kind of model
    first: Spec  # the study's own likelihood


class _Fitted(NamedTuple):
    """A `LaplaceFit` without its study, which may have code that cannot be sent between processes."""

    records: list[Record] | None  # if outliers were left out
    spec: Spec
    gaussian: Mixture
    log_evidence: float


@dataclass
class Selection:
    """The search for what the team's study lacks, from its own fit, `first`."""

    team: Team
    first: LaplaceFit
    tried: int = 0  # candidates, in the round that had the most
    _steps: dict[Hashable, Spec] = field(default_factory=dict, repr=False)
    _particles_can_judge: bool = field(default=True, repr=False)

    @property
    def study(self) -> Study:
        return self.team.context

    @property
    def clear(self) -> float:
        """The gain in log evidence that a candidate needs."""
        return SELECTION.clear + math.log(max(self.tried, 1))

    def stepwise(self) -> list[Amendment]:
        """The best amendment that it reaches, and then the best of those that it passed on the way."""
        current, passed = Amendment((), self.first), list[Amendment]()
        for _ in range(SELECTION.rounds):
            if not (better := self.improvements(current)):
                break
            passed, current = passed or better, self._pruned(better[0], len(current.candidates))
            log.info(
                "The evidence gains %.0f nats from %s",
                current.log_evidence - self.first.log_evidence,
                current.words,
            )
        others = [one for one in passed if not {*map(id, current.candidates)} <= {*map(id, one.candidates)}]
        return [current, *others][: SELECTION.most_offered] if passed else []

    def improvements(self, current: Amendment) -> list[Amendment]:
        """One round: each addition to an amendment that clearly raises its evidence, the best first."""
        fit, taken = current.fit, {candidate.words for candidate in current.candidates}
        motion = Motion(self.study, fit)
        offered = [term for term in terms(motion) if term.words not in taken]
        others = remedies(motion)
        self.tried = max(self.tried, len(offered) + KINDS_OF_NOISE * len(self.study.model.observations))
        trials: list[tuple[tuple[Candidate, ...], Mixture]] = []
        self._steps = fit.likelihood.tested_steps | self._steps
        if offered:
            screen = Screen.of(fit, offered, self._steps).narrowed()
            self._steps = screen.likelihood.tested_steps | self._steps
            for chosen in screen.promising(self.clear):
                trials.append((tuple(offered[number] for number in chosen), screen.start(chosen)))
                others += [kin for number in chosen for kin in offered[number].kin]
        others = list({one.words: one for one in others if one.words not in taken}.values())
        trials += [((candidate,), fit.gaussian) for candidate in others]
        sets, tasks = [(*current.candidates, *added) for added, _ in trials], []
        for candidates, (added, start) in zip(sets, trials, strict=True):
            known = [
                *fit.study.parameters.unknown,
                *(name for one in added if one.size for name in one.priors),
            ]
            tasks.append(self._task(candidates, known, start, added[0].starts, fit.position))
        found = list(filter(None, self._fitted(sets, tasks, "trying candidates")))
        for one in found:
            log.debug("%.1f nats from %s", one.log_evidence - current.log_evidence, one.words)
        found = [one for one in found if one.log_evidence > current.log_evidence + self.clear]
        needed = current.log_evidence + self.clear + (self._filter_deficit(fit) if found else 0.0)
        return sorted((one for one in found if one.log_evidence > needed), key=lambda one: -self._merit(one))

    def _task(
        self,
        candidates: tuple[Candidate, ...],
        known: list[str],
        start: Mixture,
        values: dict[str, float],
        before: Array | None,
    ) -> _Task:
        return _Task(
            changes_for(self.study, candidates), known, start, values, before, self._steps, self.first.spec
        )

    def _fitted(
        self, sets: list[tuple[Candidate, ...]], tasks: list[_Task], label: str
    ) -> list[Amendment | None]:
        found: list[Amendment | None] = []
        for candidates, task, one in zip(sets, tasks, self.team.map(_fit, tasks, label), strict=True):
            study = one and Study(self.study, data=one.records or list(self.study.records), set=task.changes)
            found.append(Amendment(candidates, LaplaceFit(study, *one[1:])) if one and study else None)
        return found

    def _merit(self, amendment: Amendment) -> float:
        """Its log evidence, with prior odds against each of its candidates."""
        return amendment.log_evidence - self.clear * len(amendment.candidates)

    def _pruned(self, best: Amendment, earlier: int) -> Amendment:
        """The amendment without those of its candidates that it does as well without.

        The first so many were taken in `earlier` rounds.
        """
        doubtful = [
            one for place, one in enumerate(best.candidates) if self._is_doubtful(best, one, place < earlier)
        ]
        while doubtful and len(best.candidates) > 1:
            rests = [tuple(one for one in best.candidates if one is not dropped) for dropped in doubtful]
            names = list(best.fit.study.parameters.unknown)
            tasks = [self._task(rest, names, best.fit.gaussian, {}, None) for rest in rests]
            found = enumerate(self._fitted(rests, tasks, "trying fewer candidates"))
            smaller = {place: one for place, one in found if one and self._merit(one) > self._merit(best)}
            if not smaller:
                break
            chosen = max(smaller, key=lambda place: self._merit(smaller[place]))
            best, doubtful = smaller[chosen], [doubtful[place] for place in smaller if place != chosen]
        return best

    def _is_doubtful(self, amendment: Amendment, candidate: Candidate, is_earlier: bool) -> bool:
        """Whether it is worth a fit without. For a term, the ratio of Savage and Dickey gives the evidence."""
        if not candidate.size:
            return is_earlier
        value, sd = amendment.fit.estimates[next(iter(candidate.priors))]
        return (value / sd) ** 2 / 2 + math.log(sd / candidate.size / candidate.odds) < self.clear

    def _filter_deficit(self, fit: LaplaceFit) -> float:
        """How far a particle filter's evidence lies above the fit's own, or zero if none can be afforded.

        An EKF's likelihood is a true density of the record, if not the model's. So a candidate whose EKF beats the
        exact evidence has found a fault of the model, and not only of the filter.
        """
        if not (self._particles_can_judge and fit.likelihood.has_filter_error):
            return 0.0
        study = Study(fit.study, data=list(self.study.records))
        evaluator = Evaluator(Team(study, 1), Journal())
        points = fit.gaussian.draw(evaluator.random("deficit"), SELECTION.starts)
        draws, particles = FixedDraws("the fit", points), bootstrap(study, fit.spec, plain=True)
        if not (exact := unbiased_filter(evaluator, draws, particles, COST.costliest_guided)):
            self._particles_can_judge = False
            return 0.0
        weights = log_density(evaluator.walkers("deficit", exact.spec, points)) - fit.gaussian.log_density(
            points
        )
        return max(log_mean(weights) - fit.log_evidence, 0.0)


def _fit(study: Study, task: _Task) -> _Fitted | None:
    """The Laplace fit of an amended study. None if the study cannot take the changes, or they cost too much."""
    first = build(study, task.first)
    try:
        study = amended(study, task.changes)
        points, covariance = _starts(study, task)
        likelihood = build_near(study, _typical_own(study, points[0]), task.steps, SELECTION.step_error)
    except InputError:
        return None
    if likelihood.cost() > max(SELECTION.costliest * first.cost(), SELECTION.cheap):
        return None
    if not likelihood.counts_all_values and first.counts_all_values:
        return None
    densities = log_density(
        Posterior(study, likelihood.spec).evaluate(points, np.zeros((len(points), 1), np.uint64))
    )
    if not np.isfinite(densities).any():
        return None
    fit = laplace_fit(study, likelihood.spec, Mixture([1], [points[densities.argmax()]], [covariance]))
    return _Fitted(
        None if fit.study is study else fit.study.records, fit.spec, fit.gaussian, fit.log_evidence
    )


def _typical_own(study: Study, position: Array) -> Array:
    values = study.parameters.values(position)
    return np.append(values, study.parameters.draw_own(values, np.zeros(len(study.parameters.own))))


def _starts(study: Study, task: _Task) -> tuple[Array, Array]:
    """Positions of an amended study's unknowns from the best of which to climb, the safest first, and a covariance."""
    parameters, count = study.parameters, SELECTION.starts
    centres, widths = parameters.centres_and_widths
    points, covariance = parameters.random_positions(stream(0, "starts"), count), np.diag((widths / 10) ** 2)
    points[0] = centres
    kept = [place for place, name in enumerate(task.known) if name in parameters.unknown]
    places = [parameters.unknown.index(task.known[place]) for place in kept]
    mean, spread = task.start.means[0], task.start.covariances[0]
    if dropped := [place for place in range(len(mean)) if place not in kept]:
        regression = spread[:, dropped] @ np.linalg.inv(spread[np.ix_(dropped, dropped)])
        spread = spread - regression @ spread[dropped]
    origin = mean if task.before is None else np.append(task.before, np.zeros(len(mean) - len(task.before)))
    points[:, places] = (origin + np.linspace(0, 1, count)[:, None] * (mean - origin))[:, kept]
    covariance[np.ix_(places, places)] = spread[np.ix_(kept, kept)]
    for name, value in task.values.items():  # they have normal priors, so their values are their positions
        points[:, parameters.unknown.index(name)] = value
    return points, covariance
