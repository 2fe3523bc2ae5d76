"""What may be wrong with the responses themselves: the solver's steps, their interpolation, and runs that failed."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bayesid.core.findings import PROBLEM, Finding
from bayesid.core.messages import listed
from bayesid.inference.frugal.climbs import Climb, climb_together
from bayesid.inference.frugal.design import Design, Point
from bayesid.inference.frugal.emulation import Emulation
from bayesid.inference.frugal.peaks import PeakSearch
from bayesid.inference.frugal.policy import DESIGN
from bayesid.inference.large.policy import PEAK
from bayesid.inference.refinement.policy import ACCURACY
from bayesid.inference.search.result import SmcResult
from bayesid.programs.request import TIMED_OUT
from bayesid.programs.runs import RUNS
from bayesid.samplers.walkers import log_density


def shift_by(climb: Climb, changed: Point) -> float:
    """How far a climb's peak moves, in its sds, if the response where it stands is changed to another."""
    if changed.failure:
        return math.inf
    design, unit = climb.design, np.eye(len(climb.goal.mean))
    around = climb.goal.at(np.vstack([unit, -unit]))
    before, after = (
        design.log_densities(around, climb.linear(point, around)) for point in (climb.point, changed)
    )
    with np.errstate(invalid="ignore"):
        # A linear response may leave a sensor's domain, which says nothing of the change.
        ahead, behind = np.split(np.where(np.isfinite(before), after - before, 0.0), 2)
        return float(np.nan_to_num(np.linalg.norm(ahead - behind) / 2, nan=math.inf))


def refine_steps(design: Design, climbs: list[Climb]) -> tuple[list[Climb], float | None]:
    """Halve the solver's steps until that no longer moves any peak. Gives the peaks, and the last halving's shift.

    Steps that the study gives are only measured. There is no shift if the solver's steps are its own.
    """
    program, first = design.runs.program, design.halvings
    while program.has_steps:
        finer = design.run(np.array([climb.point.position for climb in climbs]), design.halvings + 1)
        shift = max(shift_by(climb, point) for climb, point in zip(climbs, finer, strict=True))
        if (
            shift < ACCURACY.wanted / 2
            or program.dt
            or design.halvings >= RUNS.most_halvings
            or math.isinf(shift)
        ):
            break
        for climb, point in zip(climbs, finer, strict=True):
            climb.point = point
        design.halve_steps(finer)
    else:
        return climbs, None
    if design.halvings == first:
        return climbs, shift
    # The peaks have moved, perhaps far, so the steps are tested again where they are now.
    climbs = [Climb(design, climb.point) for climb in climbs]
    climb_together(design, climbs, [])
    return refine_steps(design, climbs)


def interpolation_shift(design: Design, climbs: list[Climb]) -> float:
    """How far the peaks move if the responses are taken to the rows by quintic splines in place of cubic ones."""
    shifts = []
    for climb in climbs:
        outcomes = design.runs.outcomes(design.requests(climb.point.position))
        shifts.append(shift_by(climb, replace(climb.point, response=design.at_rows(outcomes, 5))))
    return max(shifts)


def step_findings(
    design: Design, step_shift: float | None, interpolation_shift: float | None
) -> list[Finding]:
    """A problem if the steps or the output are too coarse. Each error is twice its shift, as under order one."""
    of_steps = (
        "remove or lower model.dt" if design.runs.program.dt else "give a model.dt that is short enough"
    )
    errors = [
        (step_shift, "Halving the solver's steps", of_steps),
        (
            interpolation_shift,
            "Another way of interpolating the solver's output",
            "let it write that more often",
        ),
    ]
    return [
        Finding(
            "step", PROBLEM, f"{change} moves the posterior by {shift:.2g} sd", remedy, {"shift": 2 * shift}
        )
        for shift, change, remedy in errors
        if shift is not None and not 2 * shift < ACCURACY.step_shift
    ]


def failure_counts(design: Design) -> dict[str, int]:
    """The number of failed runs by cause."""
    return dict(Counter(failure.cause for failure in design.runs.asked.values() if failure))


def failure_findings(search: PeakSearch, emulation: Emulation, smc: SmcResult) -> list[Finding]:
    """A problem if a run failed where the posterior lies, or on the way to where a climb expected some of it.

    The emulator reaches across such runs, so they cut nothing off. But what it says there cannot be tested.
    """
    design, densities = emulation.design, log_density(smc.pooled.walkers)
    failed = [point for point in design.points if point.failure]
    heights: Iterable[float] = (
        emulation.log_densities(emulation.spec, np.array([one.position for one in failed])) if failed else []
    )
    least = np.quantile(densities, DESIGN.outside)
    within = [point for point, height in zip(failed, heights, strict=True) if height > least]
    statement = f"{len(within)} of the solver's runs failed where the posterior lies"
    if not within:
        hopes = (one for one in search.climbs if len(one.levels) == 1 and not (one.joined or one.has_arrived))
        within = [one.obstacle for one in hopes if one.obstacle and one.goal.log_density > least - PEAK.rival]
        statement = "The solver failed on the way to what may be a further peak"
    if not (within and (failure := within[0].failure)):
        return []
    causes = Counter(point.failure.cause for point in within if point.failure)
    remedy = "mend the solver and add --overwrite, or bound the priors so as to leave that region out"
    if TIMED_OUT in causes:
        remedy = f"raise {design.runs.program.table}.timeout if it was only slow, or {remedy}"
    counted = f" ({listed([f'{count} {cause}' for cause, count in causes.items()])})" * (len(causes) > 1)
    statement += f"{counted}: at {design.parameters.describe(within[0].position)} it {failure.describe()}"
    return [Finding("solver", PROBLEM, statement, remedy, {"failures": dict(causes)})]
