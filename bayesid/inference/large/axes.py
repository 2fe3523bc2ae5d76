"""The two ways in which the likelihood of many states is made finer: its steps, and its ensemble."""

from dataclasses import dataclass, replace

from bayesid.core.findings import CAUTION, PASSED, PROBLEM, Finding
from bayesid.core.messages import log
from bayesid.inference.large.peak import Gaussian, log_densities
from bayesid.inference.large.policy import ENSEMBLE
from bayesid.inference.large.shifts import Shift, shift_between
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.loop import Axis, Measurement, Route
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.likelihood.interface import build
from bayesid.likelihood.large.tuning import grown, tuned
from bayesid.likelihood.spec import Spec


def tuned_at(
    evaluator: Evaluator, spec: Spec, peak: Gaussian, growth: int = 1, heeds_study: bool = True
) -> Spec:
    """The local filter, `grown` by a factor, with its radius and inflation tuned at a peak.

    Inflation is only for a model without process noise, whose level it would otherwise take a share of.
    """
    study, given = evaluator.study, evaluator.study.settings.filter
    keys, model = given if heeds_study else given.but(radius=None, inflation=None), build(study, spec).model
    spec = grown(spec, model, growth) if growth > 1 else spec
    spec = spec.but(
        radius=keys.radius or spec.radius,
        inflation=keys.inflation or (1.0 if given.inflation else spec.inflation),
    )

    def score(trial: Spec) -> float:
        return float(log_densities(evaluator, f"at {peak.name}", trial, peak.mean[None])[0])

    return tuned(spec, model, keys, score, not study.model.sources, narrows=growth == 1 or bool(given.radius))


def halving_finding(evaluator: Evaluator, peak: Gaussian, spec: Spec, finer: Spec) -> tuple[Shift, Finding]:
    """The shift by finer steps, and the finding on the steps' error.

    Both have the same path of the noise, so few replicates are needed. The error is twice the shift, since friction or
    a noise that depends on the state leaves any scheme with order one.
    """
    shift = shift_between(evaluator, peak, spec.but(frozen_seed=0), finer.but(frozen_seed=0), fewest=2)
    remedy = build(evaluator.study, spec).step_remedy()
    return shift, error_finding("step", "Halving the steps", shift, 2, evaluator, remedy)


def error_finding(
    kind: str, change: str, shift: Shift, factor: float, evaluator: Evaluator, remedy: str
) -> Finding:
    """The finding on an approximation's error, which is `factor` times the shift that a `change` makes."""
    error, name = factor * shift.size, evaluator.study.parameters.unknown[abs(shift.means).argmax()]
    limit = ACCURACY.filter_shift if kind == "filter" else ACCURACY.step_shift
    level = PROBLEM if error > limit else CAUTION if error > ACCURACY.notable_filter_shift else PASSED
    moved = f"{abs(shift.means).max():.2f}" + f" ± {shift.error:.2f}" * (shift.error > 0.005)
    statement = (
        f"{change} moves {name} by {moved} sd and changes a width by {shift.widening:.0%}, so the answer is off by "
        f"about {error:.2f} sd"
    )
    if error == float("inf"):
        statement = (
            f"{change} could not be compared with the run, since the likelihood fails within the posterior"
        )
    return Finding(kind, level, statement, remedy, {"parameter": name, "shift": error})


def ensemble_remedy(evaluator: Evaluator, spec: Spec) -> str:
    keys = evaluator.study.settings.filter
    given = [
        f"filter.{key}"
        for key in ("members", "radius", "inflation")
        if getattr(keys, key) not in (None, "auto")
    ]
    more = f"set filter.members = {4 * spec.members}, or choose fewer data.rows"
    return f"remove {' and '.join(given)}, so that the filter is tuned, or {more}" if given else more


@dataclass
class _DoublingAxis(Axis):
    """An axis that doubles something for as long as that moves the posterior."""

    evaluator: Evaluator

    def _went_on(self, route: Route, spec: Spec, shift: Shift, earlier: Measurement | None) -> Measurement:
        """The measurement after taking the finer `spec`."""
        total = shift.size + (earlier.shift if earlier else 0.0)
        return Measurement(replace(route, sampled=spec), False, total, shift.size, latest_shift=shift.size)

    def _ended(self, route: Route, finding: Finding, earlier: Measurement | None) -> Measurement:
        findings = [finding] * (finding.level != PASSED)
        moved = earlier.shift if earlier else 0.0
        return Measurement(route, True, moved, finding.figures["shift"], findings, remedy=finding.remedy)


class HalvingAxis(_DoublingAxis):
    """Halves the automatic steps until that no longer matters. It only measures those that the study gives."""

    finer = "finer steps"

    def measure(self, route: Route, draws: Gaussian, earlier: Measurement | None) -> Measurement:
        study, spec = self.evaluator.study, route.sampled
        likelihood = build(study, spec)
        if not (likelihood.has_step_error and (finer := likelihood.finer_steps())):
            return replace(earlier, final=True) if earlier else Measurement(route)
        shift, finding = halving_finding(self.evaluator, draws, spec, finer)
        may_go_on = likelihood.stepping.automatic and build(study, finer).cost() < ENSEMBLE.costliest
        if may_go_on and shift.size > ACCURACY.wanted:
            return self._went_on(route, finer, shift, earlier)
        return self._ended(route, finding, earlier)


class EnsembleAxis(_DoublingAxis):
    """Doubles the members and widens the radius, until that no longer matters.

    Too few members bias the likelihood, and its width does not show that. The bias falls as 1 / members, so after a
    doubling about as much is left as that doubling took away. Members that the study gives are only measured.
    """

    finer = "more members"

    def measure(self, route: Route, draws: Gaussian, earlier: Measurement | None) -> Measurement:
        evaluator, spec = self.evaluator, route.sampled
        if not spec.has_members:
            return Measurement(route)
        is_given = evaluator.study.settings.filter.members != "auto"
        if not earlier:
            members = spec.members if is_given else max(spec.members, ENSEMBLE.first_members)
            spec = tuned_at(evaluator, spec.but(members=members), draws)
        finer = tuned_at(evaluator, spec, draws, growth=2)
        shift = shift_between(evaluator, draws, spec.but(frozen_seed=0), finer.but(frozen_seed=0))
        change = f"Going from {spec.members} members to {finer.members}"
        if is_given:
            finding = error_finding("filter", change, shift, 2, evaluator, ensemble_remedy(evaluator, spec))
            return self._ended(replace(route, sampled=spec), finding, earlier)
        log.info("%s moves the posterior by %.2f sd", change, shift.size)
        taken, next_one = self._went_on(route, finer, shift, earlier), finer.but(members=2 * finer.members)
        likelihood = build(evaluator.study, next_one)
        most = ENSEMBLE.most_members if likelihood.has_a_known_cost else ENSEMBLE.most_in_code
        if (
            shift.size > ENSEMBLE.wanted
            and next_one.members <= most
            and likelihood.cost() < ENSEMBLE.costliest
        ):
            return taken
        finding = error_finding("filter", change, shift, 1, evaluator, ensemble_remedy(evaluator, finer))
        return self._ended(taken.route, finding, taken)
