"""CSV and TSV files, in any encoding and with any of the usual delimiters."""

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import islice

from jaxsdmc.book.cells import Cell, Sheet, number_rows, trim
from jaxsdmc.book.header import likeness
from jaxsdmc.book.limits import MAX_FILE_BYTES, MAX_TITLE_ROWS
from jaxsdmc.book.problems import BookError

_DELIMITERS = ",;\t|"
_SAMPLE = 2**16  # characters in which to look for the header
_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
# Byte by byte, since a file that two programs have edited can be partly UTF-8.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="replace") for byte in range(128, 256)
}


def read_delimited(data: bytes, encoding: str | None = None) -> Sheet:
    """Split a text file into cells, by the delimiter under which it has the best header."""
    text, notes = _decode(data, encoding)
    if "\0" in text:
        raise BookError("this is not a text file; save the book as CSV or xlsx")
    text = text.removesuffix("\x1a")  # DOS's end-of-file mark
    usual_limit = csv.field_size_limit(MAX_FILE_BYTES)  # a correlation matrix is one long cell
    try:
        delimiter = max(_DELIMITERS, key=lambda delimiter: _best_header(text[:_SAMPLE], delimiter))
        return Sheet(number_rows(_split(text, delimiter)), delimiter, notes)
    finally:
        csv.field_size_limit(usual_limit)


def _decode(data: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    marked = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(data[:_SAMPLE])
    try:
        return data.decode(encoding or "utf-8"), ()
    except LookupError:
        raise BookError(f"{encoding!r} is not a known encoding") from None
    except UnicodeError as error:
        if encoding:
            raise BookError(f"the file is not valid {encoding}: {error}") from None
    # Code pages agree on ASCII, so a wrong guess can garble an id but cannot change a number.
    note = "read what is not UTF-8 as Windows-1252; if ids look wrong, give --encoding"
    return data.decode("utf-8", errors="surrogateescape").translate(_WINDOWS_1252), (note,)


def _unmarked_utf16(data: bytes) -> str | None:
    """A book is mostly ASCII, which in UTF-16 has a zero in every other byte."""
    for name, high_bytes in ("utf-16-le", data[1::2]), ("utf-16-be", data[::2]):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return name
    return None


def _best_header(text: str, delimiter: str) -> int:
    rows = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    return max(map(likeness, islice(filter(any, rows), MAX_TITLE_ROWS + 1)), default=0)


def _split(text: str, delimiter: str) -> Iterator[list[Cell]]:
    lines: list[str] = []  # those of the row being read

    def remember() -> Iterator[str]:
        for line in io.StringIO(text, newline=None):
            lines.append(line)
            yield line

    rows = csv.reader(remember(), delimiter=delimiter, skipinitialspace=True)
    for number, cells in enumerate(rows, start=1):
        # A stray quote is harmless within a line, but across lines it would swallow trades.
        if len(lines) > 1 and not _well_quoted(lines, delimiter):
            raise BookError(f"row {number} opens a quotation mark and does not close it")
        lines.clear()
        yield [trim(cell) for cell in cells]


def _well_quoted(lines: list[str], delimiter: str) -> bool:
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True
