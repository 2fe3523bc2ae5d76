"""The check that all MPI ranks made the same call. Only rank 0's is carried out, so any other would be lost."""

import hashlib
import inspect
import os
import re
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bayesid.core.errors import InputError
from bayesid.core.parallel.launcher import INDEPENDENT_HINT

MAY_DIFFER = ("max_time", "deadline", "overwrite")  # each rank may work these out for itself
PATH_ARGUMENTS = ("study", "result", "out", "folder")


class Call(NamedTuple):
    """One rank's call of a collective function, in a form that can be compared with another's."""

    texts: dict[str, str]  # for each argument that says what work this rank wants
    folder: str  # the working one, if an argument may be a path within it
    finds_files: bool  # whether one is


def describe_call(
    function: Callable[..., Any], arguments: Sequence[Any], keywords: Mapping[str, Any]
) -> Call:
    """Describe a call by a text for each argument that must be the same on all ranks.

    An argument with a method `identity_parts` is described by the dict that it gives.
    """
    bound = inspect.signature(function).bind(*arguments, **keywords)
    bound.apply_defaults()
    values: dict[str, Any] = {"the command": function.__name__.strip("_")}
    for name, value in bound.arguments.items():
        if hasattr(value, "identity_parts"):
            values |= {f"{name} ({part})": content for part, content in value.identity_parts().items()}
        elif name not in MAY_DIFFER and not (name in PATH_ARGUMENTS and _holds_nothing(value)):
            values[name] = value
    paths = [
        path
        for value in list(values.values())[1:]
        for path in (value if isinstance(value, list) else [value])
        if isinstance(path, str | os.PathLike) and not Path(path).is_absolute()
    ]
    texts = {name: _text(value) for name, value in values.items()}
    return Call(texts, str(Path.cwd()) if paths else "", any(map(os.path.exists, paths)))


def check_agreement(calls: Sequence[Call]) -> None:
    """Raise an `InputError` that names the first way in which a rank's call differs from rank 0's."""
    first = calls[0]
    for rank, call in enumerate(calls):
        pairs = [(name, first.texts.get(name, "nothing"), text) for name, text in call.texts.items()]
        # A launcher falls back on some other folder where a node lacks this one, and that is no second job.
        if call.folder and (call.finds_files or not first.finds_files):
            pairs.append(("the working folder", first.folder, call.folder))
        for name, ours, theirs in pairs:
            if ours != theirs:
                which = f" ({ours}, and {theirs})" if len(ours + theirs) < 200 else ""
                raise InputError(
                    f"ranks 0 and {rank} differ in {name}{which}, but ranks share one job, so nothing was done; "
                    f"give them all the same, or {INDEPENDENT_HINT}"
                )


def _holds_nothing(value: Any) -> bool:
    """Whether a path argument is None, or lies in an empty temporary folder, and so may differ between ranks.

    A script may give a place to rank 0 alone, or give each rank a temporary folder that stays empty.
    """
    if not isinstance(value, str | os.PathLike):
        return value is None
    return any(
        re.fullmatch(r"tmp\w{8}", folder.name) and folder.is_dir() and not any(folder.iterdir())
        for folder in (Path(value), *Path(value).parents)
        if folder.parent == Path(tempfile.gettempdir())
    )


def _text(value: Any) -> str:
    """A canonical text for a value. It is the same for equal values in any process, which a pickle is not."""
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if value is None or np.isscalar(value):
        return str(value)
    if hasattr(value, "identity_parts"):
        return _text(value.identity_parts())
    if hasattr(value, "columns") and not is_dataclass(value):  # a DataFrame
        return _text({name: np.asarray(value[name]) for name in value.columns})
    if isinstance(value, Mapping) or is_dataclass(value):
        items = value.items() if isinstance(value, Mapping) else vars(value).items()
        return "{" + ", ".join(sorted(f"{key}: {_text(one)}" for key, one in items)) + "}"
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(_text, value))}]"
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        content = _text(array.tolist()).encode() if array.dtype.hasobject else array.tobytes()
        return f"array {hashlib.sha256(content).hexdigest()[:12]}"
    return getattr(value, "__qualname__", type(value).__name__)
