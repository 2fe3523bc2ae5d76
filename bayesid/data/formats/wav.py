"""WAV sound files, as vibration recorders write them too."""

import warnings
from functools import partial

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.contents import NOTE, Column, Contents, Remark, Request, cut_short, even_clock
from bayesid.data.limits import MAX_BYTES


def read(request: Request) -> Contents:
    """The channels of a WAV file, with a clock from its sampling rate."""
    from scipy.io import wavfile

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            rate, samples = wavfile.read(request.path, mmap=True)
        except ValueError:  # samples of three bytes, and files that are cut short, cannot be mapped
            _check_size(request)
            try:
                rate, samples = wavfile.read(request.path)
            except ValueError as error:
                raise InputError(
                    f"{request.name} is a WAV file that cannot be read ({error}); save it as plain PCM"
                ) from None
    clock = even_clock(len(samples), 1 / rate if rate else 0.0)
    columns = [
        Column(f"channel {number}", len(samples), partial(_in_full_scales, channel), clock=clock, part_of="")
        for number, channel in enumerate(np.atleast_2d(samples.T), 1)
    ]
    remarks = [Remark(NOTE, "its whole numbers are read as shares of full scale, from −1 to 1")] * (
        samples.dtype.kind != "f"
    )
    if any("EOF" in str(warning.message) for warning in caught):
        remarks.append(cut_short(request, len(samples)))
    return Contents(request.name, "WAV", columns, remarks, has_channels=True)


def _check_size(request: Request) -> None:
    """Refuse a file that cannot be mapped and is too large to load."""
    size = request.path.stat().st_size
    if size > MAX_BYTES // 2:
        raise InputError(
            f"{request.name} is too large to read with 24 bits or when damaged; split it, or save it with 32 bits"
        )


def _in_full_scales(samples: Array) -> Array:
    """Samples as shares of full scale, from −1 to 1. Floats stay as they are.

    Samples of one byte have no sign, and those with unused bits come filled up from the right.
    """
    if samples.dtype.kind == "f":
        return np.array(samples)
    half = 2.0 ** (8 * samples.dtype.itemsize - 1)
    return np.asarray(samples) / half - (samples.dtype.kind == "u")
