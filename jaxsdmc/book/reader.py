"""From a file to rows of typed values, with every fault found on the way."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import cache
from pathlib import Path

from jaxsdmc.book.cells import Cell, Record, Sheet, items, squash
from jaxsdmc.book.dates import date_orders
from jaxsdmc.book.delimited import read_delimited
from jaxsdmc.book.fields import TEXT_COLUMNS, TIME_COLUMNS, Conventions, Row
from jaxsdmc.book.header import Column, find_header, read_header
from jaxsdmc.book.limits import MAX_FILE_BYTES
from jaxsdmc.book.numbers import decimal_marks
from jaxsdmc.book.positions import fold_positions
from jaxsdmc.book.problems import BookError, Defect, name_rows, quoted
from jaxsdmc.book.unread import check_unread

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Book:
    """The rows that were read, the faults of the others, and notes on what was passed over."""

    rows: list[Row]
    problems: list[Defect]
    notes: list[str]


def read_book(
    path: Path,
    *,
    parameters: Collection[str] = (),
    as_of: date | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    ignore: Collection[str] = (),
    by_underlying: bool = False,
) -> Book:
    """Read a CSV, TSV or xlsx book, or raise `BookError` if no row of it can be used.

    `parameters` names numeric columns to read besides the usual ones, and `ignore` headings to
    leave out. With `by_underlying`, any book's underlyings are read, and not only those of notes.
    """
    source = _load(path, encoding, sheet)
    position = find_header(source.records)
    if position is None:
        raise BookError(
            "found no header: a row with column names such as id, product, strike and maturity"
            if source.records
            else "the file is empty"
        )
    header, *body = source.records[position:]
    columns, notes = read_header(header, parameters, ignore, body, by_underlying)

    product = next(column for column in columns if column.name == "product")
    asides = [number for number, cells in body if _is_aside(cells, header[1], product)]
    if asides:
        notes.append(f"skipped {name_rows(asides)}: a comment, a total or a repeated header")
    body = _without(body, asides)
    if not body:
        raise BookError("the book has a header but no trades")

    problems = _misaligned(header, body, columns) if source.delimiter else []
    body = _without(body, [problem.row for problem in problems])
    conventions = Conventions(
        _decimal_mark(body, columns, source.delimiter),
        date_order or _only(date_orders(_entries(body, columns, TIME_COLUMNS))),
        as_of,
    )
    rows, faults = _read_rows(body, columns, conventions)
    check_unread(header, body, rows, columns, ignore)
    rows, contradictions, folding = fold_positions(rows, columns)
    if repeats := [id for id, count in Counter(row.id for row in rows).items() if count > 1]:
        notes.append(f"some ids are used more than once, such as {quoted(repeats[0])}")
    return Book(rows, problems + faults + contradictions, [*source.notes, *notes, *folding])


def _load(path: Path, encoding: str | None, sheet: str | None) -> Sheet:
    """The content decides the format, since exports often have the wrong extension."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise BookError(f"cannot read the file: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise BookError(f"the file is past the limit of {MAX_FILE_BYTES >> 20} MB; split it")
    if data.startswith(_OLD_EXCEL):
        raise BookError("this is an xls workbook, or has a password; save it as plain xlsx or CSV")
    if data.startswith(_ZIP):
        from jaxsdmc.book.workbook import read_workbook

        return read_workbook(data, sheet)
    return read_delimited(data, encoding)


def _is_aside(cells: list[Cell], header: list[Cell], product: Column) -> bool:
    """Whether a row is plainly no trade. One that may be a damaged trade is left to fail."""
    filled = [str(cell) for cell in cells if cell != ""]
    named = _cell(cells, product)
    if named == product.heading and filled == [str(cell) for cell in header if cell != ""]:
        return True
    if named in ("", filled[0]) and squash(filled[0]) in {"total", "totals", "grandtotal", "sum"}:
        return True
    is_prose = " " in filled[0] and len(re.findall(r"[,;\t]", filled[0])) < 3
    return len(filled) == 1 and (filled[0].startswith("#") or is_prose)


def _misaligned(header: Record, body: list[Record], columns: list[Column]) -> list[Defect]:
    """Rows of a text file in which a stray or a lost delimiter may have moved the values."""
    width = len(header[1])
    usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    complete = [cells for _, cells in body if len(cells) >= width]
    # Empty cells are often left off a row's end, but not in a column that other rows all fill.
    filled = [c.index for c in columns if complete and all(row[c.index] != "" for row in complete)]
    least = max(filled, default=-1) + 1
    problems = []
    for number, cells in body:
        count = f"the header has {width} cells, but this row has {len(cells)}"
        if len(cells) > max(width, usual) or any(cells[width:]):
            hint = "a value that holds the delimiter, such as 1,000, needs quotation marks"
            problems.append(Defect(number, None, f"{count}; {hint}"))
        elif len(cells) < least:
            problems.append(Defect(number, None, count))
    return problems


def _decimal_mark(body: list[Record], columns: list[Column], delimiter: str | None) -> str | None:
    numeric = {column.name for column in columns} - TEXT_COLUMNS
    marks = decimal_marks(_entries(body, columns, numeric))
    if not marks and delimiter == ",":
        # An unquoted 1.125 between commas is a decimal, but a quoted "1,000" is still in doubt.
        has_commas = any("," in str(entry) for entry in _entries(body, columns, numeric))
        return None if has_commas else "."
    return _only(marks)


def _read_rows(
    body: list[Record], columns: list[Column], conventions: Conventions
) -> tuple[list[Row], list[Defect]]:
    label = next((column for column in columns if column.name == "id"), None)
    model = next((column for column in columns if column.name == "model"), None)

    @cache
    def fields(word: str) -> list[tuple[Column, Conventions]]:
        own = replace(conventions, model=str(conventions.read("model", word)))
        return [(c, replace(own, percent=c.percent)) for c in columns if c is not label]

    rows, problems = [], []
    for number, cells in body:
        values, faults = {}, []
        for column, convention in fields(str(_cell(cells, model)) if model else ""):
            try:
                if (value := convention.read(column.name, _cell(cells, column))) is not None:
                    values[column.name] = value
            except ValueError as error:
                faults.append(Defect(number, column.name, str(error)))
        problems += faults
        if not faults:
            id = _cell(cells, label) if label else ""
            text = f"{id:.15g}" if isinstance(id, float) else str(id)
            rows.append(Row(number, text or f"row {number}", values))
    return rows, problems


def _entries(body: list[Record], columns: list[Column], names: Collection[str]) -> set[Cell]:
    cells = {_cell(cells, c) for c in columns if c.name in names for _, cells in body}
    return {entry for cell in cells for entry in items(cell)}


def _cell(cells: Sequence[Cell], column: Column) -> Cell:
    return cells[column.index] if column.index < len(cells) else ""


def _without(body: list[Record], numbers: list[int]) -> list[Record]:
    dropped = set(numbers)
    return [record for record in body if record[0] not in dropped]


def _only(found: set[str]) -> str | None:
    """The convention that the file shows, if it shows exactly one."""
    return next(iter(found)) if len(found) == 1 else None
