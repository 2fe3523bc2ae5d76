"""Memoisation of a run's expensive stages by name, which is how they are resumed.

The search, the choice of a filter and the correction are plain code that takes each costly result from here if it
can. So a resumed run passes through the same lines, quickly, and ends where it stopped.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

Value = TypeVar("Value")


class Journal:
    """The results that a run has so far, by name.

    An entry is a tree of JSON values and arrays. `pause` is called after each, and may save them all or stop.
    Results that must be saved at once, as a program's runs are, go into `folder` by themselves.
    """

    def __init__(
        self,
        entries: dict[str, Any] | None = None,
        pause: Callable[[], None] = lambda: None,
        folder: Path | None = None,
    ) -> None:
        self.entries, self.pause, self.folder = entries or {}, pause, folder
        self.has_changed = False  # since it was last saved
        self.watcher: Callable[[], None] = lambda: None

    def note(self, name: str, value: Any) -> None:
        """Store an entry, and give `pause` its chance to save or stop."""
        self.entries[name], self.has_changed = value, True
        self.pause()

    def announce(self, name: str, value: Any) -> None:
        """Store an entry that is news for the user but no progress of the work, and tell the `watcher`."""
        self.entries[name], self.has_changed = value, True
        self.watcher()

    def recall(self, name: str, work_out: Callable[[], Value]) -> Value:
        """The entry of this name. If there is none yet, `work_out` is called and its result stored."""
        if name not in self.entries:
            self.note(name, work_out())
        return self.entries[name]
