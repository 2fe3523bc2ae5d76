"""All that a Python function depends on: its code, defaults, closure and globals, and whatever those lead to."""

import contextlib
import copyreg
import dis
import hashlib
import importlib.util
import os
import sys
from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from bayesid.model.python_files import is_own, is_own_module

Name = tuple[str, ...]  # the way to a value, such as ("rig", "mass")
Parts = Iterator[tuple[str, Any]]  # a value's parts, each with its name or with none

DEPTH = 3  # of the longest name that has a checksum of its own
PLAIN = (type(None), bool, int, float, complex, bytes)
TAKE_ANY_ATTRIBUTE = {"getattr", "attrgetter", "vars", "__dict__", "asdict", "astuple"}


def checksums(function: Any) -> dict[str, str]:
    """Checksums of all that a function depends on, by name. They are the same in any process and any folder."""
    digests: dict[str, Any] = defaultdict(hashlib.sha256)
    for name, content in DependencyWalk(function):
        digests[".".join(name[:DEPTH]) or "the function"].update(_as_bytes(content))
    return {name: digest.hexdigest()[:16] for name, digest in digests.items()}


def _as_bytes(content: Any) -> bytes:
    """What is hashed of a value: an array's data, a file's content, or else its repr."""
    if isinstance(content, np.ndarray | np.generic):
        return f"{content.dtype}{content.shape}".encode() + content.tobytes()
    if isinstance(content, Path):
        with contextlib.suppress(OSError):
            return content.read_bytes()
    return repr(content).encode()


class DependencyWalk:
    """A breadth-first walk over all that a function reaches, which gives each plain value, array and file.

    It carries out the imports in the function's body. A library's functions and classes count by their names. Of the
    user's modules, classes and objects, those attributes count that the code names.
    """

    def __init__(self, function: Any) -> None:
        self._waiting: deque[tuple[Name, Any]] = deque([((), function)])
        self._seen: dict[int, tuple[Name, Any]] = {}  # it holds them, so that no id is used again
        self._words: set[str] = set()  # every name that the code so far reads, and every string in it
        self._unnamed: list[tuple[Name, Any]] = []  # attributes that are not among those

    def __iter__(self) -> Iterator[tuple[Name, Any]]:
        while self._waiting:
            name, value = self._waiting.popleft()
            if isinstance(value, os.PathLike) or (isinstance(value, str) and Path(value).is_absolute()):
                if os.path.isfile(value):  # noqa: PTH113, since Path raises for a long text
                    yield name, Path(value)
            elif _is_plain(value):
                yield name, value
            elif id(value) in self._seen:
                yield name, self._seen[id(value)][0]
            else:
                if not isinstance(value, tuple | frozenset):  # whether equal ones are one object is by chance
                    self._seen[id(value)] = name, value
                parts = self._parts(name, value)
                self._waiting += [((*name, key) if key else name, part) for key, part in parts]
            if not self._waiting:
                self._take_up_the_named()

    def _take_up_the_named(self) -> None:
        """Queue those attributes that were set aside and that the code seen so far may read."""
        attributes, self._unnamed = self._unnamed, []
        is_any = bool(self._words & TAKE_ANY_ATTRIBUTE)
        for name, value in attributes:
            (self._waiting if is_any or name[-1] in self._words else self._unnamed).append((name, value))

    def _set_aside(self, name: Name, attributes: Mapping[str, Any]) -> None:
        """Keep attributes back, until some code is found to name them."""
        self._unnamed += [((*name, key), one) for key, one in attributes.items() if key[:2] != "__"]

    def _parts(self, name: Name, value: Any) -> Parts:
        """The values that one value leads to directly."""
        if isinstance(value, ModuleType):
            yield "", value.__name__
            self._set_aside(name, vars(value) if is_own_module(value) else {})
        elif isinstance(value, FunctionType):
            yield from self._of_a_function(value)
        elif isinstance(value, type):
            yield "", value.__qualname__
            if _is_own_class(value):
                yield from (("", value.__bases__), *_operators(value))
                self._set_aside(name, vars(value))
        elif _is_all_in_its_attributes(value):
            yield "", type(value)
            self._set_aside(name, vars(value))
        else:
            yield from _of_an_object(value)

    def _of_a_function(self, function: FunctionType) -> Parts:
        """A function's closure, and if it is the user's, its defaults, bytecode, globals and imports."""
        code = function.__code__
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # it has no value yet
                yield name, cell.cell_contents
        home = sys.modules.get(function.__globals__.get("__name__", ""))  # a pickled copy has lost its file
        if not (is_own_module(home) if home and code.co_filename[:1] == "<" else is_own(code.co_filename)):
            yield "", code.co_qualname
            return
        defaults = function.__defaults__ or ()
        yield from zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False)
        yield from {**(function.__kwdefaults__ or {}), **vars(function)}.items()
        for body in _with_inner(code):
            constants = [one for one in body.co_consts if not isinstance(one, CodeType)]
            texts = [one for one in constants if isinstance(one, str)]
            steps = [step for step in dis.get_instructions(body) if step.opname != "EXTENDED_ARG"]
            self._words.update(texts)
            yield "", (body.co_code, body.co_names, *constants)
            for index, step in enumerate(steps):
                if step.opcode in dis.hasname and not step.opname.startswith("STORE"):
                    self._words.add(step.argval)
                if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
                    yield step.argval, function.__globals__[step.argval]
                elif step.opname == "IMPORT_NAME":
                    level, taken = (earlier.argval for earlier in steps[index - 2 : index])
                    yield from _imported(function, step.argval, level, taken)
            for text in texts if {"import_module", "__import__"} & {*body.co_names} else ():
                yield from _imported(function, text, 0, ("__name__",))


def _is_plain(value: Any) -> bool:
    """Whether a value can be hashed as it is, with no parts to visit."""
    if type(value) is np.ndarray or isinstance(value, np.generic):
        return not value.dtype.hasobject
    if type(value) in (list, tuple):
        return all(type(one) in PLAIN for one in value)
    return type(value) in (*PLAIN, str) or isinstance(value, np.dtype)


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    """A code object, and all that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _imported(function: FunctionType, name: str, level: int, taken: tuple[str, ...] | None) -> Parts:
    """Carry out an import in a function's body, and give the module, if it is the user's."""
    with contextlib.suppress(Exception):  # if the function gets that far, it will say what is wrong
        spec = None if level else importlib.util.find_spec(name.partition(".")[0])
        places = [spec.origin] if spec and spec.has_location else spec and spec.submodule_search_locations
        if level or any(is_own(str(place)) for place in places or ()):
            module = __import__(name, function.__globals__, None, taken or (), level)
            yield module.__name__, module


def _is_own_class(kind: type) -> bool:
    return kind.__module__ not in sys.modules or is_own_module(sys.modules[kind.__module__])


def _operators(kind: type) -> Parts:
    """The methods that are called without being named. A dataclass's comparisons would name all its fields."""
    for name, value in vars(kind).items():
        is_special = name.startswith("__") and name not in ("__repr__", "__eq__", "__hash__", "__replace__")
        if is_special and isinstance(value, FunctionType):
            yield name, value


def _is_all_in_its_attributes(value: Any) -> bool:
    """Whether an object has no content but its attributes, and only the user's code reads them."""
    kinds = type(value).__mro__[:-1]
    is_known = all(kind is SimpleNamespace or _is_own_class(kind) for kind in kinds)
    return is_known and hasattr(value, "__dict__") and not hasattr(type(value), "__slots__")


def _of_an_object(value: Any) -> Parts:
    """The parts of a method, a container, or an object of any other kind."""
    if isinstance(value, MethodType):
        yield from (("", value.__func__), ("", value.__self__))
    elif isinstance(value, property):
        yield "", value.fget
    elif isinstance(value, staticmethod | classmethod):
        yield "", value.__func__
    elif type(value) is dict and all(isinstance(key, str) for key in value):
        yield "", " ".join(value)
        yield from value.items()
    elif type(value) in (list, tuple):
        yield from (("", one) for one in (len(value), *value))
    elif type(value) in (set, frozenset):
        yield "", sorted(value, key=repr)
    else:
        yield "", type(value)
        attributes = getattr(value, "__dict__", {})
        if "__wrapped__" in attributes:  # a compiler's or a cache's own state says nothing more
            yield "", attributes["__wrapped__"]
        elif type(value).__module__.partition(".")[0] != "bayesid":  # a study holds this very function
            yield from (("", part) for part in _as_pickled(value) or [attributes or None])


def _as_pickled(value: Any) -> list[Any]:
    """What a pickle would hold of it, if it can be pickled."""
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            return [reduced]
        return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]
    except Exception:  # each class has its own way to refuse
        return []
