"""Unpacking a single file from gzip, bzip2, xz or zip."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

from bayesid.core.errors import InputError
from bayesid.data.contents import Request
from bayesid.data.limits import check_unpacked_size
from bayesid.data.names import shown

STREAMS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY" % level: bz2.open for level in range(1, 10)},
}
BLOCK = 1 << 22


def from_stream(request: Request, opener: Callable[..., Any]) -> Request:
    """The request for the file within a gzip, bzip2 or xz stream."""
    with opener(request.path, "rb") as packed:
        return _unpacked(packed, request)


def from_zip(request: Request) -> Request:
    """The request for the only file within a zip archive. An archive of several is refused."""
    with zipfile.ZipFile(request.path) as archive:
        members = [
            member
            for member in archive.infolist()
            if not member.is_dir() and not _is_system_file(member.filename)
        ]
        if len(members) != 1:
            listed = ", ".join(shown(member.filename) for member in members[:6]) + ", …" * (len(members) > 6)
            raise InputError(
                f"{request.name} is an archive of {len(members)} files ({listed}); unpack the one with the record"
            )
        if members[0].flag_bits & 1:
            raise InputError(f"{request.name} is protected by a password; unpack it")
        check_unpacked_size(members[0].file_size, request.name)
        with archive.open(members[0]) as packed:
            return _unpacked(packed, request)


def _is_system_file(name: str) -> bool:
    """Whether a member is hidden, or is what macOS and Windows add to a folder."""
    return any(
        part.startswith(".") or part in ("__MACOSX", "Thumbs.db") for part in PurePosixPath(name).parts
    )


def _unpacked(packed: IO[bytes], request: Request) -> Request:
    """Unpack to a temporary file, and give the request for that.

    Most libraries want a file, and it may be too large to keep in memory.
    """
    path = Path(request.open_files.enter_context(tempfile.TemporaryDirectory(prefix="bayesid-"))) / "unpacked"
    with path.open("wb") as file:
        while block := packed.read(BLOCK):
            check_unpacked_size(file.tell() + len(block), request.name)
            file.write(block)
    return replace(request, path=path)
