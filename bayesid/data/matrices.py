"""Reading a structure's mass, damping and stiffness matrices from their files.

They are then part of the study, so that a result stands alone.
"""

import io
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.encoding import read_text
from bayesid.core.errors import InputError, located, nearest
from bayesid.core.settings import Matrix, MatrixTerm, Settings

LARGEST_FILE = 10_000_000  # bytes
LARGEST_MATRIX = 1000  # rows
_PLAIN = str.maketrans(',;"−', "   -")


def with_matrices(settings: Settings, folder: Path) -> Settings:
    """The settings with each matrix file of [model.structure] replaced by its numbers."""

    def filled(key: str, matrix: Matrix) -> object:
        if isinstance(matrix, list):
            return [filled(key, part) if isinstance(part, MatrixTerm) else part for part in matrix]
        if not (isinstance(matrix, MatrixTerm) and matrix.file and matrix.matrix is None):
            return matrix
        with located(f"model.structure.{key}"):
            numbers = read_matrix(folder / Path(matrix.file).expanduser(), matrix.variable)
        return matrix.but(matrix=numbers.tolist(), file=None, variable=None)

    if not (structure := settings.model.structure):
        return settings
    matrices = {key: filled(key, getattr(structure, key)) for key in ("mass", "damping", "stiffness")}
    return settings.but(model=settings.model.but(structure=structure.but(**matrices)))


def read_matrix(path: Path, variable: str | None) -> Array:
    """A square matrix of finite, real numbers from a file. `variable` chooses among several."""
    if not path.is_file():
        raise InputError(f"there is no file {path}; the path is taken from the study's folder")
    if path.stat().st_size > LARGEST_FILE:
        raise InputError(
            f"{path.name} is over {LARGEST_FILE:,} bytes; reduce the structure to fewer degrees of freedom"
        )
    try:
        found = _arrays(path)
    except InputError:
        raise
    except Exception as error:  # each library has its own exceptions
        raise InputError(
            f"cannot read {path.name} as a matrix ({error}); save it as rows of numbers without a header, "
            "or as Matrix Market, NumPy or MATLAB v5"
        ) from None
    if variable is None and len(found) != 1:
        raise InputError(f'{path.name} holds {", ".join(found) or "nothing"}; choose one with variable = "…"')
    if variable is not None and variable not in found:
        raise InputError(f"{path.name} has no variable '{variable}'; {nearest(variable, found)}")
    matrix = found[variable or next(iter(found))]
    if len(shape := matrix.shape) != 2 or shape[0] != shape[1] or shape[0] > LARGEST_MATRIX:
        raise InputError(
            f"{path.name} has the shape {shape}; a matrix must be square, with a row for each freedom"
        )
    matrix = matrix.toarray() if hasattr(matrix, "toarray") else matrix
    if matrix.dtype.kind not in "iuf" or not np.isfinite(matrix).all():
        raise InputError(f"{path.name} has entries that are not finite, real numbers; mend them")
    return matrix.astype(float)


def _arrays(path: Path) -> dict[str, Any]:
    """The arrays in a MATLAB, NumPy, Matrix Market or text file, by name. One without a name is under ""."""
    head = path.read_bytes()[:14]
    if head.startswith(b"MATLAB 5"):
        from scipy.io import loadmat

        return {name: value for name, value in loadmat(path).items() if not name.startswith("__")}
    if head.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return {"": found} if isinstance(found := np.load(path), np.ndarray) else found
    text = read_text(path)
    if head == b"%%MatrixMarket":
        from scipy.io import mmread

        return {"": mmread(io.StringIO(text))}
    if ";" in text and "," in text:
        text = text.replace(",", ".")
    lines = (line.split() for line in text.translate(_PLAIN).splitlines())
    rows = [cells for cells in lines if cells and not cells[0].startswith(("#", "%"))]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("its rows differ in length")
    return {"": np.array(rows, float)}
