"""The way to the posterior of a program: find the peaks, test the steps, and emulate the responses around the peaks."""

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from bayesid.core.errors import BayesidError, InputError
from bayesid.core.findings import PROBLEM, Finding
from bayesid.core.messages import log
from bayesid.inference.frugal import errors
from bayesid.inference.frugal.climbs import Climb
from bayesid.inference.frugal.design import BudgetSpent, Design
from bayesid.inference.frugal.emulation import Emulation
from bayesid.inference.frugal.peaks import PeakSearch
from bayesid.inference.frugal.policy import CLIMB
from bayesid.inference.notice import Notice
from bayesid.inference.posterior import Evaluator
from bayesid.inference.refinement.loop import Route
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.inference.search.result import SmcResult
from bayesid.likelihood.choice import surrogate
from bayesid.likelihood.interface import build

RUNS_PER_UNKNOWN = 100  # about the fewest that this route takes, for the notice of a long wait


def frugal_route(
    evaluator: Evaluator, notice: Notice, route: Route
) -> tuple[Route, SmcResult, list[Finding]]:
    """What `choose_route` gives for a model whose runs are cheap. The route is over the emulator."""
    study = evaluator.study
    design = Design(evaluator, build(study, surrogate(study, route.sampled)).with_steps_chosen())
    search, climbs, emulation = PeakSearch(design), list[Climb](), None
    shifts: dict[str, Any] = {"step_shift": None, "interpolation_shift": None}
    with contextlib.suppress(BudgetSpent):
        centre = study.parameters.centres_and_widths[0]
        if not (design.runs.program.timeout or evaluator.journal.entries):
            log.info("Running the solver at the priors' medians, with no time limit")
        design.halvings = design.runs.converged_halvings(design.requests(centre)[0], CLIMB.first_steps)
        (first,) = design.run(centre[None])
        count = RUNS_PER_UNKNOWN * len(design.costly) * len(study.records)
        notice.before_runs(design.runs.longest, int(min(count, design.budget)))
        search.find(first)
        evaluator.journal.watcher = lambda: None  # the searches over an emulator are too short to report on
        climbs = _highest(search)
        climbs, shifts["step_shift"] = errors.refine_steps(design, climbs)
        shifts["interpolation_shift"] = errors.interpolation_shift(design, climbs)
        (emulation := Emulation(design, [climb.peak for climb in climbs])).refine()
    emulation = emulation or Emulation(design, [climb.peak for climb in climbs or _highest(search)])
    smc, spec = emulation.search(), emulation.spec
    findings = [*errors.failure_findings(search, emulation, smc), *errors.step_findings(design, **shifts)]
    if design.is_spent:
        findings.append(_spent(design))
    else:
        peaks = np.reshape([climb.point.position for climb, _ in search.peaks()], (-1, len(centre)))
        findings += [
            *search.doubts(smc, emulation.log_densities(spec, peaks)),
            *_poor_emulator(emulation.error),
        ]
    facts = {
        "count": len(design.runs.asked),
        "failures": errors.failure_counts(design),
        "emulator_error": emulation.error,
        **shifts,
        "tested": [
            study.parameters.values(one.position).tolist() for one in emulation.tested if not one.failure
        ],
    }
    assert spec.response_emulator
    return Route(spec.but(response_emulator=replace(spec.response_emulator, facts=facts))), smc, findings


def _highest(search: PeakSearch) -> list[Climb]:
    """The climbs that stand on the peaks that matter. If none has got so far, one that stands at the best run."""
    design = search.design
    if found := [climb for climb, _ in search.peaks()][: CLIMB.most_peaks]:
        return found
    points = [point for point in design.points if not point.failure]
    if len(points) < len(design.costly) + 2:
        raise BayesidError(
            f"only {len(points)} of the solver's runs gave a response; raise sampler.budget, or narrow the priors"
        )
    heights = [design.at_best(point)[1] for point in points]
    if not math.isfinite(max(heights)):
        raise InputError(
            "none of the solver's responses makes the record possible; check model.observe and the priors"
        )
    return [Climb(design, points[int(np.argmax(heights))])]


def _spent(design: Design) -> Finding:
    statement = (
        f"The budget of {design.budget} runs was spent before the answer was tested, so it may be far off"
    )
    remedy = "raise sampler.budget and run again into the same folder, which repeats no run"
    return Finding("solver", PROBLEM, statement, remedy, {"budget": design.budget})


def _poor_emulator(error: float) -> list[Finding]:
    statement = (
        f"The emulator is off by {error:.2g} in log density at new runs, and further runs did not mend that"
    )
    remedy = (
        "make the response smooth in the parameters, by tighter tolerances and more digits in the solver, or narrow "
        "the priors of any that the record leaves open"
    )
    return [Finding("solver", PROBLEM, statement, remedy, {"error": error})] * (
        not error < ACCURACY.step_shift
    )
