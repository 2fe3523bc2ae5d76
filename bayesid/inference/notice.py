"""Saying beforehand that a run will be long. This alone uses a clock, and it decides nothing."""

import time
from dataclasses import dataclass

import numpy as np

from bayesid.core.messages import duration, log
from bayesid.core.parallel.team import Team
from bayesid.core.settings import FilterSettings
from bayesid.likelihood.choice import describe, guide_for, is_noisy
from bayesid.samplers.walkers import fresh_seeds
from bayesid.study import Study

LONG = 60.0  # seconds
WORTH_TIMING = 10.0  # counted seconds
MANY_ROWS = 2000


@dataclass(frozen=True)
class Work:
    settings: FilterSettings
    cost: float  # counted seconds
    processes: int  # that can share it


@dataclass
class Notice:
    team: Team
    samples: bool = True  # whether chains follow the search
    said: float = LONG / 2  # a further notice needs twice this

    def before_search(self, settings: FilterSettings, cost: float) -> None:
        study: Study = self.team.context
        sampler, work = study.settings.sampler, [Work(settings, cost, self.team.size)]
        if self.samples and not is_noisy(settings):
            asked = study.settled_filter() if study.settings.filter.kind != "auto" else settings
            asked = settings if is_noisy(asked) and asked.members == "auto" else asked
            cost = sampler.chains * (sampler.warmup + sampler.draws) * study.cost(asked)
            work.append(Work(asked, cost, sampler.chains))
        self.before(work)

    def before(self, work: list[Work]) -> None:
        study: Study = self.team.context
        if sum(part.cost for part in work) < WORTH_TIMING:
            return
        each = {part.settings: _seconds_for_one(study, part.settings) for part in work}
        times = [
            part.cost / study.cost(part.settings) * each[part.settings] / min(part.processes, self.team.size)
            for part in work
        ]
        if sum(times) < 2 * self.said:
            return
        self.said, dearest = sum(times), work[int(np.argmax(times))].settings
        count = sum(part.cost for part in work if part.settings == dearest) / study.cost(dearest)
        log.info(
            "This will take about %s on %d process%s: %s needs %.2g ms for %s steps, some %s times. Quicker: %s",
            duration(self.said),
            self.team.size,
            "es" * (self.team.size > 1),
            describe(dearest),
            1000 * each[dearest],
            f"{study.steps(dearest):,}",
            f"{float(f'{count:.2g}'):,.0f}",
            ", or ".join(self._quicker(study, dearest)),
        )

    def _quicker(self, study: Study, settings: FilterSettings) -> list[str]:
        asked, ways = study.settings.filter, []
        if is_noisy(settings) and asked.members != "auto":
            ways.append("fewer filter.members")
        if settings.kind != guide_for(study.model).kind and asked.kind != "auto":
            ways.append('filter.kind = "auto"')
        elif is_noisy(settings) and all(law.gaussian for law in study.model.observations.values()):
            ways.append('filter.kind = "ekf", which is only approximate here')
        if study.model.code:
            ways.append("formulas in place of [model.python]")
        if max(len(record.time) for record in study.records) > MANY_ROWS:
            ways.append("fewer data.rows")
        return [
            *ways,
            *["fewer sampler.draws", "`bayesid fit` for a first look"] * self.samples,
            "more processes",
        ]


def _seconds_for_one(study: Study, settings: FilterSettings) -> float:
    """At the priors' medians. A likelihood that fails there ends early, so then the count must do."""
    batch, parameters = study.batch(settings), study.parameters
    values = np.tile(parameters.typical[parameters.unknown_indices], (batch.width, 1))
    began = time.perf_counter()
    causes = batch(values, fresh_seeds(np.random.default_rng(0), batch.width))[1]
    seconds = (time.perf_counter() - began) / batch.width
    return max(seconds, study.cost(settings)) if causes.any() else seconds
