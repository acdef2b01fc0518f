"""The columns that are not read, checked for anything that would change a price or the total.

A column is known by its cells, whatever its heading. One that says put, sell, knock-in or the like
is harmless only if every trade is priced so anyway. Otherwise it is refused by name.
"""

import math
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from typing import NamedTuple

from jaxsdmc.book.brokers import OPTION_SYMBOL
from jaxsdmc.book.cells import Cell, Record, filled_cells, squash
from jaxsdmc.book.fields import Row, is_empty
from jaxsdmc.book.header import Column
from jaxsdmc.book.numbers import read_number
from jaxsdmc.book.positions import units
from jaxsdmc.book.problems import BookError, quoted
from jaxsdmc.book.structured import NOTIONAL, PRODUCTS, products_with_term
from jaxsdmc.book.words import (
    AVERAGES,
    FLAGS,
    KINDS,
    KNOCKS,
    SIDES,
    Vocabulary,
    is_no,
    plain_text,
    vocabulary,
)

# A trader may be called Long, and C, S and KO are tickers.
_PROPER_NAMES = re.compile(
    r"(?:trader|desk|owner|user|broker|client|customer|counterparty|cpty|account|region|"
    r"country|exchange|venue|currency|ccy|sector|rating|grade)(?:id|name|code|initials)?$"
)
_LABELS = re.compile(
    r"(?:notes?|comments?|remarks?|memo|description|book|portfolio|fund|ticker|symbol|"
    r"underlying|underlier|asset|stock)(?:id|name|code)?$"
)
# Here P and C are physical and cash, principal, closing or pending.
_OTHER_INITIALS = re.compile(r"settle|delivery|openclose|effect|capacity|status")
_LONGEST_ABBREVIATION = 2
_LONGEST_PHRASE = 60
_SAMPLE = 500  # cells that show what a long column holds
_FLAG_HEADING = re.compile(r"(?:is|has)?(.{3,}?)(?:flag)?")
_MULTIPLIER = re.compile(
    r"multipl(?:i|er|y)|mutlipl|multpl|mult$|(?:contract|lot)(?:size|sz)|lotqty|marketlot|"
    r"pointvalue|(?:shares|units|qty)per|participation|"
    r"^(?:size|factor|scale|(?:conversion|leg)?ratio)$"
)
_QUANTITY = re.compile(r"qty|quantity|notional|nominal|^(?:amount|shares|lot|pos|holdings?|count)$")

_PATHS = [start + link for start in ("up", "down") for link in ("", "and")]
_KNOCKS = {**KNOCKS, **{path + knock: knock for path in _PATHS for knock in ("in", "out")}}
_AVERAGES = {spelling: word for spelling, word in AVERAGES.items() if len(spelling) > 1}
_STYLES = vocabulary(european="euro", early="american amer bermudan berm")
_STATES = vocabulary(
    live="alive active open",
    hit="knocked knockedin knockedout barrierhit triggered breached barrierbreached touched",
)
_PHRASE_WORDS = {*KINDS, *SIDES, *_KNOCKS, *_STYLES, "to", "open", "close", "option", "and"}
_PHRASE_WORDS |= {"up", "down", "vanilla", "asian", "digital", "barrier"}


class _Term(NamedTuple):
    """One of a trade's terms that has two values."""

    words: Vocabulary
    holds: str
    remedy: str


_TERMS = [
    _Term(KINDS, "calls and puts", "give them in one column, kind"),
    _Term(SIDES, "buys and sells", "give them in one column, side"),
    _Term(_AVERAGES, "kinds of average", "give them in one column, average"),
    _Term(_KNOCKS, "knock-ins and knock-outs", "give them in one column, knock"),
    _Term(_STYLES, "exercise styles", "give the dates in the column exercise"),
    _Term(
        _STATES,
        "past barrier hits",
        "enter such a trade as what it has become, or a note as knocked_in",
    ),
]


def check_unread(
    header: Record,
    body: Sequence[Record],
    rows: Sequence[Row],
    columns: Sequence[Column],
    ignore: Collection[str],
) -> None:
    """Raise `BookError` for the columns that are neither read nor ignored, and are not harmless."""
    number, headings = header
    # Names move no price, so their column is judged like any that is not read.
    read = {column.index for column in columns if column.name != "underlyings"}
    ignored = set(map(squash, ignore))
    has_quantity = any(column.name == "quantity" for column in columns)
    faults = []
    for index in range(max((len(cells) for _, cells in body), default=0)):
        heading = str(headings[index]) if index < len(headings) else ""
        if index in read or (heading and squash(heading) in ignored):
            continue
        cells = {n: cell for n, cell in filled_cells(body, index).items() if not is_empty(cell)}
        word = squash(heading)
        cause = (
            _other_terms(word, cells, rows)
            or _other_size(word, cells, rows, has_quantity)
            or _structured_term(heading, cells, rows)
        )
        if cause and heading:
            name = quoted(heading)
            faults.append(f"row {number}, column {name}: {cause}, or give --ignore {name}")
        elif cause:
            faults.append(f"row {number}, column {index + 1}, which has no heading: {cause}")
    if faults:
        raise BookError("\n".join(faults))


def _other_terms(heading: str, cells: Mapping[int, Cell], rows: Sequence[Row]) -> str | None:
    """How a column contradicts the terms that are priced, if most of its cells state a term."""
    if _PROPER_NAMES.search(heading):
        return None
    is_label = bool(_LABELS.search(heading))
    # A stray word among notes is no column of terms, so there the empty cells count too.
    enough = max(len(cells), len(rows) if is_label else 0) / 2
    shortest = _LONGEST_ABBREVIATION + 1 if is_label or _OTHER_INITIALS.search(heading) else 1
    stride = len(cells) // _SAMPLE + 1
    sample = list(cells.values())[::stride]
    for term in _TERMS[:2] if is_label else _TERMS:
        meaning = cache(partial(_meaning, heading=heading, words=term.words, shortest=shortest))
        if stride * sum(meaning(cell) is not None for cell in sample) <= enough:
            continue
        for row in rows:
            stated = meaning(cells.get(row.number, ""))
            if stated and not _is_priced_as(row, stated):
                return (
                    f"it holds {term.holds}, and row {row.number} would be priced against its "
                    f"{quoted(cells[row.number])}; {term.remedy}"
                )
    return None


def _is_priced_as(row: Row, stated: str) -> bool:
    """Whether a row has a term with the stated value, or would have the same price with it."""
    values, product = row.values, str(row.values.get("product"))
    kind = values.get("kind", "put" if product.startswith("lookback") else "call")
    has_barrier = ("lower" in values or "upper" in values) and product != "rangeaccrual"
    match stated:
        case "hit" if product == "autocallable":
            return bool(values.get("knocked_in"))
        case "early" if product == "autocallable":  # said of its knock-in
            return "knock_in" in values or bool(values.get("knocked_in"))
        case "call" | "put":
            return stated == kind
        case "buy":
            return units(row) >= 0
        case "sell":
            return units(row) <= 0
        case "arithmetic" | "geometric" if product.startswith("asian"):
            return stated == values.get("average", "arithmetic")
        case "in" | "out" if has_barrier:
            return stated == values.get("knock", "out")
        case "early":
            # A call is never exercised early without a dividend or a negative rate.
            waits = kind == "call" and not values.get("dividend") and row.amount("rate", 0) >= 0
            return waits or "exercise" in values or product.startswith("bermudan")
        case "hit" if has_barrier:
            # A past hit is priced as one only while the spot is still beyond the level.
            lower, upper = row.amount("lower", -math.inf), row.amount("upper", math.inf)
            spot = row.amount("spot", math.nan)
            return values.get("monitoring") == "continuous" and (spot <= lower or spot >= upper)
    return True


def _meaning(cell: Cell, *, heading: str, words: Vocabulary, shortest: int) -> str | None:
    """What a cell says: as a word, in a phrase such as `Short Put`, as a flag or as a symbol."""
    text = plain_text(cell)
    if len(text) > _LONGEST_PHRASE:
        return None
    if len(word := squash(text)) >= shortest and word in words:
        return words[word]
    if word in FLAGS and (flag := _FLAG_HEADING.fullmatch(heading)) and flag[1] in words:
        (opposite,) = set(words.values()) - {words[flag[1]]}
        return words[flag[1]] if FLAGS[word] == "true" else opposite
    if words is KINDS and (symbol := OPTION_SYMBOL.fullmatch(text.upper())):
        return KINDS["".join(symbol.groups("")).lower()]
    phrase = re.findall(r"[^\W_]+", text.lower())
    said = {words[each] for each in phrase if each in words and len(each) > _LONGEST_ABBREVIATION}
    return said.pop() if len(said) == 1 and _PHRASE_WORDS.issuperset(phrase) else None


def _other_size(
    heading: str, cells: Mapping[int, Cell], rows: Sequence[Row], has_quantity: bool
) -> str | None:
    """How a column contradicts the sizes that are totalled. Numbers are known by their heading."""
    if _MULTIPLIER.search(heading):
        name = "multiplier"
    elif _QUANTITY.search(heading) and not has_quantity:
        name = "quantity"
    else:
        return None
    for row in rows:
        cell = cells.get(row.number, "")
        if re.search(r"\d", str(cell)) and not _equals(cell, 1.0, row.amount(name, 1.0)):
            return (
                f"it looks like a {name}, and row {row.number} would be totalled without its "
                f"{quoted(cell)}; give it in one column, {name}"
            )
    return None


def _structured_term(heading: str, cells: Mapping[int, Cell], rows: Sequence[Row]) -> str | None:
    """How a column seems to state a structured product's term, which would take its default."""
    products, is_notional = products_with_term(heading), NOTIONAL.search(squash(heading))
    for row in (row for row in rows if row.number in cells) if products or is_notional else ():
        product, cell = row.values.get("product"), cells[row.number]
        if product in products and not is_no(cell):
            return (
                f"it looks like a term of the {product} in row {row.number}, which would be priced "
                f"without its {quoted(cell)}; give it in the column for that term"
            )
        is_size = is_notional and product in PRODUCTS and re.search(r"\d", str(cell))
        if is_size and not _equals(cell, units(row), -units(row)):
            return (
                f"row {row.number} would be totalled on a notional of {abs(units(row)):,.12g}, and "
                f"not on its {quoted(cell)}; give the notional in the column quantity"
            )
    return None


def _equals(cell: Cell, *values: float) -> bool:
    with suppress(ValueError):
        return read_number(cell, None) in values
    return False
