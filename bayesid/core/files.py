"""Atomic file writes, so that a crash or a full disk never leaves half of a file."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from bayesid.core.errors import BayesidError, InputError

PARTIAL = ".partial"

FilePath: TypeAlias = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Replace `path` atomically with a temporary file, whose name is yielded for the block to write to.

    When the block ends well, that file is synced and takes `path`'s place. Otherwise it is removed.
    """
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        yield temporary
        _sync(temporary)
        temporary.replace(path)
        with contextlib.suppress(OSError):  # Windows and some network file systems cannot sync a folder
            _sync(path.parent)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_file(path: Path, content: bytes | str) -> None:
    """Write a whole file atomically. Text is stored as UTF-8."""
    try:
        with replacing(path) as temporary:
            temporary.write_bytes(content.encode() if isinstance(content, str) else content)
    except OSError as error:
        raise BayesidError(
            f"could not write {path}: {error.strerror}; earlier files are intact, "
            "so free some space or mend the permissions, and run the command again"
        ) from None


def make_folder(folder: Path) -> None:
    """Create a folder with its parents, and make sure that it can be written to."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} as a folder: {error.strerror}; choose another") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"{folder} is not writable; choose another folder")


def claim(path: Path, overwrite: bool) -> None:
    """Make sure, before any work, that `path` can be written and that nothing is lost by it."""
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file")
    if path.exists() and not overwrite:
        raise InputError(f"{path} already exists; choose another place, or add --overwrite")
    make_folder(path.parent)


def _sync(path: Path) -> None:
    """Flush a file, or a folder's entries, to the disk."""
    # Windows syncs only what it may write.
    descriptor = os.open(path, os.O_RDONLY if path.is_dir() else os.O_RDWR)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
