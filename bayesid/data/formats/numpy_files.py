"""NumPy's .npy and .npz."""

import zipfile
from typing import Any

import numpy as np
from numpy.lib import format as npy

from bayesid.data.contents import Contents, Request
from bayesid.data.formats.variables import LazyArray, Unreadable, columns_in
from bayesid.data.limits import check_unpacked_size

PICKLED = Unreadable("holds Python objects, and loading those could run code; save plain arrays")


def read_npy(request: Request) -> Contents:
    """The columns of the one array in an .npy file, which is mapped and not loaded."""
    with request.path.open("rb") as file:
        is_pickled = _header(file)[1].hasobject
    array = PICKLED if is_pickled else np.load(request.path, mmap_mode="r")
    return Contents(
        request.name, "NumPy", columns_in({"the array": array} if is_pickled else array, request.name)
    )


def read_npz(request: Request) -> Contents:
    """The columns of the arrays in an .npz file, each of which is loaded only when it is read."""
    archive = request.open_files.enter_context(zipfile.ZipFile(request.path))
    arrays = {
        member.filename.removesuffix(".npy"): _member(archive, member, request.name)
        for member in archive.infolist()
        if member.filename.endswith(".npy")
    }
    return Contents(request.name, "NumPy", columns_in(arrays, request.name))


def _member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, name: str) -> LazyArray | Unreadable:
    """One array of an .npz file, from its header alone. One that holds pickled objects is unreadable."""
    with archive.open(member) as file:
        shape, dtype = _header(file)

    def load(index: Any) -> Any:
        check_unpacked_size(member.file_size * (member.compress_type != zipfile.ZIP_STORED), name)
        with archive.open(member) as file:
            return np.array(npy.read_array(file)[index])

    return PICKLED if dtype.hasobject else LazyArray(shape, dtype, load)


def _header(file: Any) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and the type that an .npy stream declares."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape, dtype
