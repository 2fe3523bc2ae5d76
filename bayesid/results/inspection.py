"""What a data file holds."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from bayesid.core.settings import FileSettings
from bayesid.core.tables import Shown, Table
from bayesid.data.contents import NOTE
from bayesid.data.description import describe_sampling, even_rate
from bayesid.data.names import quoted, shown, unit_in, without_unit
from bayesid.data.overview import Channel, FileOverview

LONG_STEP = 1.5  # times the median time step, beyond which rows seem to be missing
DEGREES = ("deg", "degree", "degrees", "°")


class Inspection(Shown):
    """The columns of a data file, and the keys that read it. It is what `inspect` returns.

    Attributes:
        columns: The values of each column that holds numbers, with NaN for a gap.
        data: The keys of a `[data]` table that reads the file so.
    """

    def __init__(self, path: Path, overview: FileOverview, settings: FileSettings) -> None:
        self._overview, channels = overview, overview.channels
        self.data: dict[str, Any] = {
            "file": path.as_posix(),
            **overview.keys,
            **settings.model_dump(exclude_defaults=True),
        }
        self.columns = {one.name: one.values for one in channels if one.values is not None}
        self._measured = [one for one in channels if one.values is not None and not one.is_time]
        self._time = next((one.time for one in self._measured if one.time is not None), None)

    def summary(self) -> dict[str, Any]:
        overview, time = self._overview, self._time
        return {
            "format": overview.format,
            "rows": max((channel.rows for channel in overview.channels), default=0),
            "rate": None if time is None else even_rate(time),
            "columns": {channel.name: _column_facts(channel) for channel in overview.channels},
            "notes": self._messages(is_note=True),
            "warnings": self._messages(is_note=False),
            "data": self.data,
        }

    def plot(self) -> Any:
        """A Matplotlib figure of each column of numbers over the time."""
        from bayesid.results.plots.series import channels

        labels = (
            f"{shown(one.name)[:24]}" + f"\n({shown(one.unit)})" * bool(one.unit) for one in self._measured
        )
        return channels(
            [(label, one.time, one.values) for label, one in zip(labels, self._measured, strict=True)]
        )

    def table(self) -> Table:
        rows = []
        for channel in self._overview.channels:
            facts = _column_facts(channel)
            figures = [
                f"{facts[key]:.6g}" if facts.get(key) is not None else "" for key in ("min", "max", "rate")
            ]
            gaps = f"{facts['gaps']:,}" if "gaps" in facts else ""
            rows.append(
                [
                    shown(channel.name),
                    shown(facts["unit"]),
                    f"{channel.rows:,}" if channel.rows else "",
                    gaps,
                    *figures,
                ]
            )
        return Table(["column", "unit", "rows", "gaps", "least", "greatest", "rate"], rows, words=2)

    def remarks(self) -> list[str]:
        others = (one for one in self._overview.channels if one.remark not in ("", "see below"))
        lines = [
            f"{self._overview.name} is read as {self._overview.format}.",
            self._about_the_time(),
            *(f"{shown(one.name)}: {one.remark}." for one in others),
            *(f"{note[0].upper()}{note[1:]}." for note in self._messages(is_note=True)),
            *(f"warning: {warning}" for warning in self._messages(is_note=False)),
        ]
        return ["", *lines, "", self._data_table_to_paste()]

    def _repr_html_(self) -> str:
        from html import escape

        return f"{self.table().html()}<pre>{escape(chr(10).join(self.remarks()))}</pre>"

    def _messages(self, is_note: bool) -> list[str]:
        """The reader's notes on the file, or else its warnings, each once."""
        return list(
            dict.fromkeys(text for level, text, _ in self._overview.remarks if (level == NOTE) == is_note)
        )

    def _about_the_time(self) -> str:
        """A sentence on where the times come from, their range and spacing, and any rows that seem to be missing."""
        if (time := self._time) is None:
            return "No times were found." if "time" not in self.data else "The times could not be read."
        source = (
            f"the column {shown(self.data['time'])!r}"
            if "time" in self.data
            else "data.rate"
            if "rate" in self.data
            else "the file's clock"
        )
        text = ", ".join(
            filter(
                None,
                [
                    f"The time, from {source}, runs from {time[0]:.10g} to {time[-1]:.10g}",
                    describe_sampling(time),
                ],
            )
        )
        steps = np.diff(time)
        long = np.flatnonzero(steps > LONG_STEP * np.median(steps if len(steps) else 0))
        if 0 < len(long) < len(steps) / 10:
            places = f"{len(long):,} place{'s' * (len(long) > 1)}"
            text += f"; rows seem to be missing in {places}, first after {time[long[0]]:.10g}"
        return f"{text}."

    def _data_table_to_paste(self) -> str:
        """A `[data]` table for a study file, with comments that suggest keys which may be needed."""
        lines = ["[data]", *(f"{key} = {_inline_toml(value)}" for key, value in self.data.items())]
        if not Path(self.data["file"]).is_absolute():
            lines[1] += "   # from the study file's folder"
        if self._time is None and not {"time", "rate"} & self.data.keys():
            lines.append('# rate = 100   # give the rows per unit of time, or name a column with time = "…"')
        awkward = [
            one.name
            for one in self._measured
            if _looks_measured(one.values) and not re.fullmatch(r"\w+", without_unit(one.name))
        ]
        if awkward and "rename" not in self.data:
            lines.append(f"# rename = {{ {quoted(awkward[0])} = \"u\" }}   # the file's name = the model's")
        angles = [one.name for one in self._measured if (one.unit or unit_in(one.name)).casefold() in DEGREES]
        if angles and "scale" not in self.data:
            lines.append(
                f"# scale = {{ {quoted(without_unit(angles[0]))} = {np.pi / 180!r} }}   # to radians"
            )
        return "\n".join(lines)


def _looks_measured(values: Any) -> bool:
    """Whether a column varies as a measurement does, and not as a counter or a constant setting."""
    steps = np.diff(values[~np.isnan(values)])
    return len(steps) > len(values) / 10 and bool(np.ptp(steps) > 1e-6 * np.abs(steps).max())


def _column_facts(channel: Channel) -> dict[str, Any]:
    """A column's figures for the summary, or the remark on it if it holds no numbers."""
    facts: dict[str, Any] = {"rows": channel.rows, "unit": channel.unit or unit_in(channel.name)}
    if (values := channel.values) is None:
        return facts | {"remark": channel.remark}
    seen, time = values[~np.isnan(values)], values if channel.is_time else channel.time
    ends = (float(seen.min()), float(seen.max())) if len(seen) else (None, None)
    rate = None if time is None else even_rate(time)
    return facts | {"gaps": len(values) - len(seen), "min": ends[0], "max": ends[1], "rate": rate}


def _inline_toml(value: Any) -> str:
    """A value as TOML on one line."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{quoted(key)} = {_inline_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline_toml, value))}]"
    return quoted(value) if isinstance(value, str) else tomli_w.dumps({"x": value})[4:-1]
