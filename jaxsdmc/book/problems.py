"""What can be wrong with a book, and how to say it."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass


class BookError(ValueError):
    """A fault of the whole file, such as its format or its header, that leaves no row usable."""


@dataclass(frozen=True)
class Defect:
    """A fault of one row, numbered as a spreadsheet would."""

    row: int
    column: str | None
    cause: str


def describe(problems: Iterable[Defect]) -> list[str]:
    """One line for each distinct fault, so that a wrong column does not fill the screen."""
    rows = defaultdict(list)
    for problem in sorted(problems, key=lambda problem: problem.row):
        rows[problem.column, problem.cause].append(problem.row)
    return [
        f"{name_rows(numbers)}{f', column {column}' if column else ''}: {cause}"
        for (column, cause), numbers in rows.items()
    ]


def name_rows(numbers: Sequence[int]) -> str:
    """Ascending row numbers in words, with runs shortened: `rows 2-5, 9`."""
    runs: list[list[int]] = []
    for number in numbers:
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    spans = (f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return f"{'rows' if len(numbers) > 1 else 'row'} {', '.join(spans)}"


def quoted(cell: object) -> str:
    """A cell as a message shows it."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return f"'{printable(text if len(text) <= 40 else text[:37] + '...')}'"


def printable(text: str) -> str:
    """Spell out the characters that would steer a terminal or reorder a line."""
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in {"Cc", "Cf", "Cs", "Zl", "Zp"} else char
        for char in text
    )
