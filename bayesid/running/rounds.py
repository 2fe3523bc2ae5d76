"""The sampling loop.

In each round the leader deals the unfinished chains out, and everyone advances theirs for a short
time. Between rounds the leader holds the whole state, so it can save, stop, or deal differently.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from bayesid.arrays import Array
from bayesid.errors import Stopped
from bayesid.messages import Progress
from bayesid.parallel import stopping
from bayesid.parallel.team import Team
from bayesid.pilot.plan import Plan
from bayesid.posterior import Posterior
from bayesid.running.state import RunState
from bayesid.samplers.advance import advance
from bayesid.samplers.chain import Chain
from bayesid.samplers.tuning import meetings, pool
from bayesid.study import Study

ROUND_SECONDS = 0.5
SECONDS_PER_RANK = 0.004  # rounds lengthen in a large job, so that dealing stays a small part of them
FIRST_LOOK, LOOK_GROWTH = 100, 1.25  # the draws at which `target_ess` is tested


@dataclass
class Rounds:
    team: Team
    state: RunState
    save: Callable[[RunState], None]
    converged: Callable[[RunState], bool]
    deadline: float = math.inf  # on the monotonic clock
    _signal: str = ""  # that a helper received; a launcher may not pass it to every rank

    def run(self) -> None:
        """Sample to the end, or save and raise `Stopped`."""
        sampler, state = self.team.context.settings.sampler, self.state
        pooling, end = meetings(sampler.warmup), sampler.warmup + sampler.draws
        looks = [sampler.warmup + draws for draws in _looks(sampler.draws)] if sampler.target_ess else []
        self._saved_at = self._counted_at = time.monotonic()
        self._saved_iterations = self._first_iterations = state.iterations
        with Progress("sampling", sampler.chains * end, state.iterations) as progress:
            for stop in sorted({*pooling, *looks, end}):
                while state.reached < stop:
                    self._pause_if_due()
                    self._round(stop)
                    progress.update(state.iterations)
                if stop in pooling and state.pooled < stop:
                    tuning = pool(
                        state.plan.tuning, state.chains, state.history(), last=stop == sampler.warmup
                    )
                    state.plan, state.pooled = replace(state.plan, tuning=tuning), stop
                if stop in looks and state.iterations == stop * sampler.chains and self.converged(state):
                    break
        self._save()

    def _round(self, until: int) -> None:
        state, settings = self.state, self.team.context.settings
        # Shares differ in size by one at most, and the chains that lag get the smaller ones.
        waiting = sorted(
            (chain for chain in state.chains if chain.iteration < until), key=lambda c: -c.iteration
        )
        shares = np.array_split(np.arange(len(waiting)), min(self.team.size, len(waiting)))
        seconds = min(
            max(ROUND_SECONDS, SECONDS_PER_RANK * len(shares)), max(settings.run.checkpoint_seconds, 0.02)
        )
        tasks = [(state.plan, [waiting[index] for index in share], until, seconds) for share in shares]
        for chains, draws, signal in self.team.map(_advance, tasks):
            for chain, piece in zip(chains, draws, strict=True):
                state.chains[chain.number] = chain
                state.add(chain.number, piece)
            self._signal = self._signal or signal

    def _pause_if_due(self) -> None:
        now, progressed = time.monotonic(), self.state.iterations > self._first_iterations
        reason = (
            self._signal
            or stopping.requested()
            or ("--max-time" if now >= self.deadline and progressed else "")
        )
        if reason or now - self._saved_at >= self.team.context.settings.run.checkpoint_seconds:
            self._save()
        if reason:
            sampler = self.team.context.settings.sampler
            share = self.state.iterations / (sampler.chains * (sampler.warmup + sampler.draws))
            raise Stopped(f"stopped by {reason} at {share:.0%}; run the same command again to go on")

    def _save(self) -> None:
        if self.state.iterations > self._saved_iterations:
            self.state.seconds += time.monotonic() - self._counted_at
            self._counted_at = time.monotonic()
            self.save(self.state)
            self._saved_at, self._saved_iterations = time.monotonic(), self.state.iterations


def _looks(draws: int) -> list[int]:
    counts = (round(FIRST_LOOK * LOOK_GROWTH**power) for power in range(70))
    return [count for count in counts if count <= draws]


def _advance(
    study: Study, task: tuple[Plan, list[Chain], int, float]
) -> tuple[list[Chain], list[Array], str]:
    plan, chains, until, seconds = task
    draws = advance(
        chains, Posterior(study, plan.filter), plan.tuning, study.settings.sampler.warmup, until, seconds
    )
    return chains, draws, stopping.requested()
