"""Finds the function that [model.python] names."""

import hashlib
import inspect
import runpy
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bayesid.errors import InputError, nearest


def load_function(source: str | Callable[..., Any], folder: Path) -> tuple[Callable[..., Any], str]:
    """The function, and a fingerprint of its code by which a resumed run notices edits."""
    if callable(source):
        try:
            code = inspect.getsource(source)
        except (OSError, TypeError):
            code = getattr(source, "__qualname__", type(source).__name__)
        return source, hashlib.sha256(code.encode()).hexdigest()
    file, _, name = source.rpartition(":")
    path = folder / file
    if source.startswith("<"):
        raise InputError(f"the function {source} was passed from Python; pass the Study that holds it again")
    if not file.endswith(".py"):
        raise InputError(f"'{source}' must name a file and a function, as in \"model.py:drift\"")
    if not path.is_file():
        raise InputError(f"there is no file {path}; the path is taken from the study's folder")
    sys.path.insert(0, str(path.parent))  # so that the file can import its neighbours
    try:
        namespace = runpy.run_path(str(path))
    except Exception as error:
        raise InputError(f"{file} failed to load: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(path.parent))
    functions = [key for key, value in namespace.items() if callable(value)]
    if name not in functions:
        raise InputError(f"{file} has no function '{name}'; {nearest(name, functions)}")
    return namespace[name], hashlib.sha256(path.read_bytes()).hexdigest()
