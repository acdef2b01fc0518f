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


def saved(book, *edits):
    """The file's bytes, with edits to its XML for what openpyxl cannot write."""
    original, edited = io.BytesIO(), io.BytesIO()
    book.save(original)
    with zipfile.ZipFile(original) as source:
        # Whether an empty element ends in a space depends on the XML library that wrote it.
        members = {name: source.read(name).replace(b" />", b"/>") for name in source.namelist()}
    for old, new in edits:
        assert any(old in xml for xml in members.values())
        members = {name: xml.replace(old, new) for name, xml in members.items()}
    with zipfile.ZipFile(edited, "w") as target:
        for name, xml in members.items():
            target.writestr(name, xml)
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


@pytest.mark.parametrize("rate", [0.05, "5%"])
def test_a_merged_number_holds_for_all_its_columns(rate, read):
    book = workbook([["id", "product", "rate", "dividend"], ["a", "asian", rate], ["b", "asian"]])
    book.active.merge_cells("C2:D3")
    expected = {"product": "asian", "rate": 0.05, "dividend": 0.05}
    assert read(saved(book)) == [("a", expected), ("b", expected)]


def test_merges_that_are_layout_change_nothing(read):
    rows = [
        ["2027 book"],
        ["id", "product", "kind", "vol", None, "dividend"],
        ["1st desk"],
        ["a", "asian", None, 0.3],
        ["Total", None, None, None, None, 7],
    ]
    book = workbook(rows)
    for cells in ("A1:F1", "D2:E2", "A3:F3", "B4:C4", "D4:E4", "A5:E5"):
        book.active.merge_cells(cells)
    assert read(saved(book)) == [("a", {"product": "asian", "vol": 0.3})]


def test_a_heading_merged_over_two_columns_of_numbers_is_refused(read):
    book = workbook([HEADER, ["a", "asian", None, 0.02]])
    book.active.merge_cells("C1:D1")
    with pytest.raises(BookError, match="dividend is already given"):
        read(saved(book))


def formatted(heading, value, number_format):
    book = workbook([["id", "product", heading], ["a", "asian", value]])
    book.active["C2"].number_format = number_format
    return saved(book)


@pytest.mark.parametrize(
    ("heading", "value", "number_format", "expected"),
    [
        ("Vol (%)", 30, "0.0_%", 0.3),
        ("Vol (%)", 30, "#,##0.0_)_%;(#,##0.0)_%", 0.3),
        ("Vol (%)", 30, "0.0*%", 0.3),
        ("Vol (%)", 30, "0.0;-0.0%", 0.3),
        ("Vol (%)", 30, "[<1]0.0%;0.0", 0.3),
        ("Vol (%)", 0.3, "[<1]0.0%;0.0", 0.3),
        ("Vol (%)", 0.3, '_"0.0%_"', 0.3),
        ("Vol (%)", 0.3, "0.0__%", 0.3),
        ("Vol (%)", 30, '0.0"%"', 0.3),
        ("vol", 30, r"0.0\%", 0.3),
        ("rate", 0.25, '0.00" %"', 0.0025),
        ("strike", 50, "0.00_%", 50),
        ("maturity", 6, '0"M"', 0.5),
        ("maturity", 73, '0" days"', 0.2),
        ("quantity", 5e6, '0.0,,"M"', 5e6),
    ],
)
def test_a_number_has_the_unit_that_its_format_shows(heading, value, number_format, expected, read):
    ((_, values),) = read(formatted(heading, value, number_format))
    assert list(values.values()) == ["asian", expected]


AWAITED = b'<calcPr calcId="124519" fullCalcOnLoad="1"/>'
CALCULATED = b'<calcPr calcId="191029" />'


def with_formula(cell, settings):
    """A book whose first dividend has this XML, with these settings for calculation."""
    book = workbook([HEADER, ["a", "asian", 7], ["b", "asian", 0]])
    return saved(book, (b'<c r="C2" t="n"><v>7</v></c>', cell), (AWAITED, settings))


@pytest.mark.parametrize(
    ("cell", "settings"),
    [
        (b'<c r="C2"><f>1/50</f><v>0</v></c>', AWAITED),
        (b'<c r="C2"><f>1/50</f><v>0</v></c>', b'<calcPr calcMode="manual" calcOnSave="0" />'),
        (b"<c><f>1/50</f><v>0.0</v></c>", b""),
        (b'<c r="C2" t="str"><f>1/50</f><v>0</v></c>', AWAITED),
        (b'<c r="C2"><f t="shared" si="0" /><v>0</v></c>', AWAITED),
        (b'<c r="C2" t="str"><f>1/50</f></c>', CALCULATED),
    ],
)
def test_a_formula_that_was_never_calculated_is_refused(cell, settings, faults):
    (fault,) = faults(with_formula(cell, settings))
    assert fault.startswith("row 2, column dividend: the formula '=")
    assert "open the file in a spreadsheet" in fault


def test_an_uncalculated_array_formula_spoils_its_whole_range(faults):
    cell = b'<c r="C2"><f t="array" ref="C2:C3">E2:E3</f><v>0</v></c>'
    (fault,) = faults(with_formula(cell, AWAITED))
    assert fault.startswith("rows 2-3, column dividend:")


def test_a_zero_that_a_spreadsheet_calculated_is_read(read):
    content = with_formula(b'<c r="C2"><f>1-1</f><v>0</v></c>', CALCULATED)
    assert read(content)[0][1]["dividend"] == 0


def test_an_uncalculated_formula_is_harmless_if_unread_but_not_as_a_heading(read):
    assert read(saved(workbook([[*HEADER, "P&L"], ["a", "asian", 0, "=C2"]])))
    with pytest.raises(BookError, match=r"row 1, column '=Z9'.* never calculated"):
        read(saved(workbook([[*HEADER, "=Z9"], ["a", "asian", 0, 5]])))


def test_strict_open_xml_is_refused_by_name(table, read):
    usual, strict = b"schemas.openxmlformats.org/", b"purl.oclc.org/ooxml/"
    content = saved(
        workbook(table),
        (usual + b"spreadsheetml/2006/", strict + b"spreadsheetml/"),
        (usual + b"officeDocument/2006/", strict + b"officeDocument/"),
    )
    with pytest.raises(BookError, match="Strict Open XML workbook; save it as"):
        read(content)


def test_a_workbook_with_no_visible_sheet(table, read):
    with pytest.raises(BookError, match="no visible sheet"):
        read(saved(workbook(table), (b'state="visible"', b'state="hidden"')))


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
