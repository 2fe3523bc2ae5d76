"""What all stored results share: a format version, the names of their fields, and strict JSON, which has no NaN."""

import json
import math
import platform
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

from bayesid.core.errors import InputError

FORMAT_VERSION = 2
PACKAGES = ("bayesid", "numpy", "scipy", "llvmlite", "sympy", "h5py", "arviz", "emcee", "mpi4py")


def to_stored_names(tree: Mapping[str, Any], stored: Mapping[str, str]) -> dict[str, Any]:
    """An object's fields under the keys that files have for them. `stored` has the keys that differ, by field."""
    return {stored.get(name, name): value for name, value in tree.items()}


def from_stored_names(tree: Mapping[str, Any], stored: Mapping[str, str]) -> dict[str, Any]:
    """The inverse of `to_stored_names`."""
    return to_stored_names(tree, {key: name for name, key in stored.items()})


def software() -> dict[str, str]:
    """The versions of Python and of the packages that a result depends on."""
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in PACKAGES}}


def check_format(version: int, path: Path | str) -> None:
    """Refuse a file whose format is newer than this bayesid reads."""
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this bayesid reads up to {FORMAT_VERSION}; upgrade bayesid"
        )


def to_json(tree: Mapping[str, Any], versioned: bool = False) -> str:
    """The JSON text of a tree of mappings, sequences and arrays, with null for a number that is not finite.

    What is stored is `versioned`: it begins with the format's version.
    """
    head = {"format_version": FORMAT_VERSION} if versioned else {}
    return json.dumps(_strict({**head, **tree}), indent=2, allow_nan=False) + "\n"


def _strict(value: Any) -> Any:
    """The same tree in plain Python values, with None for each number that is not finite."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
