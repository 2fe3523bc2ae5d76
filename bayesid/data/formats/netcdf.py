"""Classic netCDF, and the conventions that it shares with netCDF-4: packed values, fills, units and coordinates."""

import re
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from bayesid.core.arrays import Array
from bayesid.core.errors import InputError
from bayesid.data.clock import Origin, moment_of, seconds_in
from bayesid.data.contents import NOTE, Column, Contents, Remark, Request
from bayesid.data.formats.variables import LazyArray, columns_in

# What the library writes where no value was, unless a variable has a _FillValue. Bytes have none.
DEFAULT_FILLS = {
    "i2": -32767,
    "i4": -2147483647,
    "u2": 65535,
    "u4": 4294967295,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_PACKING = (
    "scale_factor",
    "add_offset",
    "_FillValue",
    "missing_value",
    "valid_range",
    "valid_min",
    "valid_max",
    "_Unsigned",
)
_TIME_UNITS = ("s", "sec", "second", "seconds", "ms", "min", "minutes", "h", "hours", "days")
# A unit of time as the CF conventions have it, such as "hours since 1992-10-8 15:15:42.5 -6:00".
_SINCE = re.compile(
    r"\w+ +since +(\d{1,4})-(\d\d?)-(\d\d?)"
    r"(?:(?:T| +)(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r" *(?P<zone>(?:Z|UTC|GMT)? *(?:(?P<sign>[+-]?)(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?)",
    re.IGNORECASE,
)
_FIRST_GREGORIAN_DAY = (1582, 10, 15)


def read(request: Request) -> Contents:
    """The variables of a classic netCDF file as columns, with their time coordinates as clocks."""
    from scipy.io import netcdf_file

    with request.path.open("rb") as file:
        if file.read(4) == b"CDF\x05":
            raise InputError(f"{request.name} is netCDF's CDF-5; convert it with `nccopy -k netCDF-4`")
    mapped = request.open_files.enter_context(netcdf_file(request.path, mmap=True))

    def variable(name: str, has_clock: bool = True) -> LazyArray:
        own = mapped.variables[name]
        clocks = [
            clock_from(axis, variable(axis, False), mapped.variables[axis]._attributes)
            if has_clock and axis in mapped.variables and axis != name
            else None
            for axis in own.dimensions
        ]
        # No view of the file may outlive it, so each is looked up when it is needed, and copied.
        raw = LazyArray(own.shape, own.data.dtype, lambda index: np.array(mapped.variables[name].data[index]))
        return by_convention(raw, own._attributes, clocks, is_netcdf=True)

    return Contents(
        request.name, "netCDF", columns_in({name: variable(name) for name in mapped.variables}, request.name)
    )


def by_convention(
    raw: LazyArray, attributes: Mapping[str, Any], clocks: Sequence[Column | None], is_netcdf: bool
) -> LazyArray:
    """A variable with its attributes applied: unpacked, with NaN for fills, and with its unit and clock.

    `clocks` has one for each axis that is a time.
    """
    packing = {key: np.ravel(attributes[key]) for key in _PACKING if key in attributes}
    if is_netcdf and "_FillValue" not in packing and raw.dtype.str[1:] in DEFAULT_FILLS:
        packing["_FillValue"] = np.array([DEFAULT_FILLS[raw.dtype.str[1:]]], raw.dtype)
    load: Callable[[Any], Any] = raw.load
    if packing and raw.dtype.kind in "iuf":
        load = lambda index: _unpacked(np.asarray(raw.load(index)), packing)  # noqa: E731
    along = next(
        (axis for axis, clock in enumerate(clocks) if clock and 1 < clock.rows == raw.shape[axis]), None
    )
    applied = [key for key in _PACKING if key in attributes and not _is_nan(packing[key])]
    facts = {
        "unit": text_of(attributes.get("units", "")),
        "origin": _origin(attributes),
        "clock": None if along is None else clocks[along],
        "remarks": (Remark(NOTE, f"unpacked by its {', '.join(applied)}"),) * bool(applied),
    }
    return LazyArray(raw.shape, raw.dtype, load, facts, along)


def _is_nan(values: Array) -> bool:
    return values.dtype.kind == "f" and bool(np.isnan(values).all())


def clock_from(name: str, coordinate: LazyArray, attributes: Mapping[str, Any]) -> Column | None:
    """A coordinate variable as a clock, or None unless its name or unit shows that it is one of time."""
    unit = text_of(attributes.get("units", ""))
    is_time = name.casefold() in ("t", "time") or " since " in unit or unit in _TIME_UNITS
    if not (is_time and len(coordinate.shape) == 1 and coordinate.dtype.kind in "iuf"):
        return None
    return Column(
        name,
        coordinate.shape[0],
        lambda: np.asarray(coordinate.load(...), float),
        unit=unit,
        origin=_origin(attributes),
    )


def _origin(attributes: Mapping[str, Any]) -> Origin | None:
    """The moment in a unit such as "hours since 1992-10-8".

    None for months and years, whose length varies, and for the calendars of climate models.
    """
    unit = text_of(attributes.get("units", "")).strip()
    calendar = text_of(attributes.get("calendar", "standard")).casefold()
    is_real = calendar in ("standard", "gregorian", "proleptic_gregorian", "julian")
    if not (is_real and seconds_in(unit) and (found := _SINCE.fullmatch(unit))):
        return None
    year, month, day, hours, minutes = (int(part or 0) for part in found.groups()[:5])
    if not 1 <= month <= 12:
        return None
    date = np.datetime64(f"{year:04}-{month:02}-01") + np.timedelta64(day - 1, "D")
    if calendar == "julian" or (
        calendar != "proleptic_gregorian" and (year, month, day) < _FIRST_GREGORIAN_DAY
    ):
        century = (year - (month < 3)) // 100
        date += np.timedelta64(century - century // 4 - 2, "D")  # the Julian calendar's further leap days
    ahead = (60 * int(found["hours"] or 0) + int(found["minutes"] or 0)) * (-1 if found["sign"] == "-" else 1)
    moment = moment_of(date) + 3600 * hours + 60 * (minutes - ahead) + Fraction(found[6] or 0)
    return Origin(moment, has_zone=True if found["zone"] else None, is_default=True)


def text_of(attribute: Any) -> str:
    """An attribute as text, however it is stored, or "" if it is none."""
    first = next(iter(np.ravel(attribute)), "")
    if isinstance(first, bytes):
        return first.decode(errors="replace")
    return first if isinstance(first, str) else ""


def _unpacked(stored: Array, packing: Mapping[str, Array]) -> Array:
    """Stored values after their scale and offset, with NaN for fills and for those outside the valid range.

    Fills and limits are in the stored units, unless a limit has the type of the unpacked values.
    """
    is_unsigned = stored.dtype.kind == "i" and text_of(packing.get("_Unsigned", "")).casefold() == "true"

    def as_stored(values: Array) -> Array:
        values = (
            values.astype(stored.dtype) if stored.dtype.kind == "f" or values.dtype.kind in "iu" else values
        )
        return (
            values.astype(stored.dtype.str.replace("i", "u"))
            if is_unsigned and values.dtype.kind == "i"
            else values
        )

    numbers = {key: values for key, values in packing.items() if values.dtype.kind in "iuf" and values.size}
    raw = as_stored(stored)
    values = raw.astype(float) * float(numbers.get("scale_factor", [1])[0]) + float(
        numbers.get("add_offset", [0])[0]
    )
    absent = np.zeros(raw.shape, bool)
    for key in numbers.keys() & {"_FillValue", "missing_value"}:
        absent |= np.isin(raw, as_stored(numbers[key]))
    for key, end, beyond in (("valid_min", 0, np.less), ("valid_max", -1, np.greater)):
        if (limit := numbers.get("valid_range", numbers.get(key))) is not None:
            is_unpacked = limit.dtype.kind == "f" and stored.dtype.kind != "f"
            absent |= beyond(values, limit[end]) if is_unpacked else beyond(raw, as_stored(limit)[end])
    return np.where(absent, np.nan, values)
