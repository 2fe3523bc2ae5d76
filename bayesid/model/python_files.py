"""The user's own files that a model's file brings in as it loads: modules that it imports, and data that it reads."""

import contextlib
import functools
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from pathlib import Path
from types import CodeType, FrameType, ModuleType
from typing import Any

_NOT_THE_USERS = (Path(__file__).resolve().parent.parent, Path(sysconfig.get_path("stdlib")).resolve())
_LIBRARY_FOLDERS = {"site-packages", "dist-packages", "lib-dynload", "DLLs"}


@dataclass
class Loaded:
    """The user's modules that a load imported, and the user's files that it read and wrote."""

    modules: dict[str, ModuleType] = field(default_factory=dict)
    read: set[Path] = field(default_factory=set)
    written: set[Path] = field(default_factory=set)


_watched: ContextVar[Loaded | None] = ContextVar("watched", default=None)


@functools.cache
def is_own(file: str) -> bool:
    """Whether a file is the user's, and no part of Python or of an installed library. A notebook's cell is."""
    if file.startswith("<"):
        return not file.startswith("<frozen")
    path = Path(file).resolve()
    if _LIBRARY_FOLDERS & {*path.parts} or {*_NOT_THE_USERS} & {*path.parents}:
        return False
    return not any(entry.name in _installed_in(entry.parent) for entry in (path, *path.parents))


@functools.cache
def _installed_in(folder: Path) -> set[str]:
    """The top-level names that `pip install --target` has put in a folder."""
    try:
        records = [record.read_text("utf-8") for record in folder.glob("*.dist-info/RECORD")]
    except OSError:
        return set()
    return {line.partition(",")[0].partition("/")[0] for record in records for line in record.splitlines()}


def is_own_module(module: Any) -> bool:
    """Whether a module is the user's, by its file or its folder. A `__main__` without a file is."""
    namespace = vars(module) if isinstance(module, ModuleType) else {}
    place = namespace.get("__file__") or next(iter(_folders(namespace)), None)
    return is_own(place) if isinstance(place, str) else namespace.get("__name__") == "__main__"


def _folders(namespace: Mapping[str, Any]) -> list[str]:
    """The folders of a package without an `__init__.py`.

    Python looks them up through its parent, which may have gone.
    """
    try:
        return list(namespace.get("__path__", ()))
    except (KeyError, TypeError):
        return []


def own_modules() -> dict[str, ModuleType]:
    """The user's modules in `sys.modules`.

    A package with compiled parts counts as a library, since it cannot be loaded twice.
    """
    own = {name: module for name, module in list(sys.modules.items()) if is_own_module(module)}
    compiled = {
        name.partition(".")[0]
        for name, module in own.items()
        if "." in name and str(vars(module).get("__file__")).endswith((".so", ".pyd"))
    }
    kept = {"__main__", "__mp_main__", *compiled}
    return {name: module for name, module in own.items() if name.partition(".")[0] not in kept}


@contextlib.contextmanager
def loading_afresh(folder: Path) -> Iterator[Loaded]:
    """Isolate the loading of a model's file, and record what it imports, reads and writes.

    Within it, the user's modules come from their files, first from `folder`, whatever was imported before. They are
    taken out of `sys.modules` afterwards, since another study may have others of the same names.
    """
    _listen()
    loaded, earlier = Loaded(), own_modules()
    for name in earlier:
        del sys.modules[name]
    PathFinder.invalidate_caches()
    sys.path.insert(0, str(folder))
    sys.meta_path.insert(sys.meta_path.index(PathFinder), _SourceFinder)
    token = _watched.set(loaded)
    try:
        yield loaded
    finally:
        _watched.reset(token)
        sys.meta_path.remove(_SourceFinder)
        sys.path.remove(str(folder))
        loaded.modules = {name: sys.modules.pop(name) for name in own_modules()}
        loaded.read |= _files_of(loaded.modules)
        loaded.read -= _files_of(sys.modules)  # those that stay are run by a process's first load alone
        sys.modules.update(earlier)


def _files_of(modules: Mapping[str, Any]) -> set[Path]:
    """The files of the user's modules among these."""
    own = (vars(module) for name, module in [*modules.items()] if is_own_module(module) and name[:2] != "__")
    return {Path(namespace["__file__"]).absolute() for namespace in own if namespace.get("__file__")}


class _SourceFinder:
    """An import finder that has the user's modules compiled from their source.

    Python's cached bytecode misses an edit that keeps a file's size, within the same second.
    """

    @staticmethod
    def find_spec(name: str, path: Sequence[str] | None, target: Any = None) -> ModuleSpec | None:
        spec = PathFinder.find_spec(name, path, target)
        if spec and type(spec.loader) is SourceFileLoader and is_own(spec.loader.path):
            spec.loader = _SourceLoader(name, spec.loader.path)
        return spec


class _SourceLoader(SourceFileLoader):
    """A loader that neither reads nor writes cached bytecode."""

    def get_code(self, fullname: str) -> CodeType:
        return compile(self.get_data(self.path), self.path, "exec", dont_inherit=True)


@functools.cache
def _listen() -> None:
    """Install the audit hook `_note`. That is done once, since Python cannot remove such a hook."""
    sys.addaudithook(_note)


def _note(event: str, arguments: tuple[Any, ...]) -> None:
    """The audit hook, which records the user's files that are run or opened within `loading_afresh`."""
    if event not in ("exec", "open") or not (loaded := _watched.get()):
        return
    if isinstance(code := arguments[0], CodeType):
        loaded.read.update([Path(code.co_filename).absolute()] * is_own(code.co_filename))
    elif not isinstance(arguments[0], int):
        path, is_written = Path(os.fsdecode(arguments[0])), arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if _is_asked_for(path, sys._getframe(1)) and is_own(str(path := path.absolute())):
            (loaded.written if is_written else loaded.read).add(path)


def _is_asked_for(path: Path, frame: FrameType | None) -> bool:
    """Whether the user's code opens a file, or gave its name to a library.

    A library's settings and caches are neither.
    """
    called = None
    while frame and not is_own(frame.f_code.co_filename):
        if frame.f_code.co_filename.startswith(("<frozen importlib", "<frozen runpy")):
            return False
        called, frame = frame, frame.f_back
    if called is None:
        return True
    given = (
        one
        for value in called.f_locals.values()
        for one in (
            value.values() if type(value) is dict else value if type(value) in (list, tuple) else [value]
        )
    )
    return any(isinstance(one, str | Path) and Path(one).name in (path.name, path.stem) for one in given)
