"""The lock on an output folder, which lets only one run at a time write it."""

import contextlib
import errno
import os
import sys
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path

from bayesid.core.errors import BayesidError, InputError
from bayesid.core.files import make_folder
from bayesid.core.messages import log

_MOUNTS = Path("/proc/self/mounts")
LOCAL_LOCKS = {"localflock", "nolock", "local_lock=all", "local_lock=posix"}  # Lustre's option, and NFS's


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[Callable[[], None]]:
    """Hold the folder's lock, or raise `InputError` if another run has it.

    A lock ends with its process, however that dies, and forked helpers do not hold it.

    Some file systems' locks do not reach other nodes. So each run also signs the file, and the function that is
    yielded raises an error once a later run has. Call it before each write.
    """
    make_folder(folder)
    path, signature = folder / ".lock", uuid.uuid4().hex.encode()
    # Closing any other descriptor of the file would release the lock, so this one serves throughout.
    with os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b", buffering=0) as file:
        try:
            _lock(file.fileno())
            reach = "its locks reach no other node" if _mount_options(folder) & LOCAL_LOCKS else ""
        except (OSError, ImportError) as error:
            if getattr(error, "errno", None) in (errno.EACCES, errno.EAGAIN):
                raise InputError(
                    f"another run is writing {folder}; wait for it, or choose another --out"
                ) from None
            reach = "it has no locks"
        if reach:
            log.warning(
                "on this file system a second run in %s would take over from this one: %s", folder, reach
            )
        try:
            file.write(signature)
            os.fsync(file.fileno())
        except OSError:  # the first checkpoint will say what is wrong with the disk
            signature = b""

        def check_still_ours() -> None:
            file.seek(0)
            if not file.read().startswith(signature):
                raise BayesidError(
                    f"a later run has taken over {folder}, so this one ends; give each its own --out"
                )

        yield check_still_ours


def _lock(descriptor: int) -> None:
    """Lock an open file without waiting, or raise `OSError`."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _mount_options(folder: Path) -> set[str]:
    """The mount options of the folder's file system. There are none where the system does not list its mounts."""
    try:
        mounts = [line.split() for line in _MOUNTS.read_text(errors="replace").splitlines()]
    except OSError:
        return set()
    options = {Path(place.replace(r"\040", " ")): words for _, place, _, words, *_ in mounts}
    place = folder.resolve()
    return set(next((options[above] for above in (place, *place.parents) if above in options), "").split(","))
