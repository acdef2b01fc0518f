import csv
from pathlib import Path

import pytest

from jaxsdmc.book.problems import describe
from jaxsdmc.book.reader import read_book


@pytest.fixture(scope="session")
def example():
    return Path(__file__).parents[2] / "examples" / "book.csv"


@pytest.fixture(scope="session")
def clean(example):
    """What every spelling of the example must give: each trade's id and values."""
    return [(row.id, row.values) for row in read_book(example).rows]


@pytest.fixture
def table(example):
    """The example's cells, header first."""
    return list(csv.reader(example.read_text().splitlines()))


@pytest.fixture
def save(tmp_path):
    def save(content, name="book.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save):
    """The ids and values of a file that must have no faults."""

    def read(content, **options):
        book = read_book(save(content), **options)
        assert not book.problems
        return [(row.id, row.values) for row in book.rows]

    return read


@pytest.fixture
def faults(save):
    """The messages about a file's bad rows."""
    return lambda content, **options: describe(read_book(save(content), **options).problems)
