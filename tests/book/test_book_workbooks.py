"""xlsx files, with the things that only a spreadsheet can do to a book."""

import io
import zipfile
from datetime import date, datetime

import openpyxl
import pytest

from jaxsdmc.book.problems import BookError

HEADER = ["id", "product", "dividend"]


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets, start=1):
        sheet = book.create_sheet(f"Desk {number}")
        for row in rows:
            sheet.append(row)
    return book


def saved(book, edit=(b"", b"")):
    """The file's bytes, with an edit to its XML for what openpyxl cannot write."""
    original, edited = io.BytesIO(), io.BytesIO()
    book.save(original)
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(edited, "w") as target:
        assert any(edit[0] in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(*edit))
    return edited.getvalue()


def typed(cell):
    return float(cell) if cell[-1:].isdigit() and not cell[0].isalpha() else cell or None


@pytest.mark.parametrize("convert", [typed, str])
def test_cells_as_numbers_or_text_below_a_title(convert, table, read, clean):
    rows = [["Equity book"], [], *([None, *map(convert, row)] for row in table)]
    assert read(saved(workbook(rows))) == clean


def test_dates_percentages_and_numeric_ids(read, faults):
    rows = [["id", "product", "maturity", "vol"], [1001, "asian", datetime(2028, 1, 1), 3.5]]
    book, today = workbook(rows), date(2027, 1, 1)
    assert "row 2, column vol: '3.5' is ambiguous" in faults(saved(book), as_of=today)[0]
    book.active["D1"] = "vol (%)"
    book.active["D2"].number_format = "0.0%"
    assert read(saved(book), as_of=today) == [
        ("1001", {"product": "asian", "maturity": 1, "vol": 3.5})
    ]


@pytest.mark.parametrize("cell", ["#N/A", "=1/50", True])
def test_a_cell_with_no_number_does_not_become_the_default(cell, faults):
    (fault,) = faults(saved(workbook([HEADER, [], ["a", "asian", cell]])))
    assert fault.startswith("row 3, column dividend:")


def test_a_formula_gives_its_saved_result(read):
    book = workbook([HEADER, ["a", "asian", "=1/50"]])
    assert read(saved(book, (b"</f>", b"</f><v>0.02</v>")))[0][1]["dividend"] == 0.02
    assert "dividend" not in read(saved(book, (b'r="C2"', b'r="C2" t="str"')))[0][1]


def test_a_merged_cell_holds_for_all_its_rows(read):
    book = workbook([HEADER, ["a", "asian", 0.02], ["b", "asian"], ["c", "asian"]])
    book.active.merge_cells("C2:C3")
    assert [values.get("dividend") for _, values in read(saved(book))] == [0.02, 0.02, None]


def test_a_wrong_declared_size_loses_no_rows(read):
    book = workbook([HEADER, ["a", "asian"], ["b", "asian"]])
    assert len(read(saved(book, (b'ref="A1:C3"', b'ref="A1:A1"')))) == 2


def test_choosing_a_sheet(read):
    book = workbook([["Cover"]], [HEADER, ["a", "asian"]], [HEADER, ["b", "asian"]])
    with pytest.raises(BookError, match=r"'Desk 2', 'Desk 3' all look like books.*--sheet"):
        read(saved(book))
    with pytest.raises(BookError, match="no sheet 'Desk 4'"):
        read(saved(book), sheet="Desk 4")
    assert read(saved(book), sheet="desk 3")[0][0] == "b"
    book["Desk 3"].sheet_state = "hidden"
    assert read(saved(book))[0][0] == "a"


def test_a_truncated_workbook(table, read):
    with pytest.raises(BookError, match="not a readable xlsx workbook"):
        read(saved(workbook(table))[:2000])


def test_the_limit_on_unpacked_size(table, read, monkeypatch):
    monkeypatch.setattr("jaxsdmc.book.workbook.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(BookError, match="unpacks past the limit"):
        read(saved(workbook(table)))
