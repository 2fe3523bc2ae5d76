"""What a run has worked out so far, by name.

The search, the choice of a filter and the correction are plain code that takes each costly result
from here if it can. So a resumed run passes through the same lines, quickly, and ends where it stopped.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Value = TypeVar("Value")


class Journal:
    """An entry is a tree of JSON values and arrays. `pause` is called after each, and may save them all or stop."""

    def __init__(
        self, entries: dict[str, Any] | None = None, pause: Callable[[], None] = lambda: None
    ) -> None:
        self.entries, self.pause = entries or {}, pause

    def note(self, name: str, value: Any) -> None:
        self.entries[name] = value
        self.pause()

    def recall(self, name: str, work_out: Callable[[], Value]) -> Value:
        if name not in self.entries:
            self.note(name, work_out())
        return self.entries[name]
