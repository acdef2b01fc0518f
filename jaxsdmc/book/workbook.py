"""Excel workbooks. openpyxl is slow to import, so this module is loaded only for them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime
from typing import Any

from openpyxl.reader.excel import ExcelReader
from openpyxl.utils import range_boundaries

from jaxsdmc.book.cells import Cell, Percentage, Record, Sheet, number_rows, trim
from jaxsdmc.book.header import find_header
from jaxsdmc.book.limits import MAX_COLUMNS, MAX_UNPACKED_BYTES
from jaxsdmc.book.problems import BookError, quoted

_MERGED_RANGE = re.compile(rb'<(?:\w+:)?mergeCell\s+ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format, where a % does not scale


def read_workbook(data: bytes, sheet: str | None = None) -> Sheet:
    """The cells of the named sheet, or else of the one visible sheet that holds a book."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise BookError(
                    f"the workbook unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MB"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            return _choose_sheet(data, sheet)
    except BookError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged archive provokes
        raise BookError(f"this is not a readable xlsx workbook ({error})") from error


def _choose_sheet(data: bytes, wanted: str | None) -> Sheet:
    reader = _open(data, formulas=False)
    sheets = reader.wb.worksheets
    if wanted is None:
        names = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
    else:
        names = [sheet.title for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
        if not names:
            titles = ", ".join(quoted(sheet.title) for sheet in sheets)
            raise BookError(f"there is no sheet {quoted(wanted)}, only {titles}")
    contents = {name: _read_sheet(data, reader, name) for name in names}
    books = [name for name in names if find_header(contents[name]) is not None]
    if len(books) > 1:
        raise BookError(
            f"the sheets {', '.join(map(quoted, books))} all look like books; "
            "choose one with --sheet"
        )
    return Sheet(contents[(books or names)[0]])


def _open(data: bytes, *, formulas: bool) -> ExcelReader:
    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=not formulas, keep_links=False)
    reader.read()
    return reader


def _read_sheet(data: bytes, reader: ExcelReader, name: str) -> list[Record]:
    """Values, with care for the two kinds of cell that would pass for empty, and so for a default:
    the rest of a merged range, and a formula whose result was never saved."""
    path = next(link.target for sheet, link in reader.parser.find_sheets() if sheet.name == name)
    xml = reader.archive.read(path)
    rows: Iterator[list[Cell]]
    if _FORMULA.search(xml):
        both = zip(_rows(reader, name), _rows(_open(data, formulas=True), name), strict=True)
        rows = (list(map(_result, values, sources)) for values, sources in both)
    else:
        rows = (list(map(_value, row)) for row in _rows(reader, name))
    records = number_rows(rows)
    _fill_merged(dict(records), [ref.decode() for ref in _MERGED_RANGE.findall(xml)])
    return records


def _rows(reader: ExcelReader, name: str) -> Iterator[tuple[Any, ...]]:
    sheet = reader.wb[name]
    sheet.reset_dimensions()  # some programs declare too small a range
    return sheet.iter_rows()


def _result(cell: Any, source: Any) -> Cell:
    if source.data_type == "f" and cell.value is None and cell.data_type != "str":
        return f"{source.value} (never calculated)"
    return _value(cell)


def _value(cell: Any) -> Cell:
    match cell.value:
        case None:
            return ""
        case bool(value):
            return str(value).upper()
        case int(value) | float(value):
            is_percentage = "%" in _LITERAL.sub("", cell.number_format)
            return Percentage(value) if is_percentage else float(value)
        case datetime() as moment:
            return moment.date()
        case date() as day:
            return day
        case value:
            return trim(str(value))


def _fill_merged(rows: dict[int, list[Cell]], ranges: list[str]) -> None:
    """A cell that is merged down a column holds for every row that it covers."""
    last_row = max(rows, default=0)
    for column, top, _, bottom in map(range_boundaries, ranges):
        if column > min(len(rows.get(top, ())), MAX_COLUMNS):
            continue
        for number in range(top + 1, min(bottom, last_row) + 1):
            if cells := rows.get(number):
                cells.extend([""] * (column - len(cells)))
                cells[column - 1] = rows[top][column - 1]
