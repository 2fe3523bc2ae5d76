"""Checkpoints, from which a stopped run goes on.

`Checkpoints` has the files, and `CheckpointManager` decides when to save and when to stop. The sampling code sees
only the manager, which holds the run's state and its journal.

The chains go into numbered files that are written once and never changed. Each holds every chain's state and only the
draws made since the one before, so its cost does not grow with the run. If one is damaged the run goes back to the
one before, and makes the same draws again. Readers need no lock.

The journal, which has the search and the correction so far, is one further file that is replaced whole.
"""

import contextlib
import io
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.errors import InputError, Stopped
from bayesid.core.files import PARTIAL, write_file
from bayesid.core.journal import Journal
from bayesid.core.messages import log
from bayesid.core.parallel import stopping
from bayesid.core.stored import FORMAT_VERSION, check_format
from bayesid.inference.plan import Plan
from bayesid.inference.run import format_1
from bayesid.inference.run.state import RunState
from bayesid.samplers.chain import Chain

ARRAY = "an array named"  # the key that stands for one in the journal's JSON
FIRST_SAVE = 3.0  # seconds; the gaps between saves then double, so that `summary` soon has something to show


class Checkpoints:
    """The files in a run's `checkpoints` folder. Call `load` before `save` or `tidy`, since it counts the good ones."""

    def __init__(self, run_folder: Path, name: str = "checkpoints") -> None:
        self.folder = run_folder / name
        self.identity: dict[str, Any] = {}  # of the run; every file has it
        self._journal = self.folder / "journal.npz"
        self._count = 0  # of good files
        self._saved: list[int] = []  # how many of each chain's draws those hold

    def load(self) -> RunState | None:
        """The run's state, if it has one, from the numbered files up to the first that is absent or damaged."""
        state: RunState | None = None
        while content := _read(self._path(self._count + 1)):
            header, arrays = content
            header = format_1.checkpoint(header) if header["format_version"] == 1 else header
            plan = Plan.from_tree(header["plan"])
            chains = [
                Chain.from_tree(tree, plan.tuning.mixture.dimension, plan.tuning.stretches)
                for tree in header["chains"]
            ]
            packed: list[bytearray] = state.packed if state else []
            state = RunState(plan, chains, header["pooled"], header["seconds"], packed)
            for number, new in enumerate(np.split(arrays["draws"], np.cumsum(arrays["counts"])[:-1])):
                state.add(number, new)
            self.identity, self._count = header["identity"], self._count + 1
            self._saved = [chain.iteration for chain in chains]
        return state

    def load_journal(self) -> dict[str, Any]:
        """The journal's entries, or none if its file is absent or damaged."""
        if not (content := _read(self._journal)):
            return {}
        header, arrays = content
        self.identity = self.identity or header["identity"]
        return json.loads(
            header["entries"], object_hook=lambda tree: arrays[tree[ARRAY]] if ARRAY in tree else tree
        )

    def tidy(self) -> None:
        """Delete half-written files, and set aside numbered ones beyond the good ones. Only the lock's holder may."""
        for path in (*self.folder.glob(f".*{PARTIAL}"), *self.folder.parent.glob(f".posterior*{PARTIAL}")):
            path.unlink()
        for path in sorted(self.folder.glob("[0-9]*.npz"), reverse=True):
            if path.stem.isdecimal() and int(path.stem) > self._count:
                path.replace(path.with_suffix(".unused"))

    def clear_chains(self) -> None:
        """Delete the numbered files, last first, so that an interruption leaves an earlier state of the run."""
        for path in sorted(self.folder.glob("[0-9]*.npz"), reverse=True):
            path.unlink()
        self._count, self._saved = 0, []

    def clear_journal(self) -> None:
        self._journal.unlink(missing_ok=True)

    def remove(self) -> None:
        """Delete the journal, and then the folder if nothing else is in it."""
        self.clear_journal()
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def save(self, state: RunState) -> None:
        """Write the next numbered file, with the draws that the earlier ones lack."""
        saved = self._saved or [0] * len(state.chains)
        new = [state.draws(number, first) for number, first in enumerate(saved)]
        header = {
            "plan": state.plan.to_tree(),
            "chains": [chain.to_tree() for chain in state.chains],
            "pooled": state.pooled,
            "seconds": state.seconds,
        }
        arrays = {"counts": np.array([len(draws) for draws in new]), "draws": np.concatenate(new)}
        self._write(self._path(self._count + 1), header, arrays)
        self._count, self._saved = self._count + 1, [chain.iteration for chain in state.chains]

    def save_journal(self, entries: dict[str, Any]) -> None:
        """Replace the journal's file. The entries go in as JSON, with their arrays stored beside it."""
        arrays: dict[str, Any] = {}

        def set_aside(array: Any) -> dict[str, str]:
            arrays[name := str(len(arrays))] = array
            return {ARRAY: name}

        self._write(self._journal, {"entries": json.dumps(entries, default=set_aside)}, arrays)

    def _write(self, path: Path, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        """Write one `.npz` file, whose JSON header gets the format's version and the run's identity."""
        header = {"format_version": FORMAT_VERSION, "identity": self.identity, **header}
        content = io.BytesIO()
        np.savez(content, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
        with contextlib.suppress(OSError):  # the write will say what is wrong
            self.folder.mkdir(exist_ok=True)
        write_file(path, content.getvalue())

    def _path(self, number: int) -> Path:
        return self.folder / f"{number:06}.npz"


def _read(path: Path) -> tuple[dict[str, Any], dict[str, Any]] | None:
    """A file's header and arrays, unless it is absent or damaged."""
    try:
        with path.open("rb") as file, np.load(file) as archive:  # the zip's checksums show damage
            header = json.loads(archive["header"].tobytes())
            check_format(header["format_version"], path)
            return header, dict(archive)
    except FileNotFoundError:
        return None
    except InputError:
        raise
    except Exception as error:
        log.warning("%s is damaged (%s); going back to the last good checkpoint", path, error)
        return None


class CheckpointManager:
    """Decides when a run saves and when it stops. It holds the journal, and the chains once there is a plan.

    It loads both from `checkpoints`, and saves every `interval` seconds. Without `checkpoints` nothing is written.
    """

    def __init__(
        self,
        checkpoints: Checkpoints | None = None,
        interval: float = math.inf,
        deadline: float = math.inf,  # on the monotonic clock
        before_saving: Callable[[], None] = lambda: None,
        stage: str = "while searching",  # what a note in the journal is part of, before there are chains
    ) -> None:
        self.stage = stage
        self.checkpoints = checkpoints
        self.interval = interval
        self.deadline = deadline
        self.before_saving = before_saving
        self.state: RunState | None = checkpoints.load() if checkpoints else None
        entries, folder = (
            (checkpoints.load_journal(), checkpoints.folder.parent) if checkpoints else ({}, None)
        )
        self.journal = Journal(entries, self._noted, folder)
        self._saved_at = self._began = time.monotonic()
        self._earlier_seconds = max(
            self.state.seconds if self.state else 0.0, self.journal.entries.get("seconds", 0.0)
        )
        self._saved_iterations = self.state.iterations if self.state else -1

    @property
    def seconds(self) -> float:
        """The run's wall time, over all attempts."""
        return self._earlier_seconds + time.monotonic() - self._began

    def pause(self, stage: str, signal: str = "") -> None:
        """Save if that is due. On a signal or past the deadline, save and raise `Stopped`.

        Call it after each piece of progress, after which the deadline holds within a stage too. `stage` is for the
        message, and `signal` is one that a helper received.
        """
        now = time.monotonic()
        stopping.deadline.set(self.deadline)
        reason = signal or stopping.requested() or ("--max-time" if now >= self.deadline else "")
        if reason or now - self._saved_at >= min(
            self.interval, max(self._saved_at - self._began, FIRST_SAVE)
        ):
            self.save()
        if reason:
            raise Stopped(f"stopped by {reason} {stage}; run the same command again to go on")

    def save(self) -> None:
        """Save the chains and the journal, each only if it has changed."""
        if self.checkpoints and self.state and self.state.iterations > self._saved_iterations:
            self.before_saving()
            self.state.seconds = self.seconds
            self.checkpoints.save(self.state)
            self._saved_iterations = self.state.iterations
        if self.checkpoints and self.journal.has_changed:
            self.before_saving()
            self.checkpoints.save_journal({**self.journal.entries, "seconds": self.seconds})
            self.journal.has_changed = False
        self._saved_at = time.monotonic()

    def discard_chains(self) -> None:
        """Forget the plan and its chains, so that the run plans again. The journal says why, so it is saved first."""
        self.journal.has_changed = True
        self.save()
        if self.checkpoints:
            self.checkpoints.clear_chains()
        self.state, self._saved_iterations = None, -1

    def _noted(self) -> None:
        self.pause("while correcting the draws" if self.state else self.stage)
