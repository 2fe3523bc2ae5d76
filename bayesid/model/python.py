"""The function that [model.python] names, with checksums by which a stored run notices that it has changed."""

import hashlib
import inspect
import runpy
import sys
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError, located, nearest
from bayesid.core.messages import log
from bayesid.core.settings import PythonSettings
from bayesid.model.code import Code, ModelFunction
from bayesid.model.python_files import Loaded, loading_afresh
from bayesid.model.python_values import DependencyWalk, checksums


def load(table: PythonSettings, folder: Path) -> Code:
    """The kind of model [model.python]: a function that is passed from Python, or named as "file.py:function"."""
    source = table.drift or table.step
    if source is None or (table.drift and table.step):
        raise InputError('[model.python] needs one of drift and step, as in drift = "model.py:drift"')
    with located(f"model.python.{'step' if table.step else 'drift'}"):
        function = function_of(source, folder)
    with located("model.python.positions"):
        return Code(function, bool(table.step), _positions(table.positions, folder))


def function_of(source: str | Callable[..., Any], folder: Path) -> ModelFunction:
    """A function that is passed from Python, or named as "file.py:function"."""
    return _Passed(source) if callable(source) else _FromFile(source, folder)


def _positions(given: Any, folder: Path) -> Array | None:
    """The states' positions as rows of coordinates, from a list or from a function without arguments."""
    if given is None:
        return None
    source = _FromFile(given, folder) if isinstance(given, str) else given
    try:
        positions = np.array(source() if callable(source) else source, float)
    except Exception as error:
        raise InputError(f"they are not a table of numbers ({type(error).__name__}: {error})") from None
    if positions.ndim not in (1, 2) or not positions.size or np.isinf(positions).any():
        raise InputError("give a finite number for each state, or a row of coordinates for each")
    return positions.reshape(len(positions), -1)


class _Passed(ModelFunction):
    """A function that was passed from Python.

    It lives in the caller's memory, where it may change at any time, so its values count as they are now.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        try:
            code = inspect.getsource(function)
        except (OSError, TypeError):
            code = getattr(function, "__qualname__", type(function).__name__)
        self.fingerprint = hashlib.sha256(code.encode()).hexdigest()
        self._function, self._was_called = function, False
        self._disregarded: set[str] = set()

    def __call__(self, *arguments: Any) -> Any:
        if self._was_called:
            return self._function(*arguments)
        self._was_called, before = True, self.checksums()
        try:
            return self._function(*arguments)
        finally:  # a whole run may leave a work array just as the run before did
            self.disregard_changes(before)

    def checksums(self) -> dict[str, str]:
        found = {
            name: one for name, one in checksums(self._function).items() if name not in self._disregarded
        }
        return {"the version of Python": sys.implementation.cache_tag, **found}  # which shapes the bytecode

    def disregard_changes(self, before: Mapping[str, str]) -> None:
        self._disregarded.update(name for name, one in self.checksums().items() if before.get(name) != one)


class _FromFile(ModelFunction):
    """A function that is loaded from "file.py:function", with its own copies of the user's modules.

    The files count as they were when it was loaded. It is pickled as its origin, so another process loads it again.
    """

    def __init__(self, source: str, folder: Path) -> None:
        file, _, name = source.rpartition(":")
        path = folder / file
        if source.startswith("<"):
            raise InputError(
                f"the function {source} was passed from Python; pass the Study that holds it again"
            )
        if not file.endswith(".py"):
            raise InputError(f"'{source}' must name a file and a function, as in \"model.py:drift\"")
        if not path.is_file():
            raise InputError(f"there is no file {path}; the path is taken from the study's folder")
        self._function, loaded = _load(path, file, name)
        if loaded.written:  # it may have filled a cache, and every later load will read that
            self._function, loaded = _load(path, file, name)
        self.fingerprint = hashlib.sha256(path.read_bytes()).hexdigest()
        self._origin, self._modules = (source, folder), loaded.modules
        self._checksums = _file_checksums(loaded)
        _caution_if_set_otherwise(loaded.modules)

    def __reduce__(self) -> tuple[Any, ...]:
        return _FromFile, self._origin

    def __call__(self, *arguments: Any) -> Any:
        if not self._modules:
            return self._function(*arguments)
        others = {name: sys.modules[name] for name in self._modules if name in sys.modules}
        sys.modules.update(self._modules)  # for any import in its body
        try:
            return self._function(*arguments)
        finally:
            for name in self._modules:
                sys.modules.pop(name, None)
            sys.modules.update(others)

    def checksums(self) -> dict[str, str]:
        return self._checksums


def _load(path: Path, file: str, name: str) -> tuple[Callable[..., Any], Loaded]:
    """Run a model's file. Gives the function `name`, and the modules and files that the load touched."""
    with loading_afresh(path.parent) as loaded:
        try:
            namespace = runpy.run_path(str(path))
        except Exception as error:
            raise InputError(f"{file} failed to load: {type(error).__name__}: {error}") from None
        functions = [key for key, value in namespace.items() if callable(value)]
        if name not in functions:
            raise InputError(f"{file} has no function '{name}'; {nearest(name, functions)}")
        deque(DependencyWalk(namespace[name]), 0)  # which carries out the imports that it would put off
    return namespace[name], loaded


def _file_checksums(loaded: Loaded) -> dict[str, str]:
    """A checksum for each file that a load read and did not write, by names that hold no folder."""
    files = {*map(Path.resolve, loaded.read)} - {*map(Path.resolve, loaded.written)}
    found: dict[str, str] = {}
    for name, digest in sorted((path.name, _checksum(path.read_bytes())) for path in files if path.is_file()):
        found[name] = found.get(name, "") + digest
    return found | {"the set of files": _checksum(repr(list(found)).encode())}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _caution_if_set_otherwise(modules: Mapping[str, ModuleType]) -> None:
    """Warn if a number in one of the model's modules differs in the caller's copy of that module.

    The caller may have imported one of them too, and given a constant another value.
    """
    for name, module in modules.items():
        ours, theirs = vars(module), getattr(sys.modules.get(name), "__dict__", {})
        for key, value in ours.items() if theirs.get("__file__") == ours.get("__file__") else ():
            if isinstance(value, int | float) and repr(theirs.get(key, value)) != repr(value):
                log.warning(
                    "%s.%s is %s in this process, but the model takes %s from its file; "
                    "to use the first, pass the function itself as model.python",
                    *(name, key, theirs[key], value),
                )
