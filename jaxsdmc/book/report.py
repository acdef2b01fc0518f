"""Quotes as a table, as CSV or as JSON."""

import csv
import io
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsdmc.book.pricing import Measured, Quote
from jaxsdmc.book.problems import printable
from jaxsdmc.book.totals import TOTALLED, Exposure, Total, exposures, total

Record = dict[str, Any]

_MOST_DECIMALS = 10
_GREEK_DECIMALS = 7  # five of them must fit on a line


def as_table(quotes: Sequence[Quote]) -> str:
    """Aligned plain text, to the digits that are known, with the totals beneath."""
    further = list(quotes[0].greeks)
    if further and _are_named(quotes):  # they say whose each entry of a Greek is
        further.insert(0, "underlyings")
    rows = [["id", "price", "stderr", "quantity", "value", "stderr", *further]]
    remarks = [""]
    for quote in quotes:
        quantity = quote.trade.quantity
        position = _known_digits(*total([quote]))
        unit = _known_digits(quote.price, quote.stderr)
        cells = {name: _with_error(measured) for name, measured in quote.greeks.items()}
        cells["underlyings"] = _names(quote)
        greeks = (cells[name] for name in further)
        rows.append([_inert(quote.trade.id), *unit, f"{quantity:,.12g}", *position, *greeks])
        remarks.append("" if quote.converged else f"NOT CONVERGED: {quote.reason}")
    rows.append(["total", "", "", "", *_known_digits(*total(quotes)), *[""] * len(further)])
    remarks.append("" if all(quote.converged for quote in quotes) else "NOT CONVERGED")

    *lines, whole = _aligned(rows, remarks)
    return "\n".join([*lines, lines[1], whole, *_exposure_table(exposures(quotes)), ""])


def _exposure_table(found: list[Exposure]) -> list[str]:
    if not found:
        return []
    rows = [["underlying", *(heading for name in TOTALLED for heading in (name, "stderr"))]]
    for underlying, greeks, _ in found:
        pairs = (_known_digits(*each) if each else ("-", "") for each in greeks.values())
        rows.append([_inert(underlying), *(cell for pair in pairs for cell in pair)])
    return ["", *_aligned(rows, ["", *("; ".join(each.remarks) for each in found)])]


def _aligned(rows: list[list[str]], remarks: list[str]) -> list[str]:
    """Lines of a label, numbers and a remark, with a rule under the first."""
    from rich.cells import cell_len

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for (id, *numbers), remark in zip(rows, remarks, strict=True):
        padded = id + " " * (widths[0] - cell_len(id))
        aligned = (" " * (w - cell_len(n)) + n for n, w in zip(numbers, widths[1:], strict=True))
        lines.append("  ".join([padded, *aligned, remark]).rstrip())
    return [lines[0], "  ".join("-" * width for width in widths), *lines[1:]]


def as_csv(quotes: Sequence[Quote]) -> str:
    """A header and a row for each of at least one trade, in full precision."""
    records = [_record(quote) | {"id": _inert(quote.trade.id)} for quote in quotes]
    return records_as_csv(_with_names(records, quotes, _names))


def as_json(quotes: Sequence[Quote]) -> str:
    records = [_record(quote) for quote in quotes]
    return records_as_json(_with_names(records, quotes, lambda quote: [*quote.trade.underlyings]))


def records_as_csv(records: Sequence[Record]) -> str:
    def cell(value: Any) -> Any:
        if isinstance(value, list):
            return "|".join(map(str, value))
        return str(value).lower() if isinstance(value, bool) else value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([list(records[0]), *(map(cell, record.values()) for record in records)])
    return text.getvalue()


def records_as_json(records: Sequence[Record]) -> str:
    """A list of objects. JSON has no infinity and no NaN, so they are null."""

    def finite(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    objects = [{name: finite(value) for name, value in record.items()} for record in records]
    return json.dumps(objects, indent=2, allow_nan=False) + "\n"


FORMATS: dict[str, Callable[[Sequence[Quote]], str]] = {
    "table": as_table,
    "csv": as_csv,
    "json": as_json,
}


def describe_totals(quotes: Sequence[Quote]) -> list[str]:
    """The totals in words, for the formats that hold nothing but trades."""

    def words(found: Total) -> str:
        return "{}, standard error {}".format(*_known_digits(*found))

    lines = [f"total by quantity {words(total(quotes))}"]
    for underlying, greeks, remarks in exposures(quotes):
        known = [f"{name} {words(each)}" for name, each in greeks.items() if each]
        lines.append(f"total on {underlying}: {'; '.join(known + remarks) or 'no Greek applies'}")
    return lines


def _record(quote: Quote) -> Record:
    greeks = {
        name + suffix: number
        for name, measured in quote.greeks.items()
        for suffix, number in zip(("", "_stderr"), measured or (None, None), strict=True)
    }
    return {
        "id": quote.trade.id,
        "price": quote.price,
        "stderr": quote.stderr,
        **greeks,
        "quantity": quote.trade.quantity,
        "converged": quote.converged,
        "reason": quote.reason,
        "method": quote.method,
        "samples": quote.samples,
    }


def _are_named(quotes: Sequence[Quote]) -> bool:
    return any(quote.trade.underlyings for quote in quotes)


def _names(quote: Quote) -> str:
    return _inert("|".join(quote.trade.underlyings))


def _with_names(
    records: list[Record], quotes: Sequence[Quote], names: Callable[[Quote], Any]
) -> list[Record]:
    """The records with a last field, `underlyings`, if the book names any."""
    if not _are_named(quotes):
        return records
    return [r | {"underlyings": names(quote)} for r, quote in zip(records, quotes, strict=True)]


def _inert(id: str) -> str:
    """An id that neither a terminal nor a spreadsheet will act on."""
    id = printable(id)
    return "'" + id if id.startswith(("=", "+", "-", "@")) else id


def _with_error(measured: Measured | None) -> str:
    """A Greek to the digits that are known, with that error in its last ones: `0.5612(13)`."""
    if measured is None:
        return "-"
    cells = []
    for value, stderr in zip(*map(np.atleast_1d, measured), strict=True):
        if not math.isfinite(value + stderr):
            cells.append(f"{value:.6g}({stderr})")
            continue
        decimals = min(_decimals(stderr), _GREEK_DECIMALS)
        cells.append(f"{value:z.{decimals}f}({stderr * 10**decimals:.0f})")
    return "|".join(cells)


def _known_digits(value: float, stderr: float) -> tuple[str, str]:
    """A value rounded at the second digit of its error, and that error."""
    if not math.isfinite(stderr):
        return f"{value:,.6g}", str(stderr)
    two_digits = f"{stderr:,.0f}" if stderr >= 10 else f"{stderr:.2g}"
    return f"{value:z,.{_decimals(stderr)}f}", two_digits


def _decimals(stderr: float) -> int:
    decimals = 1 - math.floor(math.log10(stderr)) if stderr else _MOST_DECIMALS
    return min(max(decimals, 0), _MOST_DECIMALS)
