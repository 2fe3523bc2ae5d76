"""When a run saves, and when it stops."""

import math
import time
from collections.abc import Callable

from bayesid.core.errors import Stopped
from bayesid.core.journal import Journal
from bayesid.core.parallel import stopping
from bayesid.inference.run.checkpoints import Checkpoints
from bayesid.inference.run.state import RunState


class CheckpointManager:
    """It holds all that a run has: the journal, and the chains once there is a plan."""

    def __init__(
        self,
        checkpoints: Checkpoints | None = None,
        interval: float = math.inf,
        deadline: float = math.inf,  # on the monotonic clock
        before_saving: Callable[[], None] = lambda: None,
    ) -> None:
        self.checkpoints, self.interval, self.deadline, self.before_saving = (
            checkpoints,
            interval,
            deadline,
            before_saving,
        )
        self.state: RunState | None = checkpoints.load() if checkpoints else None
        self.journal = Journal(checkpoints.load_journal() if checkpoints else {}, self._noted)
        self._saved_at = self._began = time.monotonic()
        self._earlier = max(
            self.state.seconds if self.state else 0.0, self.journal.entries.get("seconds", 0.0)
        )
        self._saved_iterations, self._has_news = self.state.iterations if self.state else -1, False

    @property
    def seconds(self) -> float:
        """Of wall time, over all attempts."""
        return self._earlier + time.monotonic() - self._began

    def pause(self, stage: str, signal: str = "") -> None:
        """Call it after each piece of progress, so that every attempt makes some. `signal` is a helper's."""
        now = time.monotonic()
        reason = signal or stopping.requested() or ("--max-time" if now >= self.deadline else "")
        if reason or now - self._saved_at >= self.interval:
            self.save()
        if reason:
            raise Stopped(f"stopped by {reason} {stage}; run the same command again to go on")

    def save(self) -> None:
        if self.checkpoints and self.state and self.state.iterations > self._saved_iterations:
            self.before_saving()
            self.state.seconds = self.seconds
            self.checkpoints.save(self.state)
            self._saved_iterations = self.state.iterations
        if self.checkpoints and self._has_news:
            self.before_saving()
            self.checkpoints.save_journal({**self.journal.entries, "seconds": self.seconds})
            self._has_news = False
        self._saved_at = time.monotonic()

    def discard_chains(self) -> None:
        """The journal says why, so it is saved first."""
        self._has_news = True
        self.save()
        if self.checkpoints:
            self.checkpoints.clear_chains()
        self.state, self._saved_iterations = None, -1

    def _noted(self) -> None:
        self._has_news = True
        self.pause("while correcting the draws" if self.state else "while searching")
