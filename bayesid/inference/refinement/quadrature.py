"""The quadrature axis, for records that have unknowns of their own, which the likelihood integrates out."""

from dataclasses import dataclass

from bayesid.core.findings import PROBLEM, Finding
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.loop import Axis, Draws, Measurement, Route, search_again
from bayesid.inference.refinement.policy import ACCURACY, COST
from bayesid.inference.refinement.steps import shift_between
from bayesid.likelihood.choice import surrogate
from bayesid.likelihood.interface import build


@dataclass
class QuadratureAxis(Axis):
    """Raises the quadrature's level, which brings finer rules and new starts from all over the prior."""

    finer = "a finer quadrature"
    evaluator: Evaluator

    def measure(self, route: Route, draws: Draws, earlier: Measurement | None) -> Measurement:
        evaluator, study, purpose = self.evaluator, self.evaluator.study, f"care at {draws.name}"
        spec = surrogate(study, route.sampled) if route.sampled.is_noisy else route.sampled
        if not (finer := build(study, spec).finer_quadrature()):
            return Measurement(route)
        positions = draws.positions(evaluator.affordable(finer, *COST.quadrature), evaluator.random(purpose))
        before, after = (evaluator.log_likelihoods(purpose, one, positions) for one in (spec, finer))
        if (shift := shift_between(positions, before, after, noisy=False).size) < ACCURACY.wanted:
            return Measurement(route, error=shift)
        if spec.quadrature < ACCURACY.finest_quadrature:
            # An integral that has missed a peak here may have missed larger ones elsewhere, so no shift is known.
            reason = "Some records' own values are hard to integrate over, so the search begins again with finer rules"
            return search_again(route.with_steps_of(finer), reason)
        statement = (
            f"The integrals over each record's {' and '.join(study.parameters.own)} did not converge: "
            f"a finer quadrature moves the posterior by {shift:.2g} sd"
        )
        remedy = "narrow the priors, or give each record a [[data]] table with parameters of its own"
        doubt = Finding("specimens", PROBLEM, statement, remedy, {"shift": shift})
        return Measurement(route, error=shift, findings=[doubt] * (shift > ACCURACY.step_shift))
