"""Formulas that no spreadsheet has calculated.

Programs that write workbooks cannot calculate. Some save a formula with no result, which would pass
for an empty cell. Others save a 0 in its place, and mark the workbook as still to be calculated.
"""

import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element, fromstring, iterparse

from openpyxl.utils import coordinate_to_tuple, range_boundaries

from jaxsdmc.book.cells import Cell, Uncalculated
from jaxsdmc.book.limits import MAX_COLUMNS

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s>/]")
_SHEET_AWAITS = re.compile(rb"""<(?:\w+:)?sheetCalcPr[^>]*fullCalcOnLoad=["'](?:1|true)""")
_PLACEHOLDER = re.compile(r"0(?:\.0*)?")


class _Formula(NamedTuple):
    """One that has no result. An array formula fills a range, from its own cell on."""

    text: Uncalculated
    left: int
    right: int
    bottom: int


def awaits_calculation(workbook_xml: bytes) -> bool:
    """Whether the workbook's settings leave it in doubt that its saved results were calculated."""
    settings = fromstring(workbook_xml).find("{*}calcPr")
    return (
        settings is None
        or settings.get("fullCalcOnLoad") in ("1", "true")
        or any(settings.get(name) in ("0", "false") for name in ("calcOnSave", "calcCompleted"))
    )


def mark_uncalculated(
    rows: Iterable[list[Cell]], sheet_xml: bytes, *, awaited: bool
) -> Iterator[list[Cell]]:
    """Every row from the first on, with `Uncalculated` where a formula has no result to trust."""
    starting = _without_result(sheet_xml, awaited) if _FORMULA.search(sheet_xml) else {}
    current: list[_Formula] = []
    for number, cells in enumerate(rows, start=1):
        current = [each for each in current if each.bottom >= number] + starting.get(number, [])
        for text, left, right, _ in current:
            cells.extend([""] * (right - len(cells)))
            cells[left - 1 : right] = [text] * (right - left + 1)
        yield cells


def _without_result(xml: bytes, awaited: bool) -> dict[int, list[_Formula]]:
    """By the row that each is in."""
    awaited = awaited or bool(_SHEET_AWAITS.search(xml))
    found = defaultdict(list)
    for row, column, cell in _cells(xml):
        formula = cell.find("{*}f")
        if formula is None or column > MAX_COLUMNS or _has_result(cell, awaited):
            continue
        right, bottom = column, row
        if formula.get("t") == "array" and (extent := formula.get("ref")):
            _, _, right, bottom = range_boundaries(extent)
        text = Uncalculated(f"={formula.text or '...'}")  # a shared formula is spelt out only once
        found[row].append(_Formula(text, column, min(right, MAX_COLUMNS), bottom))
    return found


def _has_result(cell: Element, awaited: bool) -> bool:
    saved = cell.findtext("{*}v")
    if saved is None:
        return cell.find("{*}is") is not None
    if not saved:
        return cell.get("t") == "str"  # the empty text, as from IF(A2="", "", A2)
    return not (awaited and cell.get("t") != "s" and _PLACEHOLDER.fullmatch(saved))


def _cells(xml: bytes) -> Iterator[tuple[int, int, Element]]:
    """Each cell with its row and column. One that does not give them follows the one before."""
    row = 0
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] != "row":
            continue
        row, column = int(float(element.get("r", row + 1))), 0
        for cell in element:
            place = cell.get("r")
            column = coordinate_to_tuple(place)[1] if place else column + 1
            yield row, column, cell
        element.clear()
