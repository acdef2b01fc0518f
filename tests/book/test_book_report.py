"""Totals, the three formats, and the file that they go to."""

import csv
import json
import math
import os
import stat
from dataclasses import replace

import pytest

from jaxsdmc.book.output import check_destination, write_atomically
from jaxsdmc.book.pricing import Measured, Quote
from jaxsdmc.book.report import as_csv, as_json, as_table
from jaxsdmc.book.totals import total
from jaxsdmc.book.trades import Trade


def quote(id="a", price=1.0, stderr=0.01, quantity=1.0, terms=None, reason=""):
    trade = Trade(2, id, quantity, None, None, (terms or id).encode())
    return Quote(trade, price, stderr, not reason, reason, "Plain", 1024)


def test_independent_errors_add_in_squares():
    quotes = [quote("a", 2, 0.03, quantity=100), quote("b", 1, 0.04, quantity=-100)]
    assert total(quotes) == pytest.approx((100, 5))


def test_errors_of_the_same_terms_add_or_cancel():
    assert total([quote("a"), quote("b", terms="a")]) == pytest.approx((2, 0.02))
    assert total([quote("a"), quote("b", terms="a", quantity=-1)]) == (0, 0)


def test_a_trade_that_is_not_held_leaves_the_total_alone():
    assert total([quote("a"), quote("b", 0, math.inf, quantity=0)]) == (1, 0.01)


def test_the_table_shows_the_digits_that_are_known():
    quotes = [quote("asian", 4.02244311, 1.23e-4, quantity=-2500), quote("東京", 0.5, 0.02)]
    assert as_table(quotes).splitlines() == [
        "id       price   stderr  quantity       value  stderr",
        "-----  -------  -------  --------  ----------  ------",
        "asian  4.02244  0.00012    -2,500  -10,056.11    0.31",
        "東京     0.500     0.02         1       0.500    0.02",
        "-----  -------  -------  --------  ----------  ------",
        "total                              -10,055.61    0.31",
    ]


def test_csv_and_json_keep_every_digit():
    quotes = [quote(price=math.pi)]
    assert float(next(csv.DictReader(as_csv(quotes).splitlines()))["price"]) == math.pi
    assert json.loads(as_json(quotes))[0]["price"] == math.pi


def test_greeks_in_every_format():
    greeks = {"delta": Measured(0.56123, 0.0013), "vega": Measured([1.0, 2.0], [0.1, math.nan])}
    quotes = [replace(quote(), greeks=greeks | {"rho": None})]
    assert as_table(quotes).splitlines()[2].split()[-3:] == ["0.5612(13)", "1.00(10)|2(nan)", "-"]
    (row,) = csv.DictReader(as_csv(quotes).splitlines())
    assert (row["delta_stderr"], row["vega"], row["rho"]) == ("0.0013", "1.0|2.0", "")
    (record,) = json.loads(as_json(quotes))
    assert (record["delta"], record["vega_stderr"], record["rho"]) == (0.56123, [0.1, None], None)


def test_every_format_marks_a_trade_that_did_not_converge():
    quotes = [quote("a"), quote("b", 0.0, math.inf, reason="no path paid")]
    _, _, good, bad, _, whole = as_table(quotes).splitlines()
    assert "NOT CONVERGED" not in good
    assert bad.endswith("NOT CONVERGED: no path paid")
    assert whole.endswith("inf  NOT CONVERGED")
    rows = list(csv.DictReader(as_csv(quotes).splitlines()))
    assert [row["converged"] for row in rows] == ["true", "false"]
    record = json.loads(as_json(quotes))[1]
    assert (record["stderr"], record["converged"], record["reason"]) == (
        None,
        False,
        "no path paid",
    )


@pytest.mark.parametrize(
    ("id", "shown"),
    [
        ("=SUM(A1:A9)", "'=SUM(A1:A9)"),
        ("@cmd", "'@cmd"),
        ("[bold red]x[/]", "[bold red]x[/]"),
        ("\x1b[2Jx\x9b", r"\x1b[2Jx\x9b"),
        ("a\r\n=b\u202e", r"a\r\n=b\u202e"),
    ],
)
def test_an_id_stays_text(id, shown):
    quotes = [quote(id)]
    assert as_table(quotes).splitlines()[2].startswith(shown)
    assert next(csv.DictReader(as_csv(quotes).splitlines()))["id"] == shown
    assert as_json(quotes).replace("\n", "").isprintable()
    assert json.loads(as_json(quotes))[0]["id"] == id


def test_the_book_is_no_destination_under_any_name(save, tmp_path):
    book = save("trades")
    (tmp_path / "soft.csv").symlink_to(book)
    (tmp_path / "hard.csv").hardlink_to(book)
    for name in "book.csv", "soft.csv", "hard.csv":
        with pytest.raises(ValueError, match="the book itself"):
            check_destination(tmp_path / name, book)


@pytest.mark.parametrize(
    ("name", "cause"), [(".", "a folder"), ("no/out.csv", "not exist"), ("out.xlsx", "workbooks")]
)
def test_an_unusable_destination(name, cause, save, tmp_path):
    with pytest.raises(ValueError, match=cause):
        check_destination(tmp_path / name, save("trades"))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(save, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    out = save("old", "out.csv")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_atomically(out, "new")
    assert (out.read_text(), list(tmp_path.iterdir())) == ("old", [out])


def test_a_write_keeps_links_and_permissions(save, tmp_path):
    out, link = save("old", "out.csv"), tmp_path / "latest.csv"
    out.chmod(0o600)
    link.symlink_to(out)
    write_atomically(link, "new")
    assert (out.read_text(), stat.S_IMODE(out.stat().st_mode)) == ("new", 0o600)
    assert link.is_symlink()
