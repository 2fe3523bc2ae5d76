"""What a user is told while a long run plans: the provisional estimate, and how long the work will take.

It is the only part of planning that reads the clock, and it decides nothing. A time comes from a measured likelihood.
Where the number of likelihoods cannot be foreseen, as in the search, it is given as the least that the work can take.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.messages import duration, log
from bayesid.inference.posterior import Evaluator
from bayesid.inference.search.provisional import Provisional
from bayesid.likelihood.choice import first_spec, quicker_settings
from bayesid.likelihood.interface import build
from bayesid.likelihood.spec import Spec
from bayesid.samplers.walkers import fresh_seeds


@dataclass(frozen=True)
class NoticePolicy:
    """When a user is told. Times are in seconds."""

    long: float = 60.0  # work from which its time is announced
    worth_timing: float = 5.0  # counted seconds of work, below which no likelihood of formulas is timed
    slow_pass: float = 0.5  # of a model's code over the record, from which even choosing its steps takes long
    long_enough: float = 0.2  # a timing this long is scaled up to the whole record
    first_estimate: float = 4.0  # a quicker run prints its table and no provisional estimate
    fewest_likelihoods: int = 256  # that any sampling or correction takes, if it has so many draws
    many_rows: int = 2000  # beyond which fewer are suggested


NOTICE = NoticePolicy()
SCREENED_SHARE = 0.2  # of the proposals: about the least that pass a screening, and so get a likelihood


@dataclass(frozen=True)
class Work:
    """A part of the work ahead, which evaluates one likelihood many times."""

    spec: Spec
    cost: float  # counted seconds
    processes: int  # that can share it


class Notice:
    """Keeps a user informed. `samples` says whether chains follow the search."""

    def __init__(self, evaluator: Evaluator, samples: bool = True) -> None:
        self.evaluator, self.study, self.samples = evaluator, evaluator.study, samples
        self._announced = NOTICE.long / 2  # seconds, in the last notice; a further one needs twice this
        self._began, self._due = time.monotonic(), NOTICE.first_estimate
        self._shown, self._shown_share = "", 0.0
        evaluator.journal.watcher = self._estimate_if_due

    def _estimate_if_due(self) -> None:
        """Show the estimate ever more seldom, and at once when it first covers the whole record."""
        elapsed, estimate = time.monotonic() - self._began, Provisional.of(self.evaluator.journal.entries)
        if estimate and elapsed >= (
            NOTICE.first_estimate if estimate.share == 1 > self._shown_share else self._due
        ):
            self._due = 2 * elapsed
            self._show_estimate()

    def _show_estimate(self) -> None:
        estimate = Provisional.of(self.evaluator.journal.entries)
        if estimate and (text := estimate.describe(self.study.parameters)) != self._shown:
            self._shown, self._shown_share = text, estimate.share
            log.info("%s", text)

    def before_steps(self, spec: Spec) -> None:
        """Say so at once if the model's own code is slow, since choosing the steps takes many passes of it."""
        if not (coarsest := build(self.study, spec).coarsest_in_code()):
            return
        passes, typical = build(self.study, coarsest).passes(), self.study.parameters.typical
        seconds = self._scaled_up(lambda rows: passes(typical, rows=rows).cause > 0)
        if seconds > NOTICE.slow_pass:
            log.info(
                "This will be slow: the model's code needs %s or more for one pass over the record, and the work "
                "takes hundreds or thousands of passes. Quicker: %s",
                duration(seconds),
                self._quicker(coarsest),
            )

    def before_runs(self, seconds: float, count: int) -> None:
        """Give notice of about so many runs of a program, each of which takes these seconds."""
        if (total := seconds * count / (size := self.evaluator.team.size)) > NOTICE.long:
            log.info(
                "This will take at least %s on %d process%s: the solver needs %s s, some %s times or more. Quicker: "
                "more processes, or fewer unknowns in the solver",
                *(duration(total), size, "es" * (size > 1), _roughly(seconds), _roughly(count)),
            )

    def before_likelihoods(self, spec: Spec, count: int) -> None:
        """Give notice of at least so many likelihoods."""
        self.before([Work(spec, count * build(self.study, spec).cost(), self.evaluator.team.size)])

    def before_search(self, spec: Spec, cost: float) -> None:
        """Give notice of a search of at least `cost` counted seconds, and of the least sampling that can follow."""
        sampler, work = self.study.settings.sampler, [Work(spec, cost, self.evaluator.team.size)]
        draws, named = sampler.chains * sampler.draws, first_spec(self.study)
        if self.samples and self.study.settings.filter.is_named and named.members and not sampler.target_ess:
            # Chains over an ensemble that the study gives take a likelihood for each draw, but for screening.
            named = named.with_steps_of(spec)
            work.append(Work(named, SCREENED_SHARE * draws * build(self.study, named).cost(), sampler.chains))
        elif self.samples:
            work.append(
                Work(spec, min(draws, NOTICE.fewest_likelihoods) * build(self.study, spec).cost(), draws)
            )
        self.before(work)

    def before(self, work: list[Work], position: Array | None = None, is_exact: bool = False) -> None:
        """Give notice of this work if it is long. It is the least there can be, unless it `is_exact`.

        Each likelihood is timed at `position`, or else at the priors' medians.
        """
        study, size = self.study, self.evaluator.team.size
        is_counted = all(build(study, part.spec).has_a_known_cost for part in work)
        if is_counted and sum(part.cost for part in work) < NOTICE.worth_timing:
            return
        each = {part.spec: self._seconds_for_one(part.spec, position) for part in work}
        counts = [part.cost / build(study, part.spec).cost() for part in work]
        times = [
            count * each[part.spec] / min(part.processes, size)
            for part, count in zip(work, counts, strict=True)
        ]
        if sum(times) > NOTICE.first_estimate:
            self._show_estimate()
        if sum(times) < (NOTICE.long if is_exact else 2 * self._announced):
            return
        self._announced, longest = sum(times), int(np.argmax(times))
        spec = work[longest].spec
        log.info(
            "This will take %s %s on %d process%s: %s needs %s ms for %s steps, %s %s times. Quicker: %s",
            "about" if is_exact else "at least",
            duration(self._announced),
            size,
            "es" * (size > 1),
            spec.describe(),
            _roughly(1000 * each[spec]),
            f"{build(study, spec).steps:,}",
            "some" if is_exact else "at least",
            _roughly(counts[longest]),
            self._quicker(spec),
        )

    def _quicker(self, spec: Spec) -> str:
        """The changes that would shorten the work, in words."""
        is_long = max(len(record.time) for record in self.study.records) > NOTICE.many_rows
        ways = [
            *quicker_settings(self.study, spec),
            *["fewer data.rows"] * is_long,
            *["fewer sampler.draws", "`bayesid fit` for a first look"]
            * (self.samples and not self.study.model.is_large),
            *["--max-time"] * (not self.samples),
            "more processes",
        ]
        return ", or ".join(ways)

    def _seconds_for_one(self, spec: Spec, position: Array | None) -> float:
        """The wall time of one likelihood in a full batch. One that fails ends early, and counts as no time."""
        batch, parameters = build(self.study, spec).batch, self.study.parameters
        one = (
            parameters.typical[parameters.unknown_indices]
            if position is None
            else parameters.values(position)
        )
        values, seeds = np.tile(one, (batch.width, 1)), fresh_seeds(np.random.default_rng(0), batch.width)
        return self._scaled_up(lambda rows: bool(batch(values, seeds, rows)[1].any())) / batch.width

    def _scaled_up(self, fails: Callable[[int], bool]) -> float:
        """The seconds that a pass takes over the whole record, from passes over ever more rows. Zero if one fails."""
        rows, total = 1, max(len(record.time) for record in self.study.records)
        while True:
            rows, began = 4 * rows, time.perf_counter()
            if fails(rows):
                return 0.0
            if (seconds := time.perf_counter() - began) > NOTICE.long_enough or rows >= total:
                return seconds * max(total / rows, 1)


def _roughly(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"
