"""The steps axis: the steps are halved until that no longer moves the posterior.

Where a change of the steps adds Δ to the log-likelihood, a mean moves by its covariance with Δ. So the sd of Δ over
the posterior bounds every shift, in sds. A noisy filter hides that sd, and there the covariances themselves are
estimated. The halvings that are not made are summed as a geometric series, as in Richardson extrapolation.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.findings import CAUTION, PROBLEM, Finding
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.loop import Axis, Draws, Measurement, Route
from bayesid.inference.refinement.policy import ACCURACY, COST
from bayesid.inference.search.result import SmcResult
from bayesid.likelihood.interface import Likelihood, build
from bayesid.likelihood.spec import Spec
from bayesid.model.delays import senses_a_delayed_jump
from bayesid.samplers.walkers import log_density


class Shift(NamedTuple):
    """How far a change of the likelihood moves the posterior, in sds, and the standard error of that."""

    size: float
    error: float

    @property
    def is_clear(self) -> bool:
        """Whether it is neither negligible nor mere noise."""
        return self.size > max(ACCURACY.negligible, ACCURACY.clear * self.error)


@np.errstate(invalid="ignore")
def shift_between(positions: Array, before: Array, after: Array, noisy: bool, evidence: bool = True) -> Shift:
    """The shift from one log-likelihood to another, both given at posterior draws.

    It is infinite if they fail at different draws. With `evidence`, a change of the log evidence counts too.
    """
    usable, share = np.isfinite(before) & np.isfinite(after), ACCURACY.evidence_share
    few = ACCURACY.few_noisy_failures if noisy else ACCURACY.few_failures
    if not usable.any() or np.mean(np.isfinite(before) != np.isfinite(after)) > few:
        return Shift(math.inf, 0.0)
    positions, changes = positions[usable], (after - before)[usable]
    if not noisy:
        return Shift(max(float(changes.std()), share * abs(float(changes.mean()))), 0.0)
    standard = (positions - positions.mean(axis=0)) / (positions.std(axis=0) + 1e-300)
    terms = np.column_stack([standard * (changes - changes.mean())[:, None], evidence * share * changes])
    sizes, errors = np.abs(terms.mean(axis=0)), terms.std(axis=0) / math.sqrt(len(terms))
    margins = sizes - ACCURACY.clear * errors
    clearest = int((margins if (margins > 0).any() else sizes).argmax())
    return Shift(float(sizes[clearest]), float(errors[clearest]))


@dataclass
class StepsAxis(Axis):
    """Halves the steps once in each measurement."""

    finer = "finer steps"
    evaluator: Evaluator

    def coarsest(self, route: Route) -> Route:
        return route.with_steps_of(route.sampled.but(halvings=0))

    def measure(self, route: Route, draws: Draws, earlier: Measurement | None) -> Measurement:
        likelihood = self._judge(route)
        if not likelihood.has_step_error:
            return Measurement(route)
        so_far = earlier or Measurement(route, error=math.inf)
        if not (finer := _affordable_halving(likelihood)):
            return _ended(likelihood, so_far)
        noisy, latest = not likelihood.is_smooth, so_far.latest_shift
        shift, coarse, fine = self._halving(likelihood.spec, finer, draws, noisy, so_far.values)
        if shift.size == math.inf and np.isfinite(fine).sum() < np.isfinite(coarse).sum():
            return _ended(likelihood, replace(so_far, error=math.inf, values=fine))
        if not shift.is_clear:
            # What the noise may hide is halved away unseen, as a scheme of order one would have it.
            error = min(latest, 2 * (shift.size + shift.error))
            for _ in range(ACCURACY.unseen_halvings):
                if error > ACCURACY.wanted and (finer := _affordable_halving(likelihood)):
                    likelihood, error = likelihood.rebuilt(finer), error / 2
            return _ended(likelihood, replace(so_far, error=error, values=fine))
        ratio = float(np.clip(shift.size / latest, *ACCURACY.ratios)) if latest < math.inf else 0.5
        moved, error = max(so_far.shift, shift.size), shift.size * ratio / (1 - ratio)
        halved = Measurement(
            route.with_steps_of(finer), False, moved, error, latest_shift=shift.size, values=fine
        )
        pays = shift.size > ACCURACY.step_shift and ratio < ACCURACY.ratios[1]
        if not pays and likelihood.rebuilt(finer).cost() > COST.expensive_steps:
            return _ended(likelihood.rebuilt(finer), halved)
        if noisy and shift.size < ACCURACY.wanted / 2:  # the next shift would be lost in the noise
            return _ended(likelihood.rebuilt(finer), replace(halved, error=shift.size))
        return halved

    def _judge(self, route: Route) -> Likelihood:
        """The likelihood to measure with: the sampled one, unless its steps say nothing of the correction's."""
        sampled = build(self.evaluator.study, route.sampled)
        if route.correction and (route.sampled.is_noisy or not sampled.converges_with_surrogate):
            return sampled.rebuilt(route.correction)
        return sampled

    def _halving(
        self, spec: Spec, finer: Spec, draws: Draws, noisy: bool, coarse: Array | None
    ) -> tuple[Shift, Array, Array]:
        """The shift of one halving, and the values before and after. Each level's values serve two comparisons."""
        evaluator = self.evaluator
        count = evaluator.affordable(finer, *(COST.noisy_halving if noisy else COST.halving))
        positions = draws.positions(count, evaluator.random(f"steps at {draws.name}"))
        purpose = f"steps at {count} of {draws.name}"
        if coarse is None or len(coarse) < count:
            coarse = evaluator.log_likelihoods(purpose, spec, positions)
        fine = evaluator.log_likelihoods(purpose, finer, positions)
        return shift_between(positions, coarse[:count], fine, noisy), coarse[:count], fine


def _affordable_halving(likelihood: Likelihood) -> Spec | None:
    """The spec with finer steps, if there is one. The first halving is always afforded."""
    finer = likelihood.finer_steps()
    if finer and (not likelihood.spec.halvings or likelihood.cost() < COST.costliest_steps):
        return finer
    return None


def _ended(likelihood: Likelihood, measured: Measurement) -> Measurement:
    """The last measurement, with the steps of `likelihood` and with what is to be said of their error."""
    return replace(
        measured,
        route=measured.route.with_steps_of(likelihood.spec),
        final=True,
        findings=_doubts(likelihood, measured),
        reason="Finer steps move the posterior, so the search begins again with them",
        remedy=likelihood.step_remedy(),
    )


def _doubts(likelihood: Likelihood, measured: Measurement) -> list[Finding]:
    if (error := measured.error) <= ACCURACY.wanted:
        return []
    if senses_a_delayed_jump(likelihood.model):
        statement = "A sensor reads a jump late, and here the delay's approximation rings around it"
        remedy = "in place of delay(), shift the column's times by the lag, as with data.offset"
        return [Finding("step", PROBLEM, statement, remedy)]
    if measured.values is None:
        statement = "The steps could not be tested: finer ones would be too many, or lost in rounding"
        return [Finding("step", PROBLEM, statement, "choose fewer data.rows")]
    statement = "The steps did not converge: " + (
        "halving them changes where the likelihood fails"
        if error == math.inf
        else f"finer ones may still move the posterior by {error:.2g} sd"
    )
    level = PROBLEM if error > ACCURACY.step_shift else CAUTION
    return [Finding("step", level, statement, likelihood.step_remedy(), {"shift": error})]


@dataclass
class GivenStepsAxis(Axis):
    """Steps that the study gives are kept. One halving, which costs little, shows a gross error; `check` goes on."""

    finer = "finer steps"
    evaluator: Evaluator

    def measure(self, route: Route, draws: SmcResult, earlier: Measurement | None) -> Measurement:
        evaluator, spec, purpose = self.evaluator, draws.pooled.spec, f"half steps at {draws.name}"
        if not (likelihood := build(evaluator.study, spec)).has_step_error:
            return Measurement(route)
        walkers = draws.sample(evaluator.affordable(spec, *COST.given_steps), evaluator.random(purpose))
        finer = evaluator.walkers(purpose, spec.but(halvings=1), walkers["position"])
        shift, error = shift_between(
            walkers["position"], log_density(walkers), log_density(finer), noisy=True, evidence=False
        )
        if shift == math.inf:
            statement, figures = "Halving the step makes the likelihood fail", {}
        elif shift - (ACCURACY.clear_at_first_look if spec.is_noisy else 1) * error > ACCURACY.step_shift:
            statement = f"Halving the step moves the posterior by about {shift:.2g} sd"
            figures = {"shift": shift}
        else:
            return Measurement(route, error=shift)
        doubt = Finding("step", PROBLEM, statement, likelihood.step_remedy(), figures)
        return Measurement(route, error=shift, findings=[doubt])
