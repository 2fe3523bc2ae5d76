"""The automatic choice of a scheme and its first step, from the equations and from pilot paths.

The paths cover the whole range of the parameters.

1. A linear model takes exact steps.
2. A model without noise takes adaptive steps, so each parameter set gets the steps that it needs.
3. A model with noise takes splitting steps that are stable for the fastest path.
4. Where those would be far shorter than the noise needs, as in a stiff model or at a jump that the
   noise hardly blurs, the drift between the kicks takes adaptive steps instead.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesid.core.arrays import Array
from bayesid.data.record import Record
from bayesid.integrate.pilot import PilotSummary, first_rows, run_pilot
from bayesid.integrate.stencils.choice import choose_stencil_stepping
from bayesid.integrate.time_grids import stepped, time_grids
from bayesid.model.delays import can_keep_history, without_delays
from bayesid.model.equations import Model
from bayesid.model.linear import linear_system
from bayesid.model.stencils import StencilModel
from bayesid.model.stepping import TOLERANCE_WITH_NOISE, Stepping

PILOT_PATHS = 32  # pilot paths, each at a parameter set of its own


@dataclass(frozen=True)
class StepChoicePolicy:
    """The thresholds by which the scheme and its first step are chosen."""

    paths_in_python: int = 8  # in place of `PILOT_PATHS`, since a model in Python code is slow
    most_records: int = 4  # that the pilot paths run over, taken at even intervals
    # The largest h |λ| for the fastest rate λ. Euler's is small, since its steps act as negative damping.
    splitting_h_lambda: float = 1.5
    rk4_h_lambda: float = 0.7
    euler_h_lambda: float = 0.05
    attempts_per_radian: int = 6  # turns the adaptive integrator's attempts per unit of time into a rate
    adaptive_step_cost: int = 48  # an adaptive step costs as much as so many fixed ones
    # For a jump under noise, the first search takes no more steps than this, and adaptive ones over no more rows. The
    # halvings then go as far as the posterior needs, which costs far less than a search with such steps.
    most_first_steps: int = 20_000
    most_adaptive_rows: int = 5000
    decay_steps: int = 2  # the most that a decay gets in a gap, since the likelihood will test them
    untested_decay_steps: int = 16  # the same where nothing will
    untested_steps: int = 4000  # or so many over the records, if that is more
    # States squared, for each step, beyond which exact steps of changing length do not pay.
    expensive_discretisation: int = 50
    # Steps shrink towards each row if a measured, noise-driven state decays over so many e-folds in one.
    graded_above: int = 4
    # Where more than this share of the paths stall, the gaps may only be very long, and are cut so finely.
    most_stalled: float = 0.5
    stalled_division: int = 256
    most_stiff: float = 0.5  # where more of the paths end with implicit steps, all begin with them
    effort_quantile: float = 0.9  # high, since lanes wait for the slowest
    # The search for a Python model's step, each round of which runs the pilot paths again.
    python_rounds: int = 5
    least_shortening: float = 1.5  # a smaller change is not worth a round
    most_shortening: int = 8  # in one round, since an unstable path overstates its rates
    rescue_shortening: int = 4  # tried where some paths blew up


STEP_CHOICE = StepChoicePolicy()


def choose_stepping(
    model: Model, records: Sequence[Record], points: Array, tested: bool = True, markov: bool = False
) -> Stepping:
    """The model's `Stepping`, with whatever the study left open decided for the parameter sets in `points`.

    Steps that no likelihood is going to have `tested` must also follow decays that are over within a gap.
    With `markov` the state must hold all of the past that matters, as it must where a filter is to change it.
    """
    if isinstance(model, StencilModel):
        return choose_stencil_stepping(model, records, points)
    if not markov and can_keep_history(model):
        model = replace(model, stepping=replace(model.stepping, keeps_history=True))
    given = model.stepping
    if not (given.automatic or model.conditional_events or given.keeps_history):
        return given
    if given.scheme is None and is_best_exact(model, records, points):
        return replace(given, scheme="exact")
    if given.automatic and model.code and model.code.takes_step:
        return replace(given, scheme="euler")
    rows = sum(len(record.time) for record in records)
    records = [
        first_rows(record, model) for record in records[:: -(-len(records) // STEP_CHOICE.most_records)]
    ]
    is_one_path = model.deterministic and len(points) == 1
    count = len(records) if is_one_path else STEP_CHOICE.paths_in_python if model.code else PILOT_PATHS
    trial = _PilotRuns(model, records, np.resize(points, (max(count, 2), points.shape[1])), tested)
    if not given.automatic:
        return trial.with_effort(given)
    scheme = given.scheme or ("splitting" if model.sources else "rk4")  # if the steps are to be fixed
    if model.code:
        return trial.fixed_without_adapting(scheme)
    adaptive = replace(given, scheme="adaptive")
    if model.deterministic and not given.scheme:
        return trial.with_effort(adaptive)
    pilot = trial.pilot(adaptive, moves=False)
    for _ in range(2):  # kicks that are too large would throw the first paths far out
        pilot = trial.pilot(adaptive := replace(adaptive, dt=trial.noise_step(pilot)))
    fixed, noise_step = trial.fixed(scheme, pilot), trial.noise_step(pilot)
    longest = min(noise_step or trial.gap, trial.gap)
    has_pade_states = bool(without_delays(model).pade_delays)
    is_stiff = fixed.longest * STEP_CHOICE.adaptive_step_cost < longest
    blurring = _median(pilot.blurring)
    if given.scheme:
        return trial.with_effort(fixed) if model.conditional_events else fixed
    will_be_measured = tested and model.sources
    can_adapt = not (will_be_measured and rows > STEP_CHOICE.most_adaptive_rows)
    has_sharp_jump = can_adapt and blurring * longest > STEP_CHOICE.adaptive_step_cost
    if not (is_stiff or has_sharp_jump or model.conditional_events or has_pade_states):
        if will_be_measured:
            blurring = min(blurring, STEP_CHOICE.most_first_steps / rows / trial.gap)
        return (
            replace(fixed, dt=_rounded(1 / blurring))
            if blurring * min(fixed.longest, trial.gap) > 1
            else fixed
        )
    driven = _median(pilot.driven)
    finest = _rounded(1 / driven) if driven * longest > STEP_CHOICE.graded_above else None
    with_noise = replace(
        adaptive,
        dt=noise_step,
        finest=finest,
        stiff=is_stiff and not has_pade_states,
        first_tolerance=TOLERANCE_WITH_NOISE,
    )
    return trial.with_effort(with_noise if model.sources else replace(adaptive, dt=None))


def is_best_exact(model: Model, records: Sequence[Record], points: Array) -> bool:
    """Whether the model is linear, and exact steps are worth their cost.

    Each change of the step's length needs a new matrix exponential, so a large model without noise may do
    better with adaptive steps.
    """
    exact = replace(model.stepping, scheme="exact")
    if not linear_system(expanded := stepped(model, exact, records, points)):
        return False
    if not model.deterministic or len(expanded.states) ** 2 <= STEP_CHOICE.expensive_discretisation:
        return True
    grids = time_grids(model, exact, records, points)
    discretisations = sum(grid.changes_of_length for grid in grids)
    steps = sum(grid.steps.sum() for grid in grids)
    return bool(discretisations * len(expanded.states) ** 2 <= STEP_CHOICE.expensive_discretisation * steps)


class _PilotRuns:
    """Runs pilot paths over the first rows of some records, and turns their rates into step sizes."""

    def __init__(self, model: Model, records: list[Record], points: Array, tested: bool) -> None:
        self.model, self.records, self.points = model, records, points
        gaps = np.concatenate([np.diff(record.time, prepend=record.start) for record in records])
        self.gap = float(np.median(gaps[gaps > 0])) if gaps.any() else 1.0
        untested = max(
            STEP_CHOICE.untested_decay_steps / self.gap, STEP_CHOICE.untested_steps / (gaps.sum() or 1.0)
        )
        self.fastest_decay = STEP_CHOICE.decay_steps / self.gap if tested else untested

    def pilot(self, stepping: Stepping, moves: bool = True) -> PilotSummary:
        return run_pilot(self.model, stepping, self.records, self.points, moves)

    def noise_step(self, pilot: PilotSummary) -> float | None:
        """The longest step that the noise allows: 1 / the usual fastest rate, or None if that is zero."""
        rate = max(_median(pilot.lasting), min(_median(pilot.decaying), self.fastest_decay))
        return _rounded(1 / rate) if rate > 0 else None

    def fixed(self, scheme: str, pilot: PilotSummary) -> Stepping:
        """Steps of a fixed scheme that are short enough for the noise, and stable on the fastest path."""
        rates = np.concatenate([pilot.fastest, pilot.extra_attempts / STEP_CHOICE.attempts_per_radian, [0.0]])
        h_lambda = {
            "splitting": STEP_CHOICE.splitting_h_lambda,
            "rk4": STEP_CHOICE.rk4_h_lambda,
            "euler": STEP_CHOICE.euler_h_lambda,
        }[scheme if self.model.sources or scheme == "euler" else "rk4"]
        steps = [self.noise_step(pilot), _rounded(h_lambda / rates.max()) if rates.max() > 0 else None]
        return replace(self.model.stepping, scheme=scheme, dt=min(filter(None, steps), default=None))

    def fixed_without_adapting(self, scheme: str) -> Stepping:
        """Fixed steps for a model in Python code, which the adaptive integrator cannot run.

        Its pilot paths take fixed steps too. They shrink while that saves paths, or finds faster ones.
        """
        stepping = self.fixed(scheme, self.pilot(replace(self.model.stepping, scheme=scheme), moves=False))
        pilot = self.pilot(stepping)
        for _ in range(STEP_CHOICE.python_rounds):
            wanted = self.fixed(scheme, pilot).longest
            if wanted < stepping.longest / STEP_CHOICE.least_shortening:
                shortest = self._divided(stepping, STEP_CHOICE.most_shortening)
                stepping = replace(stepping, dt=max(wanted, shortest))
                pilot = self.pilot(stepping)
                continue
            if len(pilot.fastest) == len(self.points):
                break
            shorter = replace(stepping, dt=self._divided(stepping, STEP_CHOICE.rescue_shortening))
            finer = self.pilot(shorter)
            if 0 < len(finer.fastest) <= len(pilot.fastest):
                break
            stepping, pilot = shorter, finer
        return stepping

    def _divided(self, stepping: Stepping, parts: int) -> float:
        """The step, or the median gap if that is shorter, divided into so many parts."""
        return _rounded(min(stepping.longest, self.gap) / parts)

    def with_effort(self, stepping: Stepping) -> Stepping:
        """The stepping, with the attempts that a step takes and the method that it had better begin by.

        An automatic step is also shortened, if that keeps most paths from stalling.
        """
        pilot = self.pilot(stepping)
        if pilot.stalled > STEP_CHOICE.most_stalled and stepping.automatic:
            shorter = replace(stepping, dt=self._divided(stepping, STEP_CHOICE.stalled_division))
            if (finer := self.pilot(shorter)).stalled <= STEP_CHOICE.most_stalled:
                stepping, pilot = shorter, finer
        stiff = stepping.stiff or (not self.model.sources and _median(pilot.stiff) > STEP_CHOICE.most_stiff)
        return replace(stepping, effort=_rounded(_typical_effort(pilot.effort)), stiff=stiff)


def _median(values: Array) -> float:
    return float(np.median(values)) if len(values) else 0.0


def _typical_effort(values: Array) -> float:
    """The attempts in a step that a batch of such paths will cost."""
    return float(np.quantile(values, STEP_CHOICE.effort_quantile)) if len(values) else 1.0


def _rounded(value: float) -> float:
    """A value rounded down to two digits, so that a choice does not hang on the last bits of a path."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return float(f"{math.floor(value / unit + 1e-6) * unit:.2g}")
