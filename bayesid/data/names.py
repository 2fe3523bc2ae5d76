"""Matching a study's column names to a file's, in spite of spaces, units and case, and showing names in messages."""

import functools
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence

from bayesid.core.errors import InputError, nearest
from bayesid.core.settings import FileSettings

LONGEST_SHOWN = 60  # characters


class MissingColumn(InputError):
    """A file lacks a wanted column. `column` names it, so that a caller can try again without it."""

    def __init__(self, message: str, column: str = "") -> None:
        super().__init__(message)
        self.column = column


def shown(text: str) -> str:
    """A file's own text, fit for one line of a terminal."""
    text = "".join(letter if letter.isprintable() else " " for letter in text.strip()[: LONGEST_SHOWN + 1])
    return text if len(text) <= LONGEST_SHOWN else f"{text[:LONGEST_SHOWN]}…"


def quoted(text: str) -> str:
    """Text as a quoted string of a study file."""
    return json.dumps(text, ensure_ascii=not text.isprintable())


@functools.lru_cache(1024)
def _plain(name: str) -> str:
    """A name in normal Unicode form, without spaces, underscores, quotes or invisible marks."""
    return re.sub(r"[\s_\"'\u200b\ufeff]+", "", unicodedata.normalize("NFKC", name))


def without_unit(name: str) -> str:
    """A header without the unit in brackets at its end: "u" for "u (m/s)"."""
    return re.sub(r"(?<=.)(\([^()]*\)|\[[^\[\]]*\])$", "", name.strip()).strip()


def unit_in(name: str) -> str:
    """The unit in brackets at the end of a header: "m/s" for "u (m/s)". Empty if there is none."""
    return name.strip()[len(without_unit(name)) :].strip()[1:-1].strip()


def _bare(name: str) -> str:
    return without_unit(_plain(name))


class Headers:
    """A file's columns, in which a study's names are looked up. Each has its full name, and then any others."""

    def __init__(self, names: Sequence[Sequence[str]]) -> None:
        self.names = names
        self._tables: dict[tuple[Callable[[str], str], ...], dict[str, list[int]]] = {}

    def candidates(self, wanted: str) -> list[int]:
        """The places of the columns that are `wanted`, or else of those that differ only in spaces, a unit or case.

        Only a full name with a path goes before the other names.
        """
        if "/" in wanted and (found := [place for place, own in enumerate(self.names) if own[0] == wanted]):
            return found
        for form in (str, _plain, _bare):
            for case in (str, str.casefold):
                if found := self._table(form, case).get(
                    case((_plain if form is _bare else form)(wanted)), []
                ):
                    return sorted({*found})
        return []

    def _table(self, form: Callable[[str], str], case: Callable[[str], str]) -> dict[str, list[int]]:
        if (form, case) not in self._tables:
            table = self._tables[form, case] = {}
            for place, own in enumerate(self.names):
                for name in filter(None, own):
                    table.setdefault(case(form(name)), []).append(place)
        return self._tables[form, case]


def matches(wanted: Sequence[str], headers: Sequence[str]) -> list[list[int]]:
    """For each wanted name, the places of the headers that it could mean."""
    return [*map(Headers([[header] for header in headers]).candidates, wanted)]


def candidates(wanted: str, names: Sequence[Sequence[str]]) -> list[int]:
    """The places of the columns that `wanted` could mean."""
    return Headers(names).candidates(wanted)


def locate(wanted: Sequence[str], names: Sequence[Sequence[str]], file: str) -> dict[str, int]:
    """The place of each wanted column. One that is missing or ambiguous is refused."""
    places: dict[str, int] = {}
    headers, taken = Headers(names), set[int]()
    for column in wanted:
        found = headers.candidates(column)
        if len(found) > 1:
            full = list(dict.fromkeys(shown(names[place][0]) for place in found))
            remedy = (
                f"choose one of {', '.join(full[:12])}, as in data.rename = {{ {quoted(full[-1])} = {quoted(column)} }}"
                if len(full) > 1
                else "give each column a name of its own with data.columns"
            )
            raise InputError(f"{file} has {len(found)} columns that could be '{column}'; {remedy}")
        if not found or found[0] in taken:
            hint = nearest(column, [shown(own[0]) for own in names[:500] if own[0]])
            raise MissingColumn(
                f"{file} has no column '{column}'; {hint} (data.rename gives a column the study's name)",
                column,
            )
        places[column] = found[0]
        taken.add(found[0])
    return places


def in_the_file(columns: Sequence[str], settings: FileSettings) -> list[str]:
    """The file's names for the study's, by the reverse of `data.rename`."""
    sources = {new: old for old, new in settings.rename.items()}
    if len(sources) < len(settings.rename):
        raise InputError("data.rename gives two columns the same name; keep one of them")
    names = [sources.get(column, column) for column in columns]
    for name, count in Counter(names).items():
        if count > 1:
            raise InputError(
                f"data.rename turns '{name}' into '{settings.rename[name]}', and the study reads both; "
                f"rename another column to '{name}', or use one name"
            )
    return names


def name_columns(
    count: int, wanted: Sequence[str], settings: FileSettings, file: str, timed: bool
) -> list[str]:
    """Names for columns that have none. They are guessed only where no other reading makes sense."""
    if settings.columns:
        if len(settings.columns) != count:
            raise InputError(
                f"data.columns has {len(settings.columns)} names, but {file} has {count} columns; "
                "name each one, used or not"
            )
        return settings.columns
    if count == len(wanted) == 1 + timed:
        return list(wanted)
    example = ", ".join([*map(quoted, wanted), *["…"] * (count > len(wanted))])
    raise InputError(
        f"{file} does not name its {count} columns; list them all in order, as data.columns = [{example}]"
    )
