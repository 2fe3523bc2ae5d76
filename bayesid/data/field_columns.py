"""Which cells of an observed field a study's data have as columns, such as y1, y11 and y21 of y[i]."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bayesid.core.errors import InputError
from bayesid.core.messages import log
from bayesid.core.settings import DataSettings
from bayesid.data.names import Headers, in_the_file, shown, without_unit
from bayesid.data.reading import contents_of
from bayesid.data.record import Record
from bayesid.data.selection import named_columns
from bayesid.model.indices import Field


def measured_cells(
    tables: Sequence[DataSettings], given: Sequence[Any] | None, folder: Path, fields: Sequence[Field]
) -> set[str]:
    """The names of the fields' cells that some record has. Without any data, as for a simulation, they are all."""
    wanted, found = [name for field in fields for name in field.names], set[str]()
    sources = given or [None] * len(tables)
    pairs = list(zip(list(tables) * len(sources) if len(tables) == 1 else tables, sources, strict=False))
    for settings, data in pairs if wanted else ():
        if data is None and not (
            settings.file and (data := folder / Path(settings.file).expanduser()).exists()
        ):
            return {*wanted}
        found |= {*data.columns} if isinstance(data, Record) else _in_one(data, settings, fields)
    for field in fields:
        if found.isdisjoint(field.names):
            raise InputError(
                f'model.observe."{field}": the data have none of its columns, {field.names[0]} to {field.names[-1]}; '
                "name them so, in the file or by data.rename or data.columns"
            )
    return found


def _in_one(data: Any, settings: DataSettings, fields: Sequence[Field]) -> set[str]:
    """The cells that one file or table has. A column goes to the cell that has its very name, before any other."""
    wanted = [name for field in fields for name in field.names]
    data = Path(data) if isinstance(data, str | os.PathLike) else data
    named = [*filter(None, [settings.time]), *settings.columns] if settings.columns else []
    with contents_of(data, [*filter(None, [settings.time])], settings) as contents:
        columns = named_columns(contents, named, settings, bool(settings.time))[0]
        file, names = contents.name, [column.names for column in columns]
    headers, sources = Headers(names), dict(zip(wanted, in_the_file(wanted, settings), strict=True))
    places = {
        name: found[0]
        for name, source in sources.items()
        if (source != name or name not in settings.rename) and (found := headers.candidates(source))
    }
    exact = {place for name, place in places.items() if sources[name] == without_unit(names[place][0])}
    places = {
        name: place
        for name, place in places.items()
        if place not in exact or sources[name] == without_unit(names[place][0])
    }
    for place, count in Counter(places.values()).items():
        if count > 1:
            options = " or ".join(name for name in places if places[name] == place)
            raise InputError(f"the column '{shown(names[place][0])}' of {file} could be {options}; rename it")
    taken = {*places.values()}
    _report_strays([own[0] for place, own in enumerate(names) if place not in taken], fields, file)
    return {*places}


def _report_strays(unused: Sequence[str], fields: Sequence[Field], file: str) -> None:
    """Refuse columns that are numbered from zero, and warn of any others that look like a field's but are not read."""
    for field in fields:
        pattern = re.compile(rf"{re.escape(field.name)}[\s_]*([0-9]+(?:_[0-9]+)*)", re.IGNORECASE)
        strays = {name: found[1] for name in unused if (found := pattern.fullmatch(without_unit(name)))}
        for name, numbers in strays.items():
            if any(number.startswith("0") for number in numbers.split("_")):
                raise InputError(
                    f"{file} has a column '{shown(name)}', but the cells of {field} count from 1, with no zero in "
                    f"front, as in {field.names[0]}; name the columns so, in the file or by data.columns"
                )
        if strays:
            log.warning(
                "%s has %d columns such as '%s' that are no cells of %s, and are not read; check model.indices",
                *(file, len(strays), shown(next(iter(strays))), field),
            )
