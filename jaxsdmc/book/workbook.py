"""Excel workbooks. openpyxl is slow to import, so this module is loaded only for them."""

import io
import warnings
import zipfile
from datetime import date, datetime
from typing import Any

from openpyxl.reader.excel import ExcelReader

from jaxsdmc.book.cells import Cell, Record, Sheet, number_rows, trim
from jaxsdmc.book.formulas import awaits_calculation, mark_uncalculated
from jaxsdmc.book.header import find_header
from jaxsdmc.book.limits import MAX_UNPACKED_BYTES
from jaxsdmc.book.merges import fill_merged
from jaxsdmc.book.number_formats import as_shown
from jaxsdmc.book.problems import BookError, quoted

_OTHER_FORMATS = {  # each with a member of its archive, and what that member holds
    "a Strict Open XML workbook": ("xl/workbook.xml", b"//purl.oclc.org/ooxml/spreadsheetml/"),
    "a binary workbook (xlsb)": ("_rels/.rels", b"workbook.bin"),
    "an OpenDocument file (ods)": ("mimetype", b"opendocument"),
}


def read_workbook(data: bytes, sheet: str | None = None) -> Sheet:
    """The cells of the named sheet, or else of the one visible sheet that holds a book."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_archive(archive)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of styles and extensions, which hold no values
            return _choose_sheet(data, sheet)
    except BookError:
        raise
    except Exception as error:  # openpyxl passes on whatever a damaged archive provokes
        raise BookError(f"this is not a readable xlsx workbook ({error})") from error


def _check_archive(archive: zipfile.ZipFile) -> None:
    if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
        raise BookError(f"the workbook unpacks past the limit of {MAX_UNPACKED_BYTES >> 20} MB")
    for name, (member, mark) in _OTHER_FORMATS.items():
        if member in archive.namelist() and mark in archive.read(member):
            raise BookError(f"this is {name}; save it as a plain Excel workbook (xlsx) or as CSV")


def _choose_sheet(data: bytes, wanted: str | None) -> Sheet:
    reader = ExcelReader(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    reader.read()
    sheets = reader.wb.worksheets
    if wanted is None:
        names = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
        if not names:
            raise BookError("the workbook has no visible sheet of cells; name one with --sheet")
    else:
        names = [sheet.title for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
        if not names:
            titles = ", ".join(quoted(sheet.title) for sheet in sheets)
            raise BookError(f"there is no sheet {quoted(wanted)}, only {titles}")
    contents = {name: _read_sheet(reader, name) for name in names}
    books = [name for name in names if find_header(contents[name]) is not None]
    if len(books) > 1:
        raise BookError(
            f"the sheets {', '.join(map(quoted, books))} all look like books; "
            "choose one with --sheet"
        )
    return Sheet(contents[(books or names)[0]])


def _read_sheet(reader: ExcelReader, name: str) -> list[Record]:
    """openpyxl streams the values. What they leave out is read from the sheet's XML."""
    path = next(link.target for sheet, link in reader.parser.find_sheets() if sheet.name == name)
    xml, sheet = reader.archive.read(path), reader.wb[name]
    sheet.reset_dimensions()  # some programs declare too small a range
    rows = (list(map(_value, row)) for row in sheet.iter_rows())
    awaited = awaits_calculation(reader.archive.read(reader.parser.workbook_part_name))
    records = number_rows(mark_uncalculated(rows, xml, awaited=awaited))
    fill_merged(records, xml)
    return records


def _value(cell: Any) -> Cell:
    match cell.value:
        case None:
            return ""
        case bool(value):
            return str(value).upper()
        case int(value) | float(value):
            return as_shown(float(value), cell.number_format)
        case datetime() as moment:
            return moment.date()
        case date() as day:
            return day
        case value:
            return trim(str(value))
