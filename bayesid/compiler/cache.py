"""Compilation, with machine code kept on disk by content.

Numba's own cache misses edits to a function's callees, needs a source file, and fails on a
damaged entry. Here an entry is one checksummed file, named by everything that shapes its code.
It is written whole and renamed, so any number of ranks may race to fill it. An entry that cannot
be read is compiled again, and one that cannot be written is done without.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core import caching, ccallback, compiler, serialize

from bayesid.core.files import replacing
from bayesid.core.messages import log

# No flag here assumes finite values, so divergence stays visible. Without its runtime Numba cannot
# allocate, and so counts no references in the inner loops.
OPTIONS = {"error_model": "numpy", "fastmath": {"contract", "nsz"}, "_nrt": False}
COMPILED_PACKAGES = "compiler", "integrate", "likelihood"  # an edit in any of them renews the cache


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
    """The part of every key that identifies our own compiled source, and Numba's and Python's versions."""
    package = Path(__file__).parent.parent
    sources = sorted(path for folder in COMPILED_PACKAGES for path in (package / folder).rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    return f"{digest} {numba.__version__} {sys.version}"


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


@functools.cache
def _explain_the_wait() -> None:
    """Say that code is being compiled, once in a process."""
    log.info("Compiling; the code is kept, so later runs of this model start at once")


class _DiskCache(caching.NullCache):
    """Takes the place of Numba's cache for one function, with a file for each signature and processor."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.name = function.__qualname__
        self.module = function.__module__

    def _path(self, signature: Any, codegen: Any) -> Path:
        key = f"{_toolchain()} {codegen.magic_tuple()} {self.module} {self.name} {signature}"
        return cache_folder() / f"{hashlib.sha256(key.encode()).hexdigest()[:40]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        payload = _payload(self._path(signature, context.codegen()))
        if payload:
            return compiler.CompileResult._rebuild(context, *pickle.loads(payload))
        _explain_the_wait()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        path = self._path(signature, result.codegen)
        payload = serialize.dumps(result._reduce())
        with contextlib.suppress(OSError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            with replacing(path) as temporary:
                temporary.write_bytes(hashlib.sha256(payload).digest() + payload)


def compiled(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it."""
    dispatcher = numba.njit(function, **OPTIONS)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


def inlined(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a helper into each compiled function that calls it."""
    no_wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(function, **{**OPTIONS, **no_wrappers, "forceinline": True, **options})


def subroutine(function: Callable[..., Any]) -> Any:
    """Compile a helper that is too large to copy to each place that calls it."""
    return inlined(function, forceinline=False)


def summing(function: Callable[..., Any]) -> Any:
    """A helper whose sums may be reordered, which lets its loops vectorise.

    It must be inlined. A call would reach whichever copy was loaded first, and copies round differently.
    """
    return inlined(function, fastmath={"contract", "nsz", "reassoc"})


def compiled_callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile and cache a function that is called through its `address`."""
    callback: Any = ccallback.CFunc(function, (signature.args, signature.return_type), {}, dict(OPTIONS))
    callback._cache = _DiskCache(function)
    callback.compile()
    return callback
