"""A trade's side, quantity and multiplier, folded into one signed number of units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from jaxsdmc.book.cells import squash
from jaxsdmc.book.fields import Row
from jaxsdmc.book.header import Column
from jaxsdmc.book.problems import BookError, Defect, quoted


def fold_positions(
    rows: Sequence[Row], columns: Sequence[Column]
) -> tuple[list[Row], list[Defect], list[str]]:
    """The rows with their `units` as their quantity, the faults of the others, and notes."""
    headings = {column.name: column.heading for column in columns}
    steps = {"side": "signed", "multiplier": "multiplied"}
    done = [
        f"{verb} by {quoted(headings[name])}" for name, verb in steps.items() if name in headings
    ]
    if not done:
        return list(rows), [], []
    _check_lots(rows, headings)

    unsigned = any(row.values.get("side") == "sell" and _quantity(row) > 0 for row in rows)
    folded, problems = [], []
    for row in rows:
        if cause := _contradiction(row, headings, unsigned):
            problems.append(Defect(row.number, "quantity", cause))
        else:
            terms = {name: value for name, value in row.values.items() if name not in steps}
            folded.append(replace(row, values=terms | {"quantity": units(row)}))
    return folded, problems, [f"each quantity is {' and '.join(done)}"]


def units(row: Row) -> float:
    """Quantity times multiplier. A sale is negative, whether or not its quantity says so too."""
    size = _quantity(row) * _multiplier(row)
    return 0.0 - abs(size) if row.values.get("side") == "sell" else size


def _contradiction(row: Row, headings: Mapping[str, str], unsigned: bool) -> str | None:
    """`unsigned` is whether some sale in the book has a positive quantity."""
    if not math.isfinite(units(row)):
        return "times the multiplier, it is not a finite number"
    if _quantity(row) >= 0 or "side" not in row.values:
        return None
    says = f"is negative, and the column {quoted(headings['side'])} says {row.values['side']}"
    if row.values["side"] == "buy":
        return f"{says}; correct one of them"
    if unsigned:
        return f"{says}, but other sales are positive; give the quantity of every sale one sign"
    return None


def _check_lots(rows: Sequence[Row], headings: Mapping[str, str]) -> None:
    """Beside a lot size, some brokers count lots, and others count the units in those lots."""
    size, count = headings.get("multiplier", ""), headings.get("quantity", "")
    if "lot" not in squash(size) or any(word in squash(count) for word in ("lot", "contract")):
        return
    in_lots = [row for row in rows if _multiplier(row) > 1 and _quantity(row)]
    if in_lots and all(_quantity(row) % _multiplier(row) == 0 for row in in_lots):
        raise BookError(
            f"the column {quoted(count)} is ambiguous: each entry is a multiple of {quoted(size)}, "
            "so it may count lots or units; rename it lots, or if it counts units give "
            f"--ignore {quoted(size)}"
        )


def _quantity(row: Row) -> float:
    return row.amount("quantity", 1.0)


def _multiplier(row: Row) -> float:
    return row.amount("multiplier", 1.0)
