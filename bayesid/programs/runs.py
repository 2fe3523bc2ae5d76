"""The runs of one program: recalled from the store if they have been made, and otherwise shared out over a team."""

import hashlib
import math
import shutil
import signal
import tempfile
import time
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import BayesidError
from bayesid.core.messages import log
from bayesid.core.parallel import stopping
from bayesid.core.parallel.team import Team
from bayesid.data.record import Record
from bayesid.model.equations import Model
from bayesid.model.program import Program
from bayesid.programs.request import CRASHED, NOT_FINITE, TIMED_OUT, Failure, Request, Response, record_digest
from bayesid.programs.solvers import crash, last_lines, read_response, solve
from bayesid.programs.store import KEY_LENGTH, RUNS_FOLDER, Store

Outcome = Response | Failure


@dataclass(frozen=True)
class RunsPolicy:
    """When a solver counts as hung, and how fine its steps are where no posterior tests them."""

    # Without a `timeout`, a run may take so many times as long as the slowest so far, and at least so many seconds.
    patience: float = 20.0
    least_limit: float = 30.0
    # After a solver is ended from outside, the seconds in which the same may reach us, as when a job is cancelled.
    signal_delay: float = 0.5
    same_response: float = 1e-4  # of each output's range: two that differ by less have converged
    most_halvings: int = 8


RUNS = RunsPolicy()
_FROM_OUTSIDE = {
    *stopping.SIGNALS,
    *(getattr(signal, name) for name in ("SIGKILL", "SIGHUP") if hasattr(signal, name)),
}
_TEMPORARY: weakref.WeakKeyDictionary[Program, Path] = weakref.WeakKeyDictionary()


class _Task(NamedTuple):
    key: str
    request: Request
    store: Store
    limit: float  # in seconds


class Runs:
    """Answers requests for a model's responses. They are kept in `folder`, or else for as long as the model lasts.

    A team's context must be the model's study. `asked` has the key of every run that has been asked for, whether it
    was made or recalled, so its length is the same however often the work was interrupted.
    """

    def __init__(self, model: Model, folder: Path | None = None, team: Team | None = None) -> None:
        assert model.program
        self.model, self.program, self.team = model, model.program, team
        self.store = Store((folder or _temporary_folder(model.program)).absolute() / RUNS_FOLDER)
        self.asked: dict[str, Failure | None] = {}
        self.longest = 0.0  # seconds, of any run that has given a response
        checksums = sorted(model.checksums().items())
        self._origin = repr((self.program.text, model.fingerprint, checksums)).encode()
        self._places = [model.parameters.index(symbol) for symbol in self.program.parameters]
        self._digests: dict[int, tuple[Record, bytes]] = {}

    def key(self, request: Request) -> str:
        """The name of a run, which is the same wherever the solver is given the same."""
        if id(record := request.record) not in self._digests:
            self._digests[id(record)] = record, record_digest(self.model, record)
        values = (request.parameters[self._places] + 0.0).astype("<f8").tobytes()
        parts = self._origin, self._digests[id(record)][1], values, b"%d" % request.halvings
        return hashlib.sha256(b"".join(parts)).hexdigest()[:KEY_LENGTH]

    def outcomes(self, requests: Sequence[Request]) -> list[Outcome]:
        """What comes of each request. A response that is given covers its record's rows."""
        keys = [self.key(request) for request in requests]
        found = {key: self._recalled(key) for key in keys}
        limit = self.program.timeout or _automatic_limit(self.longest)
        # Of the records that share a run, the shortest decides whether it is kept.
        ordered = sorted(zip(keys, requests, strict=True), key=lambda pair: -pair[1].record.time[-1])
        tasks = [_Task(key, one, self.store, limit) for key, one in dict(ordered).items() if not found[key]]
        made = (
            self.team.map(_run, tasks, "running the solver")
            if self.team
            else [_run(self, one) for one in tasks]
        )
        for task, outcome in zip(tasks, made, strict=True):
            found[task.key] = outcome
            if isinstance(outcome, Response) and not self.store.has(task.key):  # that rank has another disk
                self.store.keep(task.key, outcome)
        return [self._noted(key, found[key], request) for key, request in zip(keys, requests, strict=True)]

    def response(self, record: Record, parameters: Array) -> Array:
        """One response as rows × outputs, by steps that have converged. A failure is an error."""
        request = Request(record, parameters)
        (outcome,) = self.outcomes(
            [request._replace(halvings=self.converged_halvings(request, RUNS.same_response))]
        )
        if isinstance(outcome, Failure):
            raise BayesidError(
                f"the solver {outcome.describe()}; try other values of the parameters, or mend it"
            )
        return outcome.at(record.time)

    def converged_halvings(self, request: Request, tolerance: float) -> int:
        """The fewest halvings after which one more changes the response by less than a share of its range.

        There are none if the steps are not bayesid's to choose, or if the solver fails whatever they are.
        """
        if not self.program.has_steps or self.program.dt:
            return 0
        before, finest = None, 0
        for halvings in range(RUNS.most_halvings + 1):
            (outcome,) = self.outcomes([request._replace(halvings=halvings)])
            if isinstance(outcome, Failure):
                # Long steps may be unstable, and shorter ones mend nothing else.
                if before is None and outcome.cause in (NOT_FINITE, CRASHED):
                    continue
                break
            now = outcome.at(request.record.time)
            if before is not None and (abs(now - before) <= tolerance * np.ptp(now, axis=0)).all():
                return finest
            before, finest = now, halvings
        if before is not None:
            log.warning("at %s, shorter steps still change the solver's response", self._describe(request))
        return finest

    def _recalled(self, key: str) -> Outcome | None:
        """A stored outcome. A failure is tried again if it has more time now, or if no run has ever succeeded."""
        if response := self.store.response(key):
            self.longest = max(self.longest, response.seconds)
            return response
        if not (failure := self.asked.get(key) or self.store.failure(key)) or key in self.asked:
            return failure
        has_more_time = 0 < failure.limit < (self.program.timeout or 0)
        return failure if any(self.store.folder.glob("*.npz")) and not has_more_time else None

    def _noted(self, key: str, outcome: Outcome | None, request: Request) -> Outcome:
        assert outcome
        if isinstance(outcome, Response):
            self.longest = max(self.longest, outcome.seconds)
            outcome = outcome.fault_for(request.record.time) or outcome
        failure = outcome if isinstance(outcome, Failure) else None
        is_news = failure and not any(one and one.cause == failure.cause for one in self.asked.values())
        if failure and is_news and self.team:  # a single run's failure is an error instead
            log.info("At %s, the solver %s", self._describe(request), failure.describe())
        self.asked[key] = self.asked.get(key) or failure
        return outcome

    def _describe(self, request: Request) -> str:
        values = _given(self.model, request).items()
        return ", ".join(f"{name} = {value:.4g}" for name, value in values) or "its first run"


def _automatic_limit(longest: float) -> float:
    return max(RUNS.patience * longest, RUNS.least_limit) if longest else math.inf


def _given(model: Model, request: Request) -> dict[str, float]:
    assert model.program
    values = dict(zip(model.parameters, request.parameters.tolist(), strict=True))
    return {symbol.name: values[symbol] for symbol in model.program.parameters}


def _run(owner: Any, task: _Task) -> Outcome:
    """Make one run of the `owner`'s model, and store its outcome at once."""
    (key, request, store, limit), model, began = task, owner.model, time.monotonic()
    stopping.check()
    folder, status = (left, 0) if (left := store.finished(key)) else _solved(model, task)
    if status == 0:
        folder = left or store.move(folder, "finished", key)
        outcome = read_response(model, folder)
    elif status is None:
        detail = "; ".join(filter(None, [f"after {limit:.3g} s", last_lines(folder)]))
        outcome = Failure(TIMED_OUT, detail, limit=limit)
    else:
        outcome = crash(status, folder)
    if isinstance(outcome, Response):
        outcome = outcome.fault_for(request.record.time) or outcome
    if isinstance(outcome, Response):
        store.keep(key, outcome := replace(outcome, seconds=0.0 if left else time.monotonic() - began))
        return outcome
    # A signal may have reached the solver too, which is no fault of its parameters.
    if stopping.requested():
        shutil.rmtree(folder, ignore_errors=True)
        stopping.check()
    return store.keep_failure(key, outcome, folder, _given(model, request))


def _solved(model: Model, task: _Task) -> tuple[Path, int | None]:
    """A run's folder and its exit status. One that was ended from outside is made once more."""
    for is_last in (False, True):
        folder = task.store.fresh_folder(task.key)
        try:
            status = solve(model, task.request, folder, task.limit)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        # A shell or a launcher reports its child's signal as 128 more than its number.
        if is_last or not (status and {-status, status - 128} & _FROM_OUTSIDE):
            break
        shutil.rmtree(folder, ignore_errors=True)
        time.sleep(RUNS.signal_delay)
        stopping.check()
    return folder, status


def _temporary_folder(program: Program) -> Path:
    """A folder for the runs of work that has none. When the program is gone, only those that failed are left."""
    if program not in _TEMPORARY:
        _TEMPORARY[program] = folder = Path(tempfile.mkdtemp(prefix="bayesid-"))
        weakref.finalize(program, _remove_responses, folder)
    return _TEMPORARY[program]


def _remove_responses(folder: Path) -> None:
    if not any(folder.glob(f"{RUNS_FOLDER}/failed/*")):
        shutil.rmtree(folder, ignore_errors=True)
    for path in folder.glob(f"{RUNS_FOLDER}/*.npz"):
        path.unlink(missing_ok=True)
