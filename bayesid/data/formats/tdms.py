"""National Instruments' TDMS."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from bayesid.arrays import Array
from bayesid.data.contents import Column, Contents, Request, cut_short, even_clock
from bayesid.data.names import shown
from bayesid.errors import InputError

_NO_START = np.datetime64("1904-01-02")  # LabVIEW's zero, in any time zone


def read(request: Request) -> Contents:
    from nptdms import TdmsFile

    with _complaints() as complaints:
        # As a stream, so that no index file beside it is trusted.
        file = TdmsFile.open(request.open_files.enter_context(request.path.open("rb")))
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    contents = Contents(
        request.name, "TDMS", [_column(one, request.name) for one in channels], has_channels=True
    )
    if file.file_status.incomplete_final_segment or any("Last segment" in text for text in complaints):
        contents.remarks.append(cut_short(request, min(map(len, channels), default=0)))
    return contents


def _column(channel: Any, file: str) -> Column:
    facts, path, clock = channel.properties, f"{channel.group_name}/{channel.name}", None
    axis, unit = str(facts.get("wf_xname", "")), str(facts.get("wf_xunit_string", ""))
    if "freq" in axis.casefold() or unit == "Hz":
        return Column.faulty(path, "is a spectrum; save the time history", (channel.name,))
    if "wf_increment" in facts:
        start = facts.get("wf_start_time")
        origin = start if isinstance(start, np.datetime64) and start > _NO_START else None
        clock = even_clock(
            len(channel), float(facts["wf_increment"]), float(facts.get("wf_start_offset", 0)), origin
        )
    values = partial(_values, channel, file)
    return Column(path, len(channel), values, (channel.name,), str(facts.get("unit_string", "")), clock)


def _values(channel: Any, file: str) -> Array:
    with _complaints() as complaints:
        values = channel[:]
    if any("scale" in text for text in complaints):  # the library would give the raw counts
        raise InputError(
            f"{file}: '{shown(channel.name)}' cannot be scaled ({complaints[0]}); export it scaled"
        )
    if values.dtype.kind == "c":
        raise InputError(f"{file}: '{shown(channel.name)}' holds complex numbers; save the time history")
    return values


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """The library logs what it cannot read, and goes on."""
    heard: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        heard.append(record.getMessage())
        return False

    loggers = [logging.getLogger(f"nptdms.{name}") for name in ("reader", "scaling", "tdms_segment")]
    for logger in loggers:
        logger.addFilter(keep)
    try:
        yield heard
    finally:
        for logger in loggers:
            logger.removeFilter(keep)
