"""Quotes as a table, as CSV or as JSON."""

import csv
import io
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxsdmc.book.pricing import Quote, total
from jaxsdmc.book.problems import printable

_MOST_DECIMALS = 10


def as_table(quotes: Sequence[Quote]) -> str:
    """Aligned plain text, to the digits that are known, with the total beneath."""
    from rich.cells import cell_len

    rows = [["id", "price", "stderr", "quantity", "value", "stderr"]]
    remarks = [""]
    for quote in quotes:
        quantity = quote.trade.quantity
        position = _known_digits(*total([quote]))
        unit = _known_digits(quote.price, quote.stderr)
        rows.append([_inert(quote.trade.id), *unit, f"{quantity:,.12g}", *position])
        remarks.append("" if quote.converged else f"NOT CONVERGED: {quote.reason}")
    rows.append(["total", "", "", "", *_known_digits(*total(quotes))])
    remarks.append("" if all(quote.converged for quote in quotes) else "NOT CONVERGED")

    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for (id, *numbers), remark in zip(rows, remarks, strict=True):
        padded = id + " " * (widths[0] - cell_len(id))
        lines.append("  ".join([padded, *map(str.rjust, numbers, widths[1:]), remark]).rstrip())
    rule = "  ".join("-" * width for width in widths)
    return "\n".join([lines[0], rule, *lines[1:-1], rule, lines[-1], ""])


def as_csv(quotes: Sequence[Quote]) -> str:
    """A header and a row for each of at least one trade, in full precision."""
    records = [
        _record(quote) | {"id": _inert(quote.trade.id), "converged": str(quote.converged).lower()}
        for quote in quotes
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(records[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def as_json(quotes: Sequence[Quote]) -> str:
    """A list of objects. JSON has no infinity and no NaN, so they are null."""
    records = [
        {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in _record(quote).items()
        }
        for quote in quotes
    ]
    return json.dumps(records, indent=2, allow_nan=False) + "\n"


FORMATS: dict[str, Callable[[Sequence[Quote]], str]] = {
    "table": as_table,
    "csv": as_csv,
    "json": as_json,
}


def describe_total(quotes: Sequence[Quote]) -> str:
    """The total in words, for the formats that hold nothing but trades."""
    value, stderr = _known_digits(*total(quotes))
    return f"total by quantity {value}, standard error {stderr}"


def _record(quote: Quote) -> dict[str, Any]:
    return {
        "id": quote.trade.id,
        "price": quote.price,
        "stderr": quote.stderr,
        "quantity": quote.trade.quantity,
        "converged": quote.converged,
        "reason": quote.reason,
        "method": quote.method,
        "samples": quote.samples,
    }


def _inert(id: str) -> str:
    """An id that neither a terminal nor a spreadsheet will act on."""
    id = printable(id)
    return "'" + id if id.startswith(("=", "+", "-", "@")) else id


def _known_digits(value: float, stderr: float) -> tuple[str, str]:
    """A value rounded at the second digit of its error, and that error."""
    if not math.isfinite(stderr):
        return f"{value:,.6g}", str(stderr)
    decimals = 1 - math.floor(math.log10(stderr)) if stderr else _MOST_DECIMALS
    return f"{value:z,.{min(max(decimals, 0), _MOST_DECIMALS)}f}", _two_digits(stderr)


def _two_digits(stderr: float) -> str:
    return f"{stderr:,.0f}" if stderr >= 10 else f"{stderr:.2g}"
