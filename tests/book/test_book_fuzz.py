"""Whatever is done to a book, reading it gives rows or a clear error, never a traceback."""

import io
import math
import random
from collections import Counter
from datetime import date

import openpyxl

from jaxsdmc.book.problems import BookError, describe
from jaxsdmc.book.reader import read_book

PIECES = [
    *"\"',;|\t\n\r\0 .-+%()e0159/#=²٣",
    *["", "nan", "1e308", "1e-320", "1,000", "6M", "03/04/2027", "0000-00-00", "31 Feb 27"],
    *["9" * 400, "\ufeff", "\x1b[31m", "product", "type", "vol (%)", "()", "continuous", "n/a"],
]


def damaged_cells(table, rng):
    rows = [list(row) for row in table]
    for _ in range(rng.randint(1, 6)):
        row = rng.choice(rows)
        column = rng.randrange(len(row))
        kept = rng.choice(["", row[column]])
        row[column] = kept + "".join(rng.choices(PIECES, k=rng.randint(1, 3)))
    delimiter = rng.choice(",;\t")
    text = "\n".join(delimiter.join(row) for row in rows)
    return text.encode(rng.choice(["utf-8", "utf-16", "cp1252"]), errors="replace")


def damaged_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4)):
        start = rng.randrange(len(data))
        data[start : start + rng.choice([0, 1, 1, 20])] = rng.randbytes(rng.randint(0, 2))
    return bytes(data)


def outcome(path):
    try:
        book = read_book(path, as_of=date(2027, 1, 1))
    except BookError as error:
        return "refused" if str(error) else "refused in silence"
    assert book.rows or book.problems
    assert all(line.startswith("row") and line.isprintable() for line in describe(book.problems))
    for value in (value for row in book.rows for value in row.values.values()):
        entries = value if isinstance(value, tuple) else [value]
        assert isinstance(value, str) or all(map(math.isfinite, entries))
    return "bad rows" if book.problems else "read"


def test_damaged_text(table, example, save):
    rng = random.Random(0)
    files = [damaged_cells(table, rng) for _ in range(400)]
    files += [damaged_bytes(example.read_bytes(), rng) for _ in range(200)]
    assert {outcome(save(file)) for file in files} == {"read", "bad rows", "refused"}


def test_damaged_workbooks(table, save):
    book, data, rng = openpyxl.Workbook(), io.BytesIO(), random.Random(0)
    for row in table:
        book.active.append(row)
    book.save(data)
    outcomes = Counter(outcome(save(damaged_bytes(data.getvalue(), rng))) for _ in range(60))
    assert outcomes["refused"]
    assert set(outcomes) <= {"read", "refused"}
