"""The version of the stored formats, and of the software that wrote a file."""

import platform
from importlib import metadata
from pathlib import Path

from bayesid.core.errors import InputError

FORMAT_VERSION = 2
PACKAGES = ("bayesid", "numpy", "scipy", "numba", "sympy", "h5py", "arviz", "emcee", "mpi4py")


def software() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in PACKAGES}}


def check_format(version: int, path: Path | str) -> None:
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format {version}, and this bayesid reads up to {FORMAT_VERSION}; upgrade bayesid"
        )
