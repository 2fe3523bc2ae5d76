"""Stepwise selection of what a model lacks, by the evidence of Laplace fits.

Each round screens the terms by their scores, and fits the promising ones and the remedies that the innovations call
for. It takes the best if its evidence is clear, allowing for the number of candidates, and then drops any earlier
choice that this has made needless. After the first round, a candidate must also matter to the answer. At the end each
choice meets its round's runners-up again, since it may have won by imitating what a later round has found.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bayesid.core.journal import Journal
from bayesid.core.messages import log
from bayesid.core.parallel.team import Team
from bayesid.criticism.amendments import Amendment, Trial, fitted
from bayesid.criticism.candidates import Candidate
from bayesid.criticism.laplace_fit import LaplaceFit
from bayesid.criticism.motion import Motion
from bayesid.criticism.policy import SELECTION
from bayesid.criticism.remedies import KINDS_OF_NOISE, remedies
from bayesid.criticism.residuals import departures
from bayesid.criticism.screening import Screen
from bayesid.criticism.terms import terms
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.loop import FixedDraws
from bayesid.inference.refinement.members import unbiased_filter
from bayesid.inference.refinement.policy import COST
from bayesid.likelihood.choice import bootstrap
from bayesid.samplers.walkers import log_density
from bayesid.samplers.weights import log_mean
from bayesid.study import Study


class Round(NamedTuple):
    """The improvements that one round found to the amendment `before` it, the best first."""

    before: Amendment
    found: list[Amendment]


NO_CANDIDATES = "no further terms are tried in a model with indices, or under the local filter"


class Selection:
    """The search for what the team's study lacks, from its own fit, `first`."""

    def __init__(self, team: Team, first: LaplaceFit) -> None:
        self.team, self.first = team, first
        self.study: Study = team.context
        self.tried = 0  # candidates, in the round that had the most
        self._rows: int | None = None  # of each record that are in use, if not all
        self.has_untested_filter = False  # the EKF is approximate, and no particle filter can be afforded
        self._too_costly: set[str] = set()  # the candidates that no run could take, in words

    @property
    def clear(self) -> float:
        """The gain in log evidence that a candidate needs."""
        return SELECTION.clear + math.log(max(self.tried, 1))

    def single(self) -> list[Amendment]:
        """The additions of one round that clearly raise the evidence, the best first."""
        return self._sparingly(self._improvements)

    def stepwise(self) -> list[Amendment]:
        """The best amendment of several rounds, and then any close rival and the best single changes."""
        return self._sparingly(self._stepwise)

    def joined(self, one: Amendment, other: Amendment) -> Amendment | None:
        """Two amendments together, unless the other adds nothing clear, and so only imitates the one."""
        candidates = tuple({own.words: own for own in (*one.candidates, *other.candidates)}.values())
        is_within = len(candidates) == len(other.candidates)
        (both,) = [other] if is_within else self._fitted([Trial(candidates, one.fit, None, one.fit.outliers)])
        return both if both and both.log_evidence > one.log_evidence + self.clear else None

    def _sparingly(self, search: Callable[[Amendment], list[Amendment]]) -> list[Amendment]:
        """Search the first rows of an expensive record, and fit the best finds to all.

        Failing that, one round is over all rows.
        """
        longest = max(len(record.time) for record in self.study.records)
        rows = max(
            int(longest * SELECTION.likelihood_seconds / self.first.likelihood.cost()), SELECTION.fewest_rows
        )
        if 2 * rows < longest:
            self._rows = rows
            (short,) = self._fitted([Trial((), self.first)])
            found, self._rows = search(short)[: SELECTION.most_offered] if short else [], None
            whole = filter(None, self._fitted([Trial(*one) for one in found]))
            if better := [one for one in whole if one.log_evidence > self.first.log_evidence + self.clear]:
                return better
            search = self._improvements
        return search(Amendment((), self.first))

    def _stepwise(self, start: Amendment) -> list[Amendment]:
        best, rounds = start, list[Round]()
        while len(rounds) < SELECTION.rounds and len(best.candidates) < SELECTION.most_parts:
            if not (better := [one for one in self._improvements(best) if not rounds or _matters(one, best)]):
                break
            rounds.append(Round(best, better))
            best = self._pruned(better[0], len(best.candidates))
            log.info("So far: %s", best.words)
        if not rounds:
            return []
        best, *rivals = self._exchanged(best, rounds)
        rivals = [one for one in rivals if best.disputed_by(one, start.fit)]
        # An engineer may prefer one change that can be explained, and a term to a kind of noise.
        singles = [one for one in rounds[0].found if len(one.candidates) == 1]
        term = [one for one in singles if one.candidates[0].size][:1]
        others = {one.words: one for one in (*rivals[:1], *term, *singles) if one.words != best.words}
        offered = list(others.values())[: SELECTION.most_offered - 1]
        return [best, *sorted(offered, key=lambda one: -one.log_evidence)]

    def _exchanged(self, best: Amendment, rounds: list[Round]) -> list[Amendment]:
        """The amendment, and those with a round's runner-up in the place of its winner, the best first."""
        everything = [best]
        for before, (winner, *others) in rounds:
            earlier, gain = len(before.candidates), winner.log_evidence - before.log_evidence
            least = before.log_evidence + min(SELECTION.runner_up * gain, gain - SELECTION.decisive)
            runners_up = [one for one in others if one.log_evidence > least]
            rest = tuple(one for one in best.candidates if one not in winner.candidates[earlier:])
            if len(rest) == len(best.candidates):
                continue
            if rest == winner.candidates[:earlier]:
                everything += runners_up
            else:
                taken = {name for one in rest for name in (one.words, *one.priors)}
                added = [one.candidates[-1] for one in runners_up if len(one.candidates) == earlier + 1]
                new = [one for one in added if taken.isdisjoint([one.words, *one.priors])]
                trials = [Trial((*rest, one), best.fit, None, best.fit.outliers) for one in new]
                everything += [one for one in self._fitted(trials) if one and self._can_be_run(one, best)]
            best = max(everything, key=self._merit)
        return sorted(everything, key=lambda one: -self._merit(one))

    def _improvements(self, current: Amendment) -> list[Amendment]:
        """One round: each addition to an amendment that clearly raises its evidence, the best first."""
        found = list(filter(None, self._fitted(self._trials(current))))
        for one in found:
            log.debug("%.1f from %s", one.log_evidence - current.log_evidence, one.candidates[-1].words)
        needed = current.log_evidence + self.clear
        found = [one for one in found if one.log_evidence > needed and self._can_be_run(one, current)]
        needed += self._filter_deficit(current.fit) if found else 0.0
        return sorted((one for one in found if one.log_evidence > needed), key=lambda one: -self._merit(one))

    def _trials(self, current: Amendment) -> list[Trial]:
        """The promising terms with their kin, and the remedies that are called for."""
        fit, taken = current.fit, {candidate.words for candidate in current.candidates} | self._too_costly
        motion, trials = Motion(self.study, fit), []
        offered, others = [term for term in terms(motion) if term.words not in taken], remedies(motion)
        self.tried = max(self.tried, len(offered) + KINDS_OF_NOISE * len(self.study.model.observations))
        if offered:
            screen = Screen.of(fit, offered, self.first.likelihood.tested_steps).narrowed()
            for chosen in screen.promising(self.clear, SELECTION.most_parts - len(current.candidates)):
                added = [screen.terms[number] for number in chosen]
                trials.append(Trial((*current.candidates, *added), fit, screen.start(chosen), fit.outliers))
                others += [kin for term in added for kin in term.kin]
        distinct = {one.words: one for one in others if one.words not in taken}.values()
        return [*trials, *(Trial((*current.candidates, one), fit, None, fit.outliers) for one in distinct)]

    def _fitted(self, trials: Sequence[Trial]) -> list[Amendment | None]:
        return fitted(self.team, trials, self._rows, self.first.likelihood)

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
            found = enumerate(
                self._fitted([Trial(rest, best.fit, None, best.fit.outliers) for rest in rests])
            )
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

    def _can_be_run(self, amendment: Amendment, before: Amendment) -> bool:
        """Whether a run could take it. Heavy tails under process noise need a particle filter that can be afforded."""
        if amendment.fit.outliers and not before.fit.outliers and exact_evidence(amendment.fit) is None:
            self._too_costly.add(amendment.candidates[-1].words)
            return False
        return True

    def _filter_deficit(self, fit: LaplaceFit) -> float:
        """How far a particle filter's evidence lies above the fit's own, or zero if none can be afforded.

        An EKF's likelihood is a true density of the record, if not the model's. So a candidate whose EKF beats the
        exact evidence has found a fault of the model, and not only of the filter. That does not hold
        where outliers were left out, and the deficit would then hide every candidate.
        """
        if fit.outliers or self.has_untested_filter or not fit.likelihood.has_filter_error:
            return 0.0
        self.has_untested_filter = (exact := exact_evidence(fit)) is None
        return 0.0 if exact is None else max(exact - fit.log_evidence, 0.0)


def _matters(amendment: Amendment, before: Amendment) -> bool:
    """Whether `check` would hold it against the model before: it moves an unknown, or mends a sizeable departure."""
    now, then = (
        sum(one.is_sizeable for one in departures(fit.study, fit.forecasts))
        for fit in (amendment.fit, before.fit)
    )
    return bool(amendment.moved(before.fit)) or now < then


def exact_evidence(fit: LaplaceFit) -> float | None:
    """The log evidence by importance sampling over a particle filter, unless none is quiet enough."""
    evaluator = Evaluator(Team(fit.whole, 1), Journal())
    points = fit.gaussian.draw(evaluator.random("evidence"), SELECTION.exact_draws)
    particles = bootstrap(fit.whole, fit.spec, plain=True)
    if not (
        exact := unbiased_filter(evaluator, FixedDraws("the fit", points), particles, COST.costliest_guided)
    ):
        return None
    return log_mean(
        log_density(evaluator.walkers("evidence", exact.spec, points)) - fit.gaussian.log_density(points)
    )
