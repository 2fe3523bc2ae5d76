"""Opening a data file: its format is told by its first bytes, whatever its extension, and its reader is called."""

import struct
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from bayesid.core.encoding import decode
from bayesid.core.errors import InputError, nearest
from bayesid.core.settings import FileSettings
from bayesid.data.contents import Contents, Request
from bayesid.data.formats import (
    archives,
    hdf5,
    json_columns,
    lvm,
    matlab,
    netcdf,
    numpy_files,
    parquet,
    peer,
    tdms,
    text,
    uff,
    variables,
    wav,
    workbook,
)
from bayesid.data.layout.finder import find_table
from bayesid.data.names import in_the_file
from bayesid.data.selection import select_columns
from bayesid.data.table import Table

HEAD_BYTES = 4096
MOST_NESTED_ARCHIVES = 2

Reader = Callable[[Request], Contents]

# By its first bytes: what a file is, and its reader.
_SIGNATURES: dict[bytes, tuple[str, Reader]] = {
    hdf5.SIGNATURE: ("an HDF5 file", hdf5.read),
    b"MATLAB 5": ("a MATLAB file", matlab.read),
    b"MATLAB 7.3": ("a MATLAB v7.3 file", hdf5.read),
    b"\x93NUMPY": ("a NumPy file", numpy_files.read_npy),
    b"PAR1\x15": ("a Parquet file", parquet.read),
    b"TDSm": ("a TDMS file", tdms.read),
    b"\xd0\xcf\x11\xe0": ("an xls workbook", workbook.read_xls),
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), ("a netCDF file", netcdf.read)),
}
_UNSUPPORTED = {
    b"TDSh": "the index of a TDMS file; name the .tdms file itself",
    b"%PDF-": "a PDF; copy the table into a CSV file",
    b"7z\xbc\xaf": "a 7z archive; unpack it",
    b"\x28\xb5\x2f\xfd": "packed by Zstandard; unpack it",
    b"ARROW1": "an Arrow or Feather file; save it as Parquet",
    b"SQLite format": "an SQLite database; export the table as CSV",
    b"# Created by Octave": "in Octave's own format; save it with -v7",
    b"<?xml": "XML; export it as CSV or xlsx",
    **dict.fromkeys(
        (b"\x80\x04\x95", b"\x80\x05\x95"), "a pickle, and loading one could run code; save it as npz"
    ),
}


def read_table(data: Any, wanted: Sequence[str], settings: FileSettings) -> Table:
    """The `wanted` columns of a path, a DataFrame, a mapping of arrays, a record array or a matrix."""
    with contents_of(data, wanted, settings) as contents:
        return select_columns(contents, wanted, settings)


def contents_of(data: Any, wanted: Sequence[str], settings: FileSettings) -> AbstractContextManager[Contents]:
    """The contents of anything that `read_table` takes. They can be read until the block ends."""
    if isinstance(data, Path):
        return opened(data, settings, in_the_file(wanted, settings))
    return nullcontext(Contents("the data", "arrays", variables.columns_in(data, "the data")))


@contextmanager
def opened(path: Path, settings: FileSettings, wanted: Sequence[str] = ()) -> Iterator[Contents]:
    """Open a file, unpack it if need be, and give its `Contents`.

    Whatever a library raises, here or within the block, becomes an `InputError` that names the file.

    The columns can be read until the block ends.
    """
    if not path.is_file():
        hint = nearest(path.name, [file.name for file in path.parent.glob("*") if file.is_file()])
        hint = hint if hint.startswith("did") else "check the path, which in a study is taken from its folder"
        raise InputError(
            f"there is no data file {path}; {f'get it from {settings.source}' if settings.source else hint}"
        )
    kind = "a file"
    with ExitStack() as open_files:
        try:
            request = Request(path, path.name, settings, wanted, open_files)
            for _ in range(MOST_NESTED_ARCHIVES + 1):
                kind, reader = _identify(request)
                if isinstance(found := reader(request), Contents):
                    yield found
                    return
                request = found
            raise InputError(f"{path.name} is an archive within archives; unpack it")
        except (InputError, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
            raise
        except BaseException as error:  # each library has its own, and Rust's are no Exception
            if kind == "text" and not isinstance(error, OSError):
                raise
            raise _damaged(path, kind, error) from None


def _damaged(path: Path, kind: str, error: BaseException) -> InputError:
    """The error for a file that begins as a known `kind`, but that cannot be opened or read."""
    reason = " ".join(f"{type(error).__name__}: {error}".split())[:200]
    if isinstance(error, PermissionError):
        return InputError(f"{path} cannot be opened ({reason}); check its permissions")
    return InputError(
        f"{path} begins as {kind}, but cannot be read ({reason}); it may be cut short or damaged, so copy it again"
    )


def _identify(request: Request) -> tuple[str, Callable[[Request], Contents | Request]]:
    """What kind of file this is, in words, and its reader. An archive's reader gives the file that is within it."""
    with request.path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if not head:
        raise InputError(f"{request.name} is empty; check that it is the right file")
    if hdf5.SIGNATURE in (head[512:520], head[1024:1032], head[2048:2056]):  # after a header of its writer's
        return _SIGNATURES[b"MATLAB 7.3" if head.startswith(b"MATLAB") else hdf5.SIGNATURE]
    for signature, known in _SIGNATURES.items():
        if head.startswith(signature) and not (signature.startswith(b"MATLAB") and b"\0" not in head):
            return known
    for signature, opener in archives.STREAMS.items():
        if head.startswith(signature):
            return "a compressed file", lambda request: archives.from_stream(request, opener)  # noqa: B023
    for signature, what in _UNSUPPORTED.items():
        if head.startswith(signature) and not (signature.startswith(b"#") and b"# type:" not in head):
            raise InputError(f"{request.name} is {what}")
    if head[257:263] in (b"ustar\0", b"ustar "):
        raise InputError(f"{request.name} is a tar archive; unpack it")
    if head.startswith(b"PK\x03\x04"):
        return "a zip archive or a workbook", _read_zip
    if head[:4] in (b"RIFF", b"RIFX", b"RF64") and head[8:12] == b"WAVE":
        return "a WAV file", wav.read
    if _is_matlab_4(head):
        return "a MATLAB v4 file", matlab.read
    if uff.OPENING.match(decode(head, "latin-1")):
        return "a universal file", uff.read
    is_named_json = request.name.endswith(".json") and b'":' in head
    if is_named_json or json_columns.OPENING.match(decode(head)):
        return "JSON", lambda request: json_columns.read(request) or _read_text(request)
    return "text", _read_text


def _is_matlab_4(head: bytes) -> bool:
    """Whether a file is MATLAB's version 4.

    It has no signature, but begins with its first matrix's type, size, and a name that ends in a zero.
    """
    if len(head) < 22:
        return False
    for order, types in (("<", range(53)), (">", range(1000, 1053))):
        kind, _, _, is_complex, letters = struct.unpack(f"{order}5I", head[:20])
        if (
            kind in types
            and is_complex < 2
            and 1 < letters < 65
            and head[19 + letters : 20 + letters] == b"\0"
        ):
            return head[20:21].isalpha()
    return False


def _read_zip(request: Request) -> Contents | Request:
    """Read a zip archive as what its members show it to be: a workbook, an npz, or one packed file."""
    with zipfile.ZipFile(request.path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return workbook.read_xlsx(request)
    if "xl/workbook.bin" in members:
        raise InputError(f"{request.name} is a binary workbook (xlsb); save it as xlsx")
    if {"content.xml", "mimetype"} <= {*members}:
        return workbook.read_ods(request)
    return (
        numpy_files.read_npz(request)
        if any(name.endswith(".npy") for name in members)
        else archives.from_zip(request)
    )


def _read_text(request: Request) -> Contents:
    """Read text as a LabVIEW file or a PEER record if it is one, and otherwise as a delimited table."""
    lines = text.lines_of(request)
    special = lvm.read(lines, request) if lines[0].startswith(lvm.OPENING) else peer.read(lines, request)
    return special or find_table(text.sheet_of(lines, request), request)
