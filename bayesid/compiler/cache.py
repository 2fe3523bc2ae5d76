"""Machine code, kept on disk by content.

An entry is one checksummed object file, named by everything that shapes its code. It is written whole and renamed, so
any number of ranks may race to fill it. An entry that cannot be read is compiled again, and one that cannot be
written is done without.
"""

import contextlib
import functools
import hashlib
import os
import threading
from collections.abc import Callable
from pathlib import Path

from bayesid.compiler import machine
from bayesid.compiler.assembly import Module
from bayesid.core.files import replacing

COMPILED_PACKAGES = "compiler", "integrate", "likelihood"  # an edit in any of them renews the cache

_loaded: dict[str, int] = {}
_lock = threading.RLock()


def cache_folder() -> Path:
    """Where machine code is kept: `BAYESID_CACHE`, or else `bayesid` in the user's cache folder."""
    if chosen := os.environ.get("BAYESID_CACHE"):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "bayesid"
    except RuntimeError:  # a container's user may have no home, and then nothing is kept
        return Path(os.devnull) / "bayesid"


@functools.cache
def _toolchain() -> str:
    """The part of every key that identifies our own compiled source, the processor and LLVM."""
    package = Path(__file__).parent.parent
    sources = sorted(path for folder in COMPILED_PACKAGES for path in (package / folder).rglob("*.py"))
    return f"{hashlib.sha256(b''.join(path.read_bytes() for path in sources)).hexdigest()} {machine.TARGET}"


def _payload(path: Path) -> bytes:
    """An entry's content after its SHA-256 checksum. Empty if the entry is absent or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return b""
    return content[32:] if hashlib.sha256(content[32:]).digest() == content[:32] else b""


def damaged_entries() -> int:
    """How many of the cache's files cannot be read, or fail their checksum."""
    return sum(not _payload(path) for path in cache_folder().glob("*.kernel"))


def symbol(key: str) -> str:
    """The name of the function that `address_of` gives for a key."""
    return "bayesid_" + hashlib.sha256(f"{_toolchain()} {key}".encode()).hexdigest()[:40]


def address_of(key: str, write: Callable[[Module, str], None]) -> int:
    """The address of a function's machine code, from this process, from the disk, or else newly compiled.

    `write(module, name)` puts the function in a module. `key` must tell it from any other.
    """
    name = symbol(key)
    with _lock:
        if name not in _loaded:
            path = cache_folder() / f"{name.removeprefix('bayesid_')}.kernel"
            if not (code := _payload(path)):
                write(module := Module(), name)
                _keep(path, code := machine.object_code(str(module)))
            _loaded[name] = machine.load(code, name)
        return _loaded[name]


def _keep(path: Path, code: bytes) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with replacing(path) as temporary:
            temporary.write_bytes(hashlib.sha256(code).digest() + code)
