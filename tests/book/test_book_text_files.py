"""CSV and TSV as people save them give the clean file's values, or a message with the cause."""

import codecs
import csv
import io

import pytest

from jaxsdmc.book.limits import MAX_COLUMNS, MAX_FILE_BYTES, MAX_ROWS
from jaxsdmc.book.problems import BookError
from jaxsdmc.book.reader import read_book

HEADER = "id,product,strike,quantity\n"


def written(table, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(table)
    return text.getvalue()


def each_cell(table, change):
    return [[change(cell) for cell in row] for row in table]


def test_the_example(clean):
    assert len(clean) == 8
    assert clean[6] == (
        "up_and_out_monthly",
        {"product": "european", "kind": "call", "strike": 100, "maturity": 1, "monitoring": 12}
        | {"upper": 130, "spot": 100, "rate": 0.03, "vol": 0.25, "quantity": 40},
    )


FORMS = {
    "tabs": lambda t: written(t, delimiter="\t"),
    "semicolons": lambda t: written(t, delimiter=";"),
    "pipes": lambda t: written(t, delimiter="|"),
    "sep line": lambda t: "sep=;\n" + written(t, delimiter=";"),
    "decimal commas": lambda t: written(t, delimiter=";").replace(".", ","),
    "quoted decimal commas": lambda t: written(each_cell(t, lambda c: c.replace(".", ","))),
    "all quoted": lambda t: written(t, quoting=csv.QUOTE_ALL),
    "space before quotes": lambda t: written(t, quoting=csv.QUOTE_ALL).replace(",", ", "),
    "unix lines": lambda t: written(t, lineterminator="\n"),
    "old mac lines": lambda t: written(t, lineterminator="\r"),
    "doubled lines": lambda t: written(t, lineterminator="\r\r\n"),
    "no last newline": lambda t: written(t).rstrip(),
    "dos end of file": lambda t: written(t) + "\x1a",
    "padding": lambda t: written(each_cell(t, lambda c: f" {c}\xa0\u200b")),
    "forced text": lambda t: written(each_cell(t, lambda c: f'="{c}"')),
    "upper case": lambda t: written([[row[0], *map(str.upper, row[1:])] for row in t]),
    "blank rows": lambda t: written([[], t[0], [""] * 13, *t[1:4], [" "], *t[4:], []]),
    "title": lambda t: written([["Equity book; desk 4"], ["Rate", "5%", "Vol", "30%"], [], *t]),
    "trailing delimiters": lambda t: written([[*row, ""] for row in t]),
    "trailing delimiters below the header": lambda t: written([t[0], *([*r, ""] for r in t[1:])]),
    "columns reordered": lambda t: written([row[::-1] for row in t]),
    "index column": lambda t: written([[i or "", *row] for i, row in enumerate(t)]),
    "notes over two lines": lambda t: written([[*t[0], "note"], *([*r, "a,\nb"] for r in t[1:])]),
    "notes left off": lambda t: written([[*t[0], "note"], [*t[1], "hedge"], *t[2:]]),
    "repeated header": lambda t: written([*t[:4], t[0], *t[4:]]),
    "total": lambda t: written([*t, ["Total", *[""] * 11, "13565"]]),
    "comments": lambda t: written([*t[:3], ["#hedges"], *t[3:], ["Exported on Monday"]]),
    "not applicable": lambda t: written(each_cell(t, lambda c: c or "N/A")),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_values(form, table, read, clean):
    assert read(FORMS[form](table)) == clean


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode(encoding, mark, example, read, clean):
    text = mark + example.read_text().replace("asian_k45", "Zürich 東京")
    assert read(text.encode(encoding)) == [("Zürich 東京", clean[0][1]), *clean[1:]]


def test_utf32(example, read, clean):
    assert read(example.read_text().encode("utf-32")) == clean


def test_a_guessed_code_page_is_announced(save):
    book = read_book(save((HEADER + "Zürich €,european,1\xa0000,1").encode("cp1252")))
    assert (book.rows[0].id, book.rows[0].values["strike"]) == ("Zürich €", 1000)
    assert "--encoding" in book.notes[0]


def test_one_legacy_byte_does_not_garble_utf8(read):
    content = (HEADER + "Zürich,european,1,1\n").encode() + b"caf\xe9,european,1,1"
    assert [id for id, _ in read(content)] == ["Zürich", "café"]


def test_a_named_code_page(read):
    content = (HEADER + "Москва,european,1,1").encode("cp1251")
    assert read(content, encoding="cp1251")[0][0] == "Москва"
    with pytest.raises(BookError, match="not valid utf-8"):
        read(content, encoding="utf-8")
    with pytest.raises(BookError, match="not a known encoding"):
        read(content, encoding="cyrilic")


def test_ids_stay_as_written(read):
    ids = ["007", "1e3", "2027-01-01", "NA", "=1+1", "#1", "total"]
    assert [id for id, _ in read(HEADER + "".join(f"{id},european,1,1\n" for id in ids))] == ids


def test_missing_and_repeated_ids(save):
    book = read_book(save(HEADER + "a,european,1,1\n,european,1,1\na,european,1,1"))
    assert [row.id for row in book.rows] == ["a", "row 3", "a"]
    assert book.notes == ["some ids are used more than once, such as 'a'"]


def test_all_bad_rows_are_reported_and_the_good_are_kept(save, faults):
    content = "Title\n\n" + HEADER + "a,asian,x,y\nb,asian,1,1\nc,asian,x,1\nd,asian,x,1\n"
    assert faults(content) == [
        "rows 4, 6-7, column strike: 'x' is not a number",
        "row 4, column quantity: 'y' is not a number",
    ]
    assert [row.id for row in read_book(save(content)).rows] == ["b"]


@pytest.mark.parametrize(
    ("row", "count"), [("c,asian,1,000,5", 5), ("c,asian,1,000,", 5), ("c,asian,5", 3)]
)
def test_shifted_cells_are_refused(row, count, faults):
    (fault,) = faults(HEADER + "a,asian,1,1\nb,asian,1,1\n" + row)
    assert fault.startswith(f"row 4: the header has 4 cells, but this row has {count}")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (codecs.BOM_UTF8 + b"\r\n", "empty"),
        (HEADER, "no trades"),
        ("a,european,1,1\n", "no header"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "xls workbook"),
        (HEADER + 'a,asian,1,"1\nb,asian,1,1\n', "row 2 opens a quotation mark"),
        (HEADER + '"a,asian,1,1\n"b,asian,1,1\n', "row 2 opens a quotation mark"),
    ],
)
def test_unusable_file(content, cause, read):
    with pytest.raises(BookError, match=cause):
        read(content)


def test_missing_file_and_folder(tmp_path):
    for path in tmp_path / "absent.csv", tmp_path:
        with pytest.raises(BookError, match="cannot read the file"):
            read_book(path)


def test_limits(save, read):
    with pytest.raises(BookError, match="limit of 200,000 rows"):
        read(HEADER + "a\n" * MAX_ROWS)
    with pytest.raises(BookError, match="limit of 1,000 columns"):
        read(HEADER + "a," * (MAX_COLUMNS + 1))
    path = save(HEADER)
    with path.open("ab") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(BookError, match="limit of 50 MB"):
        read_book(path)
