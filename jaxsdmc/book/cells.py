"""What a file holds before any of it is interpreted."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

from jaxsdmc.book.limits import MAX_COLUMNS, MAX_ROWS
from jaxsdmc.book.problems import BookError, quoted

Cell = str | float | date
Record = tuple[int, list[Cell]]  # a row's number, and its cells

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\xad]")
_FORCED_TEXT = re.compile(r'="([^"]*)"')  # how exports keep a spreadsheet from retyping a cell


class Percentage(float):
    """A spreadsheet's number that is shown as a percentage, so that its scale is not in doubt."""


class Uncalculated(str):
    """A spreadsheet's formula, in place of the result that it lacks."""

    @property
    def complaint(self) -> str:
        return (
            f"the formula {quoted(self)} was never calculated; open the file in a spreadsheet, "
            "recalculate it and save it"
        )


@dataclass(frozen=True)
class Sheet:
    """The rows of a file that are not blank, with the empty string in every empty cell."""

    records: list[Record]
    delimiter: str | None = None
    notes: tuple[str, ...] = ()


def trim(text: str) -> str:
    """Text without the padding and the invisible marks that pasting leaves behind."""
    text = (text if text.isascii() else _INVISIBLE.sub("", text)).strip()
    forced = _FORCED_TEXT.fullmatch(text)
    return forced[1].strip() if forced else text


def squash(text: str) -> str:
    """A word without case, spaces or punctuation: `Best-Of` and `best_of` are both `bestof`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))


def items(cell: Cell) -> list[Cell]:
    """The entries of a list written `a|b|c`. Any other cell is a list of one."""
    if not isinstance(cell, str):
        return [cell]
    return [item.strip() for item in cell.removesuffix("|").split("|")]


def filled_cells(records: Iterable[Record], index: int) -> dict[int, Cell]:
    """A column's cells by the number of their row, without the blank ones."""
    return {n: cells[index] for n, cells in records if index < len(cells) and cells[index] != ""}


def number_rows(rows: Iterable[list[Cell]]) -> list[Record]:
    """Number the rows from 1 and drop the blank ones, stopping as soon as a limit is passed."""
    records = []
    for number, cells in enumerate(rows, start=1):
        if cells.count("") == len(cells):
            continue
        if any(cell != "" for cell in cells[MAX_COLUMNS:]):
            raise BookError(f"row {number} is past the limit of {MAX_COLUMNS:,} columns")
        records.append((number, cells[:MAX_COLUMNS]))
        if len(records) > MAX_ROWS:
            raise BookError(f"the book is past the limit of {MAX_ROWS:,} rows; split it")
    return records
