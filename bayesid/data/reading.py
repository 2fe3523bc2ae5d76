"""Opens a data file by what it holds, whatever its extension."""

import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bayesid.data.formats import text, variables, workbook
from bayesid.data.table import Table
from bayesid.errors import InputError, nearest
from bayesid.settings import DataSettings

MAX_TEXT_BYTES = 1_000_000_000
_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_table(path: Path, wanted: Sequence[str], settings: DataSettings) -> Table:
    """`wanted` starts with the time column, if there is one."""
    if not path.is_file():
        hint = nearest(path.name, [file.name for file in path.parent.glob("*") if file.is_file()])
        hint = hint if hint.startswith("did") else "check the path"
        raise InputError(
            f"there is no data file {path}; {f'get it from {settings.source}' if settings.source else hint}"
        )
    try:
        return _read(path, wanted, settings)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise InputError(
            f"cannot read {path} ({type(error).__name__}: {error}); save or copy it again"
        ) from None


def table_in_memory(data: Any, wanted: Sequence[str], settings: DataSettings) -> Table:
    """From a DataFrame, a mapping of arrays, a record array or a matrix."""
    return variables.table_from(dict(variables.flatten(data)), wanted, settings, "the data")


def _read(path: Path, wanted: Sequence[str], settings: DataSettings) -> Table:
    with path.open("rb") as file:
        head = file.read(520)
    if _HDF5 in (head[:8], head[512:]):  # MATLAB's v7.3 is HDF5 after a header of its own
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            return variables.table_from(dict(variables.flatten(file)), wanted, settings, path.name)
    if head.startswith(b"MATLAB 5"):
        return variables.table_from(variables.read_matlab(path), wanted, settings, path.name)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
        if "xl/workbook.xml" in members:
            return workbook.read_grid(path, wanted, settings).table(wanted, settings)
        if not any(member.endswith(".npy") for member in members):
            raise InputError(
                f"{path.name} is an archive, but neither xlsx nor npz; unpack it, or export it as CSV"
            )
    if head.startswith((b"\x93NUMPY", b"PK\x03\x04")):
        return variables.table_from(variables.read_numpy(path), wanted, settings, path.name)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path.name} is over the limit of {MAX_TEXT_BYTES:,} bytes of text; save it as npz or HDF5"
        )
    return text.read_grid(path, settings).table(wanted, settings)
