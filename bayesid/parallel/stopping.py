"""Signals that ask a run to save its state and stop."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
IMPATIENCE = 1.0  # seconds; a terminal and a launcher may both pass on one Ctrl-C

_received: list[tuple[str, float]] = []


def requested() -> str:
    """The name of the signal that asked for a stop, if any has."""
    return _received[0][0] if _received else ""


def _note(number: int, frame: FrameType | None) -> None:
    now = time.monotonic()
    if number == signal.SIGINT and any(
        name == "SIGINT" and now - then > IMPATIENCE for name, then in _received
    ):
        raise KeyboardInterrupt
    _received.append((signal.Signals(number).name, now))


@contextlib.contextmanager
def listening() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(SIGNALS[0]) is _note:
        yield
        return
    before = [signal.signal(number, _note) for number in SIGNALS]
    try:
        yield
    finally:
        for number, handler in zip(SIGNALS, before, strict=True):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received.clear()
