"""The notice that a run will be long, with the settings that would make it quicker.

It is the only part of planning that times a likelihood by the clock, and it decides nothing.
"""

import time
from dataclasses import dataclass

import numpy as np

from bayesid.core.messages import duration, log
from bayesid.core.parallel.team import Team
from bayesid.likelihood.choice import first_spec, quicker_settings
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.walkers import fresh_seeds
from bayesid.study import Study

LONG = 60.0  # seconds, from which a run is announced
WORTH_TIMING = 10.0  # counted seconds, below which no likelihood is timed
MANY_ROWS = 2000  # beyond which fewer are suggested


@dataclass(frozen=True)
class Work:
    """A part of the work ahead, which evaluates one likelihood many times."""

    spec: Spec
    cost: float  # counted seconds
    processes: int  # that can share it


@dataclass
class Notice:
    """Tells the user how long the work ahead will take, if that is long and at least twice what it last said."""

    team: Team
    samples: bool = True  # whether chains follow the search
    announced: float = LONG / 2  # seconds, in the last notice; a further one needs twice this

    def before_search(self, spec: Spec, cost: float) -> None:
        """Give notice of a search of `cost` counted seconds, and of the chains if their cost can be foreseen."""
        study: Study = self.team.context
        sampler, work = study.settings.sampler, [Work(spec, cost, self.team.size)]
        if self.samples and not spec.is_noisy:
            asked = first_spec(study) if study.settings.filter.is_named else spec
            asked = spec if asked.is_noisy and not asked.members else asked
            cost = sampler.chains * (sampler.warmup + sampler.draws) * build(study, asked).cost()
            work.append(Work(asked, cost, sampler.chains))
        self.before(work)

    def before(self, work: list[Work]) -> None:
        """Give notice of this work, if it is long. One timed batch of each likelihood converts its counted cost."""
        study: Study = self.team.context
        if sum(part.cost for part in work) < WORTH_TIMING:
            return
        each = {part.spec: _seconds_for_one(study, part.spec) for part in work}
        times = [
            part.cost / build(study, part.spec).cost() * each[part.spec] / min(part.processes, self.team.size)
            for part in work
        ]
        if sum(times) < 2 * self.announced:
            return
        self.announced, costliest = sum(times), work[int(np.argmax(times))].spec
        count = sum(part.cost for part in work if part.spec == costliest) / build(study, costliest).cost()
        log.info(
            "This will take about %s on %d process%s: %s needs %.2g ms for %s steps, some %s times. Quicker: %s",
            duration(self.announced),
            self.team.size,
            "es" * (self.team.size > 1),
            costliest.describe(),
            1000 * each[costliest],
            f"{build(study, costliest).steps:,}",
            f"{float(f'{count:.2g}'):,.0f}",
            ", or ".join(self._quicker(study, costliest)),
        )

    def _quicker(self, study: Study, spec: Spec) -> list[str]:
        """The changes that would shorten the run, in words."""
        is_long = max(len(record.time) for record in study.records) > MANY_ROWS
        return [
            *quicker_settings(study, spec),
            *["fewer data.rows"] * is_long,
            *["fewer sampler.draws", "`bayesid fit` for a first look"] * self.samples,
            "more processes",
        ]


def _seconds_for_one(study: Study, spec: Spec) -> float:
    """The wall time of one likelihood, at the priors' medians.

    One that fails there ends early, so its counted cost is then the least that is returned.
    """
    batch, parameters = build(study, spec).batch, study.parameters
    values = np.tile(parameters.typical[parameters.unknown_indices], (batch.width, 1))
    began = time.perf_counter()
    causes = batch(values, fresh_seeds(np.random.default_rng(0), batch.width))[1]
    seconds = (time.perf_counter() - began) / batch.width
    return max(seconds, build(study, spec).cost()) if causes.any() else seconds
