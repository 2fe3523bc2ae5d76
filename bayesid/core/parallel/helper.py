"""A helper's side of the work: it does what the leader sends until it is dismissed."""

import contextlib
import logging
import pickle
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import cloudpickle

from bayesid.core.errors import BayesidError
from bayesid.core.messages import log
from bayesid.core.parallel import stopping

_depth = 0


class Link(Protocol):
    """A two-way channel of byte messages between the leader and one helper: a pipe, or `mpi.Link`."""

    def send_bytes(self, message: bytes, /) -> None: ...

    def recv_bytes(self) -> bytes: ...

    def poll(self, timeout: float = 0.0, /) -> bool: ...


def pack(*message: Any) -> bytes:
    """Serialise a message. It takes cloudpickle, which also carries a function from a notebook or a closure."""
    try:
        return bytes(cloudpickle.dumps(message))
    except Exception as error:  # each class has its own way to refuse
        raise BayesidError(
            f"the work cannot be sent to other processes ({error}); "
            'put the model\'s function in a file, and name it as "model.py:drift"'
        ) from None


def inside_task() -> bool:
    """Whether this code is running within a team's task, and so must not start a team of its own."""
    return _depth > 0


@contextlib.contextmanager
def task_scope() -> Iterator[None]:
    """Mark a block as a team's task. A task may be a whole run: it then works alone, and logs only errors."""
    global _depth
    level, _depth = log.level, _depth + 1
    if is_outermost := _depth == 1:  # setting a level visits every logger
        log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        _depth -= 1
        if is_outermost:
            log.setLevel(level)


def serve(link: Link, name: str, context: Any = None, wanted: Callable[[], bool] = lambda: True) -> Any:
    """Carry out the leader's orders until it says "leave", and return what came with that order.

    "context" replaces the context, and "work" calls a function on each of some tasks, for as long as they are
    `wanted`. Each of these is answered once, even after an error, with the pair (error, results).
    """
    while True:
        message = link.recv_bytes()
        try:
            order, *content = pickle.loads(message)
            if order == "leave":
                return content
            with task_scope():
                if order == "context":
                    context, results = content[0], []
                else:
                    function, tasks, seconds_left = content
                    with stopping.until(time.monotonic() + seconds_left):
                        results = [function(context, task) for task in tasks if wanted()]
            reply = pack(None, results)
        except BayesidError as error:
            reply = pack(error, [])
        except BaseException as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"line {frame.lineno} of {frame.filename}"
            reply = pack(BayesidError(f"{name} failed with {type(error).__name__} at {place}: {error}"), [])
        link.send_bytes(reply)
