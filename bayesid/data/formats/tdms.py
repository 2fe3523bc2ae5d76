"""National Instruments' TDMS."""

import logging
import mmap
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from bayesid.data.clock import Origin, moment_of
from bayesid.data.contents import DOUBT, UTC, Column, Contents, Remark, Request, cut_short, even_clock
from bayesid.data.formats.lvm import LABVIEWS_ZERO
from bayesid.data.formats.variables import COMPLEX
from bayesid.data.names import shown

_STEP = re.compile(rb"wf_increment\x0a\0\0\0(.{8})", re.DOTALL)  # a name, the type of a double, and one


def read(request: Request) -> Contents:
    """The channels of a TDMS file, with a remark if it is cut short or changes its step."""
    from nptdms import TdmsFile

    with _complaints() as complaints:
        # As a stream, so that no index file beside it is trusted.
        file = TdmsFile.open(request.open_files.enter_context(request.path.open("rb")))
    channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
    contents = Contents(request.name, "TDMS", [_column(one) for one in channels], has_channels=True)
    if file.file_status.incomplete_final_segment or any("Last segment" in text for text in complaints):
        contents.remarks.append(cut_short(request, min(map(len, channels), default=0)))
    if earlier := _steps_in(request.path) - {one.properties.get("wf_increment") for one in _objects(file)}:
        text = f"{request.name} changes its step on the way, from {min(earlier):g}; split it there, or give data.rate"
        contents.remarks += [Remark(DOUBT, text)] * (not request.settings.rate)
    return contents


def _objects(file: Any) -> list[Any]:
    """All that can have properties: the file, its groups and their channels."""
    return [file, *(one for group in file.groups() for one in (group, *group.channels()))]


def _steps_in(path: Path) -> set[float]:
    """Every step that the file's bytes declare.

    Each segment may give a channel another step, and the library keeps only the last.
    """
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return {struct.unpack("<d", found)[0] for found in set(_STEP.findall(content))}


def _column(channel: Any) -> Column:
    """A channel with its waveform's clock. It is faulty if it is a spectrum, is complex or cannot be scaled."""
    facts, path, clock = channel.properties, f"{channel.group_name}/{channel.name}", None
    axis, unit = str(facts.get("wf_xname", "")), str(facts.get("wf_xunit_string", ""))
    if "freq" in axis.casefold() or unit == "Hz":
        return Column.faulty(path, "is a spectrum; save the time history", (channel.name,))
    with _complaints() as complaints:
        kind = channel.dtype.kind  # which follows from its scaling
    if complaints:  # the library would give the raw counts
        return Column.faulty(
            path, f"cannot be scaled ({shown(complaints[0])}); export it scaled", (channel.name,)
        )
    if kind == "c":
        return Column.faulty(path, COMPLEX, (channel.name,))
    if "wf_increment" in facts:
        start = facts.get("wf_start_time")
        is_known = isinstance(start, np.datetime64) and moment_of(start) > LABVIEWS_ZERO
        origin = Origin(moment_of(start), has_zone=True) if is_known else None
        clock = even_clock(
            len(channel), float(facts["wf_increment"]), float(facts.get("wf_start_offset", 0)), origin, unit
        )
    unit = UTC if kind == "M" else str(facts.get("unit_string", ""))
    return Column(path, len(channel), lambda: channel[:], (channel.name,), unit, clock)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """Collect npTDMS's log messages, and keep them from being shown.

    The library logs what it cannot read, and goes on.
    """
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
