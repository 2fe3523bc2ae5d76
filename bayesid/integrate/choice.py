"""The scheme and the first steps, from the equations and from trial paths over the whole range of the parameters.

1. A linear model takes exact steps.
2. A model without noise takes adaptive steps, so each parameter set gets the steps that it needs.
3. A model with noise takes splitting steps that are stable for the fastest path.
4. Where those would be far shorter than the noise needs, as in a stiff model or at a jump that the
   noise hardly blurs, the drift between the kicks takes adaptive steps instead.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.record import Record
from bayesid.integrate.pilot import PilotSummary, first_rows, run_pilot
from bayesid.integrate.time_grids import stepped, time_grids
from bayesid.model.delays import can_keep_history, without_delays
from bayesid.model.equations import Model
from bayesid.model.linear import linear_system
from bayesid.model.stepping import TOLERANCE_WITH_NOISE, Stepping

PATHS, PATHS_IN_PYTHON, MOST_RECORDS = 32, 8, 4
REACH = {"splitting": 1.5, "rk4": 0.7, "euler": 0.05}  # the longest step, times the fastest rate
ATTEMPTS_PER_RADIAN = 6
ADAPTIVE_STEP_COST = 48  # an adaptive step costs as much as so many fixed ones
DECAY_STEPS, UNTESTED_DECAY_STEPS = 2, 16  # the most that a decay gets in a gap
UNTESTED_STEPS = 4000  # or in a record, if that is more
EXPENSIVE_DISCRETISATION = (
    50  # states squared, for each step, beyond which exact steps of changing length do not pay
)


def choose_stepping(
    model: Model, records: Sequence[Record], points: Array, tested: bool = True, markov: bool = False
) -> Stepping:
    """Steps that no likelihood is going to have `tested` must also follow decays that are over within a gap.

    With `markov` the state must hold all of the past that matters, as it must where a filter is to change it.
    """
    if not markov and can_keep_history(model):
        model = replace(model, stepping=replace(model.stepping, keeps_history=True))
    given = model.stepping
    if not (given.automatic or model.conditional_events or given.keeps_history):
        return given
    if given.scheme is None and _is_best_exact(model, records, points):
        return replace(given, scheme="exact")
    if given.automatic and model.code and model.code.takes_step:
        return replace(given, scheme="euler")
    records = [first_rows(record, model) for record in records[:: -(-len(records) // MOST_RECORDS)]]
    is_one_path = model.deterministic and len(points) == 1
    count = len(records) if is_one_path else PATHS_IN_PYTHON if model.code else PATHS
    trial = _PilotRuns(model, records, np.resize(points, (max(count, 2), points.shape[1])), tested)
    if not given.automatic:
        return trial.with_effort(given)
    if model.code:
        return trial.fixed_without_adapting(given.scheme or ("splitting" if model.sources else "rk4"))
    adaptive = replace(given, scheme="adaptive")
    if model.deterministic and not given.scheme:
        return trial.with_effort(adaptive)
    pilot = trial.pilot(adaptive, moves=False)
    for _ in range(2):  # kicks that are too large would throw the first paths far out
        pilot = trial.pilot(adaptive := replace(adaptive, dt=trial.noise_step(pilot)))
    scheme = given.scheme or ("splitting" if model.sources else "rk4")
    fixed, noise_step = trial.fixed(scheme, pilot), trial.noise_step(pilot)
    longest, has_pade_states = min(noise_step or trial.gap, trial.gap), bool(without_delays(model).ladders)
    is_stiff, blurring = fixed.longest * ADAPTIVE_STEP_COST < longest, _median(pilot.blurring)
    if given.scheme:
        return trial.with_effort(fixed) if model.conditional_events else fixed
    if not (
        is_stiff or blurring * longest > ADAPTIVE_STEP_COST or model.conditional_events or has_pade_states
    ):
        return (
            replace(fixed, dt=_rounded(1 / blurring)) if blurring and 1 / blurring < fixed.longest else fixed
        )
    driven = _median(pilot.driven)
    finest = _rounded(1 / driven) if driven * longest > 4 else None
    with_noise = replace(
        adaptive,
        dt=noise_step,
        finest=finest,
        stiff=is_stiff and not has_pade_states,
        first_tolerance=TOLERANCE_WITH_NOISE,
    )
    return trial.with_effort(with_noise if model.sources else replace(adaptive, dt=None))


def _is_best_exact(model: Model, records: Sequence[Record], points: Array) -> bool:
    exact = replace(model.stepping, scheme="exact")
    if not linear_system(expanded := stepped(model, exact, records, points)):
        return False
    if not model.deterministic or len(expanded.states) ** 2 <= EXPENSIVE_DISCRETISATION:
        return True
    grids = time_grids(model, exact, records, points)
    discretisations, steps = (
        sum(grid.changes_of_length for grid in grids),
        sum(grid.steps.sum() for grid in grids),
    )
    return bool(discretisations * len(expanded.states) ** 2 <= EXPENSIVE_DISCRETISATION * steps)


class _PilotRuns:
    def __init__(self, model: Model, records: list[Record], points: Array, tested: bool) -> None:
        self.model, self.records, self.points = model, records, points
        gaps = np.concatenate([np.diff(record.time, prepend=record.start) for record in records])
        self.gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        untested = max(UNTESTED_DECAY_STEPS / self.gap, UNTESTED_STEPS / (gaps.sum() or 1.0))
        self.fastest_decay = DECAY_STEPS / self.gap if tested else untested

    def pilot(self, stepping: Stepping, moves: bool = True) -> PilotSummary:
        return run_pilot(self.model, stepping, self.records, self.points, moves)

    def noise_step(self, pilot: PilotSummary) -> float | None:
        rate = max(_median(pilot.lasting), min(_median(pilot.decaying), self.fastest_decay))
        return _rounded(1 / rate) if rate > 0 else None

    def fixed(self, scheme: str, pilot: PilotSummary) -> Stepping:
        rates = np.concatenate([pilot.fastest, pilot.extra_attempts / ATTEMPTS_PER_RADIAN, [0.0]])
        reach = REACH[scheme if self.model.sources or scheme == "euler" else "rk4"]
        steps = [self.noise_step(pilot), _rounded(reach / rates.max()) if rates.max() > 0 else None]
        return replace(self.model.stepping, scheme=scheme, dt=min(filter(None, steps), default=None))

    def fixed_without_adapting(self, scheme: str) -> Stepping:
        """Python code takes fixed steps even on trial. They shrink while that saves paths, or finds faster ones."""
        stepping = self.fixed(scheme, self.pilot(replace(self.model.stepping, scheme=scheme), moves=False))
        pilot = self.pilot(stepping)
        for _ in range(5):
            wanted = self.fixed(scheme, pilot).longest
            if wanted < stepping.longest / 1.5:
                pilot = self.pilot(
                    stepping := replace(
                        stepping, dt=max(wanted, _rounded(min(stepping.longest, self.gap) / 8))
                    )
                )
                continue
            if len(pilot.fastest) == len(self.points):
                break
            finer = self.pilot(shorter := replace(stepping, dt=_rounded(min(stepping.longest, self.gap) / 4)))
            if 0 < len(finer.fastest) <= len(pilot.fastest):
                break
            stepping, pilot = shorter, finer
        return stepping

    def with_effort(self, stepping: Stepping) -> Stepping:
        """With the attempts that a step takes, and the method that it had better begin by."""
        pilot = self.pilot(stepping)
        if pilot.stalled > 0.5 and stepping.automatic:  # perhaps the gaps are only very long
            shorter = replace(stepping, dt=_rounded(min(stepping.longest, self.gap) / 256))
            if (finer := self.pilot(shorter)).stalled <= 0.5:
                stepping, pilot = shorter, finer
        stiff = stepping.stiff or (not self.model.sources and _median(pilot.stiff) > 0.5)
        return replace(stepping, effort=_rounded(_upper_decile(pilot.effort)), stiff=stiff)


def _median(values: Array) -> float:
    return float(np.median(values)) if len(values) else 0.0


def _upper_decile(values: Array) -> float:
    """Lanes wait for the slowest."""
    return float(np.quantile(values, 0.9)) if len(values) else 1.0


def _rounded(value: float) -> float:
    """Down to two digits, so that a choice does not hang on the last bits of a path."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit + 1e-6) * unit:.2g}")
