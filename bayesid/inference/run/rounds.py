"""The sampling loop.

In each round the leader deals the unfinished groups of chains out, and everyone advances theirs for a
short time. Between rounds the leader holds the whole state, so it can save, stop, or deal differently.
"""

import copy
import itertools
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace

from bayesid.core.arrays import Array
from bayesid.core.messages import Progress
from bayesid.core.parallel import stopping
from bayesid.core.parallel.team import Team
from bayesid.inference.posterior import Posterior
from bayesid.inference.run.checkpoints import CheckpointManager
from bayesid.inference.run.policy import RUN
from bayesid.inference.run.state import RunState
from bayesid.likelihood.spec import Spec
from bayesid.samplers.advance import advance
from bayesid.samplers.chain import Chain
from bayesid.samplers.tuning import Tuning, pool, poolings
from bayesid.study import Study

ROUND_SECONDS = 0.5  # of wall time; it sets how soon a run can stop, and has no effect on the draws
SECONDS_PER_RANK = 0.004  # rounds lengthen in a large job, so that dealing stays a small part of them


@dataclass
class Rounds:
    """The loop that advances a run's chains, and halts them all for each warm-up pooling and test of convergence."""

    team: Team
    state: RunState
    manager: CheckpointManager
    converged: Callable[[int], bool]  # whether so many draws of each chain are enough

    def run(self) -> int:
        """Sample to the end or to convergence, or save and raise `Stopped`. Returns the draws to keep per chain."""
        sampler, state = self.team.context.settings.sampler, self.state
        pooling, end = poolings(sampler.warmup), sampler.warmup + sampler.draws
        tests = (
            [sampler.warmup + draws for draws in _convergence_tests(sampler.draws)]
            if sampler.target_ess
            else []
        )
        with Progress("sampling", sampler.chains * end, state.iterations, is_steady=False) as progress:
            for stop in sorted({*pooling, *tests, end}):
                # Then the thinning is final, and the end is known.
                if stop > sampler.warmup and not sampler.target_ess:
                    progress.steady_from(state.iterations)
                while state.reached < stop:
                    signal = self._round(stop)
                    progress.update(state.iterations)
                    self.manager.pause(f"at {min(state.iterations / (sampler.chains * end), 1):.0%}", signal)
                if stop in pooling and state.pooled < stop:
                    tuning = pool(
                        state.plan.tuning,
                        state.chains,
                        state.history(),
                        state.pooled,
                        last=stop == sampler.warmup,
                    )
                    state.plan, state.pooled = replace(state.plan, tuning=tuning), stop
                if stop in tests and self.converged(stop - sampler.warmup):
                    break
        self.manager.save()
        return stop - sampler.warmup

    def _round(self, until: int) -> str:
        """Advance the chains for one round, and no further than iteration `until`.

        Returns any signal that a helper received, since a launcher may not pass it to every rank.
        """
        state, run, size = self.state, self.team.context.settings.run, self.state.plan.tuning.group
        groups = [state.chains[first : first + size] for first in range(0, len(state.chains), size)]
        waiting = sorted(
            (group for group in groups if group[0].iteration < until), key=lambda g: g[0].iteration
        )
        count = min(self.team.size, len(waiting))
        seconds = min(max(ROUND_SECONDS, SECONDS_PER_RANK * count), max(run.checkpoint_seconds, 0.02))
        # Shares differ in size by one at most, and the groups that lag get the smaller ones.
        ends = [len(waiting) * share // count for share in range(count + 1)]
        shares = sorted((waiting[begin:end] for begin, end in itertools.pairwise(ends)), key=len)
        tasks = [(state.plan.filter, state.plan.tuning, share, until, seconds) for share in shares]
        signals = ""
        for advanced, signal in self.team.map(_advance, tasks):
            for chain, draws in advanced:
                state.chains[chain.number] = chain
                state.add(chain.number, draws)
            signals = signals or signal
        return signals


def _convergence_tests(draws: int) -> list[int]:
    """The numbers of draws, up to `draws`, at which `target_ess` is tested."""
    counts = (round(RUN.first_test * RUN.test_growth**power) for power in range(70))
    return [count for count in counts if count <= draws]


def _advance(
    study: Study, task: tuple[Spec, Tuning, list[list[Chain]], int, float]
) -> tuple[list[tuple[Chain, Array]], str]:
    """One process's part of a round: advance its groups of chains in turn, within the task's seconds.

    Returns each chain that was advanced with its new draws, and any signal that the process has received.
    """
    spec, tuning, groups, until, seconds = task
    deadline = time.monotonic() + seconds
    advanced: list[tuple[Chain, Array]] = []
    for done, group in enumerate(groups):
        if (left := deadline - time.monotonic()) <= 0 < done:
            break
        group = copy.deepcopy(group)  # a stop within a block must leave the leader's chains as they were
        target, lead = Posterior(study, spec, covering=False), group[0]
        draws = advance(
            group, target, tuning, study.settings.sampler.warmup, until, left / (len(groups) - done)
        )
        lead.evaluations += target.evaluations
        lead.failures = dict(Counter(lead.failures) + target.failures)
        advanced += zip(group, draws, strict=True)
    return advanced, stopping.requested()
