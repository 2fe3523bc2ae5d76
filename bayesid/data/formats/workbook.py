"""Workbooks: xlsx through openpyxl, which tells formulas from empty cells, and xls and ods through calamine."""

import contextlib
import io
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Mapping
from datetime import date, datetime, time, timedelta
from functools import partial
from typing import Any
from xml.parsers import expat

from bayesid.core.errors import InputError, nearest
from bayesid.data.cells import UNCALCULATED
from bayesid.data.contents import NOTE, Contents, Remark, Request
from bayesid.data.formats.serial_days import Serial, restore_times
from bayesid.data.layout.finder import find_table
from bayesid.data.layout.header import named_header
from bayesid.data.layout.sheet import COMMENT, Sheet, column_letters, is_value
from bayesid.data.limits import check_row_count, check_unpacked_size
from bayesid.data.names import matches, quoted, shown

MAX_CELLS = 30_000_000  # with the empty ones that have to be gone through
# The record of an xls formula, up to a result that is empty. Programs that cannot calculate write that.
_EMPTY_FORMULA = re.compile(rb"\x06\x00..(....)..\x03\x00\x00\x00\x00\x00\xff\xff", re.DOTALL)
# The records of an xls file's cell formats, in either version. They come in a run, unlike a cell that begins alike.
_CELL_FORMATS = re.compile(rb"(?:\xe0\x00\x14\x00.{20}){2,}|(?:\xe0\x00\x10\x00.{16}){2,}", re.DOTALL)
# The namespaces of a strict workbook, and the usual ones, which alone openpyxl knows.
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument)/")
_TRANSITIONAL = rb"schemas.openxmlformats.org/\1/2006/"
_STRICT_DATE = re.compile(rb' t="d"([^>]*>(?:<f[^>]*/>|<f[^>]*>[^<]*</f>)?<v>)([^<]*)')
# As ISO 8601 writes it.
_DURATION = re.compile(r"P(?:(\d{1,6})D)?T(?:(\d{1,7})H)?(?:(\d{1,7})M)?(?:(\d{1,9}(?:\.\d*)?)S)?")

Rows = list[list[Any]]


def read_xlsx(request: Request) -> Contents:
    """The table in an xlsx workbook, strict or transitional."""
    import openpyxl

    _check_archive(request)
    with zipfile.ZipFile(request.path) as archive:
        facts = archive.read("xl/workbook.xml")
        transitional = _as_transitional(archive, facts) if _STRICT.search(facts) else None
    is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', facts))  # openpyxl gives this flag a default

    def sheets(values: bool) -> Any:
        file = request.open_files.enter_context(
            io.BytesIO(transitional) if transitional else request.path.open("rb")
        )
        return openpyxl.load_workbook(file, read_only=True, data_only=values)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = sheets(values=True)
        value_of = _xlsx_values(book)
        readers = {
            sheet.title: partial(
                _xlsx_rows, sheet, value_of, lambda title: sheets(False)[title], is_stale, request.name
            )
            for sheet in book.worksheets
        }
        return _chosen_table(readers, "xlsx", request)


def _as_transitional(archive: zipfile.ZipFile, facts: bytes) -> bytes:
    """A strict workbook in the usual, transitional form. Its dates become days, since openpyxl cuts them short."""
    epoch = datetime(1904, 1, 1) if re.search(rb'date1904="(1|true)"', facts) else datetime(1899, 12, 30)

    def as_days(cell: re.Match[bytes]) -> bytes:
        text = cell[2].decode().removesuffix("Z")
        with contextlib.suppress(ValueError):
            moment = datetime.fromisoformat(text if "-" in text else f"{epoch.date()}T{text.lstrip('T')}")
            if "-" not in text or moment >= datetime(1900, 3, 1):  # programs count earlier days in two ways
                return cell[1] + repr((moment - epoch) / timedelta(1)).encode()
        return (
            cell[1] + repr(_duration(text) / timedelta(1)).encode() if _DURATION.fullmatch(text) else cell[0]
        )

    with zipfile.ZipFile(packed := io.BytesIO(), "w") as transitional:
        for member in archive.namelist():
            content = _STRICT.sub(_TRANSITIONAL, archive.read(member))
            transitional.writestr(
                member, _STRICT_DATE.sub(as_days, content) if "worksheets" in member else content
            )
    return packed.getvalue()


def _duration(text: str) -> timedelta:
    days, hours, minutes, seconds = (float(part or 0) for part in _DURATION.findall(text)[0])
    return timedelta(days, seconds, hours=hours, minutes=minutes)


def _xlsx_values(book: Any) -> Callable[[Any], Any]:
    """A function that gives a cell's value, with a date as a `Serial`.

    openpyxl leaves dates as days only if it is made to forget their styles.
    """
    from openpyxl.utils.datetime import from_excel

    dates, book._date_formats = book._date_formats, set()

    def value_of(cell: Any) -> Any:
        if cell.data_type != "n" or cell.value is None or cell._style_id not in dates:
            return cell.value
        try:
            return Serial(
                cell.value, from_excel(cell.value, book.epoch, cell._style_id in book._timedelta_formats)
            )
        except (OverflowError, ValueError):
            return "#VALUE!"

    return value_of


def _xlsx_rows(
    sheet: Any, value_of: Callable[[Any], Any], with_formulas: Callable[[str], Any], is_stale: bool, name: str
) -> Rows:
    """A worksheet's rows, with UNCALCULATED for each formula that has no value.

    A program that cannot calculate stores no value for a formula, or stores 0 and asks for a recalculation.
    """
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()  # some programs record a wrong size, and rows past it would be dropped
    rows: Rows = []
    suspects, count = set(), 0
    for row in sheet.iter_rows():
        _check_extent(count := count + len(row) + 1, len(rows) + 1, len(row), f"{name} (sheet {sheet.title})")
        values = [""] * len(row)
        for place, cell in (pair for pair in enumerate(row) if pair[1] is not EMPTY_CELL) if row else ():
            values[place] = value_of(cell)
            if cell.data_type == "n" and (cell.value is None or (is_stale and cell.value == 0)):
                suspects.add((len(rows), place))
        rows.append(values)
    if suspects:
        (source := with_formulas(sheet.title)).reset_dimensions()
        formulas = {
            (number, place)
            for number, row in enumerate(source.iter_rows())
            for place, cell in enumerate(row)
            if cell.data_type == "f"
        }
        calculated = {place for _, place in formulas - suspects}
        for number, place in formulas & suspects:
            if place not in calculated or rows[number][place : place + 1] != [0]:
                _mark(rows, number, place, UNCALCULATED)
    return rows


def read_ods(request: Request) -> Contents:
    """The table in an OpenDocument spreadsheet."""
    _check_archive(request)
    with zipfile.ZipFile(request.path) as archive, archive.open("content.xml") as content:
        marks = _OdsScan(content, request.name).marks
    return _by_calamine(request, "ods", lambda title: marks.get(title, {}), _with_durations)


def _with_durations(rows: Rows, title: str) -> Rows:
    """The rows with long durations converted.

    Calamine leaves a time of 24 hours or more as the text that is stored.
    """
    return [
        [
            _duration(cell)
            if isinstance(cell, str) and "H" in cell[:-1] and _DURATION.fullmatch(cell)
            else cell
            for cell in row
        ]
        for row in rows
    ]


def read_xls(request: Request) -> Contents:
    """The table in an xls workbook, Excel's older binary format."""
    from python_calamine import CalamineError, PasswordError, load_workbook

    content = request.path.read_bytes()
    places = (struct.unpack("<HH", found) for found in _EMPTY_FORMULA.findall(content))
    marks = dict.fromkeys(places, UNCALCULATED)

    def with_days(rows: Rows, title: str) -> Rows:
        """The rows with each date as a `Serial`.

        Calamine gives the days that are stored only for a copy in which no cell has a format.
        """
        if not any(isinstance(cell, date | time | timedelta) for row in rows for cell in row):
            return rows
        plain = load_workbook(io.BytesIO(_CELL_FORMATS.sub(_without_number_formats, content)))
        for row, stored in zip(
            rows, plain.get_sheet_by_name(title).to_python(skip_empty_area=False), strict=True
        ):
            for place, (cell, days) in enumerate(zip(row, stored, strict=True)):
                if isinstance(cell, date | time | timedelta) and isinstance(days, int | float):
                    row[place] = Serial(days, cell)
        return rows

    try:
        return _by_calamine(request, "xls", lambda title: marks, with_days)
    except PasswordError:
        raise InputError(f"{request.name} is protected by a password; save it without one") from None
    except CalamineError as error:
        raise InputError(
            f"{request.name} is an Office file, but no xls workbook that can be read ({error}); "
            "save it as xlsx, without a password"
        ) from None


def _without_number_formats(formats: re.Match[bytes]) -> bytes:
    """A run of an xls file's cell formats, with each one's number format set to General."""
    records = bytearray(formats[0])
    for start in range(0, len(records), 4 + records[2]):  # after its type, its length and its font
        records[start + 6 : start + 8] = b"\0\0"
    return bytes(records)


def _by_calamine(
    request: Request,
    kind: str,
    marks: Callable[[str], Mapping[tuple[int, int], str]],
    with_times: Callable[[Rows, str], Rows],
) -> Contents:
    """The table in a workbook that calamine reads. `with_times` mends a sheet's dates and times.

    `marks` gives a sheet's cells that calamine takes to be empty, though they are not.
    """
    from python_calamine import SheetTypeEnum, load_workbook

    book = load_workbook(request.open_files.enter_context(request.path.open("rb")))

    def rows_of(title: str) -> Rows:
        rows = with_times(book.get_sheet_by_name(title).to_python(skip_empty_area=False), title)
        for (number, place), text in marks(title).items():
            if place < 256 and not any(
                cell != "" for row in rows[number : number + 1] for cell in row[place : place + 1]
            ):
                _mark(rows, number, place, text)
        return rows

    titles = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    return _chosen_table({title: partial(rows_of, title) for title in titles}, kind, request)


class _OdsScan:
    """A pass over an ods file's XML that checks its size, and notes in `marks` the formulas without values.

    Calamine lays out the whole rectangle that holds any value, and ends the process if that is too large.
    """

    def __init__(self, content: Any, name: str) -> None:
        self.marks: dict[str, dict[tuple[int, int], str]] = {}
        self._name, self._title = name, ""
        self._earlier = self._cells = self._widest = self._row = self._next_row = self._column = 0
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._enter
        parser.ParseFile(content)

    def _enter(self, tag: str, facts: dict[str, str]) -> None:
        """Follow the sheet, the row and the column as each XML element begins."""
        if tag == "table:table":
            self._title, self._earlier = facts.get("table:name", ""), self._cells
            self._widest = self._next_row = 0
        elif tag == "table:table-row":
            self._row, self._column = self._next_row, 0
            self._next_row += int(facts.get("table:number-rows-repeated", 1))
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            place, kind = self._column, facts.get("office:value-type")
            self._column += int(facts.get("table:number-columns-repeated", 1))
            if kind or "table:formula" in facts:
                self._widest = max(self._widest, self._column)
                self._cells = self._earlier + self._next_row * self._widest
                _check_extent(
                    self._cells, self._next_row, self._widest, f"{self._name} (sheet {self._title})"
                )
            if not kind and "table:formula" in facts and "calcext:value-type" not in facts:
                self.marks.setdefault(self._title, {})[self._row, place] = UNCALCULATED


def _check_archive(request: Request) -> None:
    """Refuse a workbook whose members would unpack to too many bytes."""
    with zipfile.ZipFile(request.path) as archive:
        check_unpacked_size(sum(member.file_size for member in archive.infolist()), request.name)


def _check_extent(cells: int, rows: int, columns: int, name: str) -> None:
    """Refuse a worksheet that reaches over too many rows or cells."""
    check_row_count(rows - 1, name)
    if cells > MAX_CELLS:
        raise InputError(
            f"{name} reaches to row {rows:,} and column {column_letters(columns)}, "
            f"beyond the limit of {MAX_CELLS:,} cells; delete any stray cells and formats, or save the table as CSV"
        )


def _as_cell(cell: Any) -> Any:
    """A library's value as a sheet's cell: a number, or else text."""
    if type(cell) in (int, float, str):
        return cell
    if isinstance(cell, timedelta) and cell.days > 0:
        return f"{24 * cell.days + cell.seconds // 3600}:{str(cell).partition(':')[2]}"
    return "" if cell is None else str(cell)


def _mark(rows: Rows, number: int, place: int, text: str) -> None:
    """Put text in one cell, and extend the rows to reach it."""
    rows.extend([] for _ in range(number + 1 - len(rows)))
    rows[number] = [*rows[number], *[""] * (place + 1 - len(rows[number]))]
    rows[number][place] = text


def _chosen_table(readers: Mapping[str, Callable[[], Rows]], kind: str, request: Request) -> Contents:
    """The table in the sheet that `data.sheet` names, or else in the only one with the wanted columns.

    Where no columns are wanted, the first sheet with values is taken.
    """
    title, wanted = request.settings.sheet, request.wanted
    if title and title not in readers:
        raise InputError(f"{request.name} has no sheet '{title}'; {nearest(title, readers)}")
    sheets = {
        one: _sheet(readers[one](), f"{request.name} (sheet {one})", kind)
        for one in ([title] if title else readers)
    }
    fitting = [
        one for one, sheet in sheets.items() if (_names_all(sheet, request) if wanted else _has_values(sheet))
    ]
    choices = (
        fitting or [one for one, sheet in sheets.items() if any(map(any, sheet.rows))] or list(sheets)[:1]
    )
    if not choices:
        raise InputError(f"{request.name} has no worksheet; check that it is the right file")
    if len(choices) > 1 and wanted:
        raise InputError(
            f"{request.name}: the sheets {', '.join(map(shown, choices))} {'all have' if fitting else 'do not have'} "
            f"the columns {', '.join(wanted)}; set data.sheet"
        )
    contents = find_table(sheets[choices[0]], request)
    if len(readers) > 1 and not wanted:
        contents.keys["sheet"] = choices[0]
        contents.remarks.append(Remark(NOTE, f"its sheets are {', '.join(map(quoted, readers))}"))
    return contents


def _sheet(rows: Rows, name: str, kind: str) -> Sheet:
    """A worksheet's rows as a `Sheet`, with its dates as text and its comments noted."""
    restore_times(rows)
    for row in rows:
        row[:] = map(_as_cell, row)
    comments = {index for index, row in enumerate(rows) if row and COMMENT.match(str(row[0]))}
    return Sheet(name, kind, rows, comments)


def _names_all(sheet: Sheet, request: Request) -> bool:
    """Whether a sheet has a header with all the wanted columns."""
    header = named_header(sheet, request.wanted)
    return header is not None and all(matches(request.wanted, sheet.texts(header)))


def _has_values(sheet: Sheet) -> bool:
    """Whether a sheet has more than two rows with values near its top."""
    return sum(any(is_value(str(cell)) for cell in row) for row in sheet.rows[:1000]) > 2
