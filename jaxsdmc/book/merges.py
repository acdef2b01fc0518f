"""Merged cells. A file holds the value only in the first, and the rest would pass for empty."""

import re
from collections.abc import Sequence

from openpyxl.utils import range_boundaries

from jaxsdmc.book.cells import Cell, Record, Uncalculated, filled_cells
from jaxsdmc.book.header import find_header
from jaxsdmc.book.limits import MAX_COLUMNS

_RANGE = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([$A-Z]+\d+:[$A-Z]+\d+)["']""")
_NUMERIC = re.compile(r"\W*\d")


def fill_merged(records: Sequence[Record], sheet_xml: bytes) -> None:
    """Give each merged value to the cells that it covers, except where the merge is mere layout.

    A cell holds for all its rows. A number or a date holds for all its columns too, but words do
    not, since no word suits two columns: they are titles, totals and notes that needed the room.
    """
    rows, position = dict(records), find_header(records)
    if position is None:
        return
    header, last_row = records[position][0], records[-1][0]
    banners = {number for number, cells in records if cells.count("") == len(cells) - 1}
    for reference in _RANGE.findall(sheet_xml):
        left, top, right, bottom = range_boundaries(reference.decode())
        if left > len(rows.get(top, ())):
            continue
        value, others = rows[top][left - 1], list(range(left, min(right, MAX_COLUMNS)))
        if top == header:
            others = [i for i in others if _holds_values(records[position + 1 :], i)]
        elif top < header or top in banners or not _is_value(value):
            others = []
        for number in range(top, min(bottom, last_row) + 1):
            for index in (left - 1, *others) if number in rows else ():
                rows[number].extend([""] * (index + 1 - len(rows[number])))
                rows[number][index] = value


def _holds_values(body: Sequence[Record], index: int) -> bool:
    """Whether a column has values of its own, which a heading merged over it then names."""
    return any(map(_is_value, filled_cells(body, index).values()))


def _is_value(cell: Cell) -> bool:
    return not isinstance(cell, str) or isinstance(cell, Uncalculated) or bool(_NUMERIC.match(cell))
