"""One leader and its helpers, whichever way they were started.

Under a launcher every rank calls the same public function. `collective` lets rank 0 run it and
keeps the others waiting for orders. Without one, a `Team` starts helpers when it first needs them.
Either way the leader takes a share of the work, and results do not depend on who did what.
"""

import contextlib
import functools
import multiprocessing
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import TracebackType
from typing import Any, ParamSpec, Self, TypeVar

from threadpoolctl import threadpool_limits

from bayesid.core.errors import BayesidError
from bayesid.core.messages import Progress, log
from bayesid.core.parallel import mpi, stopping
from bayesid.core.parallel.agreement import Call, check_agreement, describe_call
from bayesid.core.parallel.helper import Link, inside_task, pack, serve, task_scope
from bayesid.core.parallel.launcher import available_cores, shared_launcher
from bayesid.core.parallel.workers import can_fork, fork, spawn

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

ABORT_GRACE_SECONDS = 3.0  # seconds that busy ranks are given after an error, before the job is aborted
CHECK_SECONDS = 0.2  # between looks for a request to stop, while the leader waits for a helper


class Helper:
    """The leader's handle on one helper: its link, the context that it holds, and its last results."""

    def __init__(self, link: Link) -> None:
        self.link, self.busy = link, False
        self.context: object = self  # nothing yet
        self.results: list[Any] = []
        self.traffic = 0  # bytes, both ways

    def send(self, message: bytes) -> None:
        """Send an order. The helper is busy until its reply is collected."""
        self.busy, self.traffic = True, self.traffic + len(message)
        self._reporting_death(self.link.send_bytes, message)

    def collect(self, wait: bool = True) -> None:
        """Take a busy helper's reply into `results`, or raise its error. Without `wait`, only if it has come."""
        if self.busy and (wait or self.link.poll()):
            reply = self._reporting_death(self.link.recv_bytes)
            self.busy, self.traffic = False, self.traffic + len(reply)
            error, self.results = pickle.loads(reply)
            if error:
                raise error

    def _reporting_death(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Use the link, and report a broken one as the death of the worker."""
        try:
            return action(*arguments)
        except (EOFError, ConnectionError):
            raise BayesidError(
                "a worker process died, perhaps for lack of memory; run the command again, or lower run.workers"
            ) from None


_ranks: list[Helper] = []  # the other ranks, while rank 0 leads them
_leading = False
_idle: ContextVar["Team | None"] = ContextVar("idle", default=None)


def idle_team() -> "Team | None":
    """The team of the task that is running, if that is its only one. The task may then give it work of its own."""
    return _idle.get()


def collective(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Decorate a function that all ranks call, so that it runs on rank 0 with the other ranks as helpers.

    Every rank gets the result, or the error. Linear algebra is held to one thread meanwhile. A call from within
    another collective call, or from a task, is an ordinary call.
    """

    @functools.wraps(function)
    def on_every_rank(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Value:
        if _leading or inside_task():
            return function(*arguments, **keywords)
        world, work = mpi.world(), functools.partial(function, *arguments, **keywords)
        call = describe_call(function, arguments, keywords) if world else None
        with threadpool_limits(1):
            if world is None or world.rank == 0:
                return _lead(work, call, world.size if world else 1)
            mpi.Link(0).send_bytes(pack(call))
            error, value = serve(mpi.Link(0), f"rank {world.rank}")
        if error:
            raise error
        return value

    return on_every_rank


def _lead(work: Callable[[], Value], call: Call | None, ranks: int) -> Value:
    """Rank 0's side of a collective call: check the ranks' calls, do the work, and send them all the outcome."""
    global _leading
    _leading, _ranks[:] = True, [Helper(mpi.Link(rank)) for rank in range(1, ranks)]
    try:
        if call:
            check_agreement([call, *(pickle.loads(helper.link.recv_bytes())[0] for helper in _ranks)])
        value = work()
        dismissal = pack("leave", None, value) if _ranks else b""
    except BaseException as error:
        _drain(error)
        shared = error if isinstance(error, BayesidError) else BayesidError(f"rank 0 failed: {error!r}")
        dismissal = pack("leave", shared, None)
        raise
    finally:
        for helper in _ranks:
            helper.send(dismissal)
        _leading, _ranks[:] = False, []
    return value


def _drain(error: BaseException) -> None:
    """After an error, discard the busy ranks' replies. If one does not answer in time, abort the whole job."""
    deadline = time.monotonic() + ABORT_GRACE_SECONDS
    for helper in _ranks:
        if helper.busy and not helper.link.poll(max(deadline - time.monotonic(), 0)):
            print(f"error: {error}", file=sys.stderr, flush=True)
            time.sleep(0.2)  # for the launcher to pass the message on
            mpi.abort(getattr(error, "exit_status", 1))
        if helper.busy:
            helper.link.recv_bytes()


class Team:
    """A pool of processes: this one, and either the other MPI ranks or local workers.

    Tasks run as `function(context, task)`. The context is sent once, so a helper can keep work in it.
    """

    def __init__(self, context: Any = None, workers: int | str = "auto") -> None:
        self.context = context
        self.helpers: list[Helper] = []
        self._children: list[Any] = []
        if inside_task():
            self.size = 1
        elif shared_launcher():
            self.helpers, self.size = list(_ranks), len(_ranks) + 1
        elif multiprocessing.current_process().daemon:  # a pool's worker may not have children
            self.size = 1
        else:
            self.size = available_cores() if workers == "auto" else int(workers)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self._dismiss()

    def map(
        self, function: Callable[[Any, Any], Value], tasks: Sequence[Any], label: str = "", shown: bool = True
    ) -> list[Value]:
        """Run `function(context, task)` for each task, and give the results in order.

        The tasks are dealt out in turn, with the first to the leader. A signal or a deadline ends it early. With a
        `label`, progress may be `shown`.
        """
        helpers = self._ready(max(min(self.size, len(tasks)) - 1, 0))
        size = len(helpers) + 1
        for index, helper in enumerate(helpers, 1):
            helper.send(
                pack("work", function, tasks[index::size], stopping.deadline.get() - time.monotonic())
            )
        own, done = tasks[::size], []
        with Progress(label, len(own), shown=shown and bool(label)) as progress:
            for task in own:
                stopping.check()
                with task_scope(), self._lent(len(tasks) == 1):
                    done.append(function(self.context, task))
                progress.update(len(done))
                for helper in helpers:
                    helper.collect(wait=False)  # so that an error there ends the work here
        for helper in helpers:
            while helper.busy and not helper.link.poll(CHECK_SECONDS):
                stopping.check()
            helper.collect()
        merged: list[Any] = [None] * len(tasks)
        for index, share in enumerate([done, *(helper.results for helper in helpers)]):
            merged[index::size] = share
        return merged

    @contextlib.contextmanager
    def _lent(self, is_idle: bool) -> Iterator[None]:
        earlier = _idle.set(self if is_idle else None)
        try:
            yield
        finally:
            _idle.reset(earlier)

    def _ready(self, count: int) -> list[Helper]:
        """Give `count` helpers that have the context, starting workers as needed.

        There are none if the context cannot reach workers that are spawned.
        """
        try:
            while len(self.helpers) < count:
                self._start()
            if lacking := [helper for helper in self.helpers[:count] if helper.context is not self.context]:
                message = pack("context", self.context)
                for helper in lacking:
                    helper.send(message)
                for helper in lacking:
                    helper.collect()
                    helper.context = self.context
        except BayesidError as error:
            if shared_launcher() or can_fork():
                raise
            log.warning("only one process will be used, since no other could take up the work: %s", error)
            self.size, self.helpers = 1, []
            self._dismiss()
        return self.helpers[:count]

    def _start(self) -> None:
        """Start one local worker. A forked one inherits the context."""
        is_forked, links = can_fork(), [link for _, link in self._children]
        child, link = fork(self.context, links) if is_forked else spawn()
        self._children.append((child, link))
        self.helpers.append(Helper(link))
        if is_forked:
            self.helpers[-1].context = self.context

    def _dismiss(self) -> None:
        """End the local workers. MPI ranks stay, until the collective call ends."""
        while self._children:
            child, link = self._children.pop()
            child.kill()
            child.join()
            link.close()
