"""Autocallables, TARFs, cliquets and range accruals in a book, new or seasoned."""

import csv
import json
from pathlib import Path

import equinox as eqx
import pytest

import jaxsdmc as sd
from jaxsdmc.book import catalogue, trades
from jaxsdmc.book.pricing import Measured, Quote, price_trades
from jaxsdmc.book.problems import BookError, describe
from jaxsdmc.book.reader import read_book
from jaxsdmc.book.report import as_csv, as_json, as_table
from jaxsdmc.book.totals import total

EXAMPLE = Path(__file__).parents[2] / "examples" / "notes.csv"
MARKET = {"maturity": "1Y", "fixings": 4, "spot": 100, "rate": "3%", "vol": "30%"}
NOTE = MARKET | {"product": "autocallable", "initial": 100, "coupon": "2%", "protection": "60%"}
PAIR = NOTE | {"underlyings": "AAA|BBB", "spot": "100|50", "initial": "110|45", "correlation": 0.5}
TARF = MARKET | {"product": "tarf", "strike": 100, "target": 30}
CLIQUET = MARKET | {"product": "cliquet"}
RANGE = MARKET | {"product": "range accrual", "lower": 90, "upper": 115}
CALL = MARKET | {"product": "european", "strike": 100, "fixings": ""}
TIMES = sd.grid(1, 4)


@pytest.fixture
def book(save):
    def book(*rows):
        columns = list({column: None for row in rows for column in row})
        lines = [columns, *([str(row.get(column, "")) for column in columns] for row in rows)]
        return read_book(save("\n".join(map(",".join, lines))), parameters=catalogue.parameters())

    return book


@pytest.fixture
def build(book):
    def build(*rows):
        read = book(*rows)
        built, problems = trades.build_trades(read.rows)
        return built, describe(read.problems + problems)

    return build


def test_the_example():
    read = read_book(EXAMPLE, parameters=catalogue.parameters())
    built, problems = trades.build_trades(read.rows)
    assert not [*problems, *read.problems, *read.notes, *trades.remarks(read.rows)]
    expected = [
        sd.Autocallable(sd.grid(3, 12), [100, 50, 80], 0.02, coupon_barrier=0.7),
        sd.Autocallable(
            [2 / 12, 8 / 12, 14 / 12], 125, 0.04, [0.95, 0.9, 0.85], 0.85, 0.6, True, "continuous",
            missed_coupons=2,
        ),
        sd.TARF(1.02, sd.grid(1, 12), 0.3, leverage=2, final="none", past_gains=0.08),
        sd.Cliquet([0.5, 1.5, 2.5], 0, 0.08, 0.16, past_returns=[0.11, -0.04], last_fixing=97),
        sd.RangeAccrual(sd.grid(0.5, 26), 90, 115, past_in_range=20, past_out_of_range=6),
    ]  # fmt: skip
    assert eqx.tree_equal([trade.product for trade in built], expected)
    assert built[0].underlyings == ("AAA", "BBB", "CCC")


def test_a_template_needs_no_row_of_every_product(save):
    header, *lines = EXAMPLE.read_text().splitlines()
    for line, row in zip(lines, read_book(EXAMPLE).rows, strict=True):
        assert [each.values for each in read_book(save(f"{header}\n{line}")).rows] == [row.values]


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        (NOTE | {"product": "Phoenix Note"}, sd.Autocallable(TIMES, 100, 0.02)),
        (NOTE | {"knock_in": "European"}, sd.Autocallable(TIMES, 100, 0.02)),
        (NOTE | {"KI dates": 12}, sd.Autocallable(TIMES, 100, 0.02, knock_in=sd.grid(1, 12))),
        (NOTE | {"Knocked In": "TRUE"}, sd.Autocallable(TIMES, 100, 0.02, knocked_in=True)),
        (NOTE | {"Autocall Trigger (%)": 105}, sd.Autocallable(TIMES, 100, 0.02, autocall=1.05)),
        (PAIR, sd.Autocallable(TIMES, [110, 45], 0.02)),
        (TARF | {"final": "None", "kind": "P"}, sd.TARF(100, TIMES, 30, "put", final="none")),
        (TARF | {"final": "n/a", "Gearing": 2}, sd.TARF(100, TIMES, 30, leverage=2)),
        (
            TARF | {"lower": 80, "monitoring": 4},
            sd.Barrier(sd.TARF(100, TIMES, 30), TIMES, lower=80),
        ),
        (CLIQUET, sd.Cliquet([0, *TIMES])),
        (CLIQUET | {"last_fixing": 97}, sd.Cliquet(TIMES, last_fixing=97)),
        (RANGE | {"cash": 5}, sd.RangeAccrual(TIMES, 90, 115, 5)),
    ],
)
def test_product(row, expected, build):
    built, messages = build(row)
    assert not messages
    assert eqx.tree_equal(built[0].product, expected)


@pytest.mark.parametrize(
    ("row", "column", "cause"),
    [
        (NOTE | {"initial": ""}, "initial", "missing"),
        (NOTE | {"initial": "100%"}, "initial", "percentage"),
        (PAIR | {"initial": 100}, "initial", "one price for each asset"),
        (PAIR | {"underlyings": "AAA|BBB|CCC"}, "underlyings", "names 3 assets, but spot has 2"),
        (PAIR | {"underlyings": "AAA|AAA"}, "underlyings", "each asset once"),
        (NOTE | {"coupon": 2}, "coupon", "ambiguous"),
        (NOTE | {"protection": 60}, "protection", "ambiguous"),
        (NOTE | {"autocall": "100%|95%"}, "autocall", "one for each of the 4 times"),
        (NOTE | {"memory": "maybe"}, "memory", "not yes or no"),
        (NOTE | {"missed_coupons": 1}, "missed_coupons", "without memory"),
        (NOTE | {"knock_in": "60%"}, "knock_in", "the level in protection"),
        (NOTE | {"knock_in": 1}, "knock_in", "a past hit in knocked_in"),
        (NOTE | {"knock_in": 60, "protection": ""}, "protection", "missing"),
        (NOTE | {"lower": 60, "monitoring": 4}, "lower", "autocall and protection"),
        (NOTE | {"fixings": "3M|6M"}, "maturity", "not the last of fixings"),
        (NOTE | {"fixings": "6M|3M|1Y"}, "fixings", "must increase"),
        (NOTE | {"maturity": ""}, "maturity", "missing"),
        (TARF | {"past_gains": 30}, "past_gains", "below target"),
        (TARF | {"final": "half"}, "final", "not full or part or none"),
        (CLIQUET | {"local_cap": 8}, "local_cap", "ambiguous"),
        (CLIQUET | {"local_floor": "9%", "local_cap": "8%"}, "local_floor", "above local_cap"),
        (CLIQUET | {"past_returns": "3%"}, "last_fixing", "missing"),
        (RANGE | {"lower": 120}, "lower", "above upper"),
        (RANGE | {"monitoring": 4}, "monitoring", "does not apply to RangeAccrual"),
        (CALL | {"coupon": "2%"}, "coupon", "does not apply to European"),
    ],
)
def test_bad_row(row, column, cause, build):
    built, (message,) = build(NOTE, row)
    assert len(built) == 1
    assert message.startswith(f"row 3, column {column}:")
    assert cause in message


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (NOTE | {"Coupon (% p.a.)": 8}, "not a rate a year"),
        (NOTE | {"Final Trigger": "70%"}, "term of the autocallable in row 2"),
        (NOTE | {"Status": "Knocked in"}, "knocked_in"),
        (NOTE | {"Style": "American"}, "exercise styles"),
        (NOTE | {"quantity": 1, "Notional": 1e6}, "on a notional of 1,"),
        (TARF | {"Notional": 1e6}, "looks like a quantity"),
        (TARF | {"AccruedAmount": 12}, "term of the tarf"),
        (CLIQUET | {"Cap": "8%"}, "term of the cliquet"),
        (RANGE | {"Days in range": 12}, "term of the range"),
    ],
)
def test_a_term_under_another_heading_is_not_passed_over(row, cause, book):
    with pytest.raises(BookError, match=cause):
        book(row)


def test_a_book_of_options_may_use_the_same_headings_for_other_things(book):
    others = {"Target": 120, "Leverage": "5x", "Initial Margin": 9, "Final": "y", "Underlying": "A"}
    read = book(CALL | others)
    assert read.rows == book(CALL).rows
    assert read.notes[0].startswith("ignored unknown columns")


def test_idle_terms_may_be_filled_in_on_every_row(build):
    idle = {"memory": "no", "knocked_in": 0, "missed_coupons": 0, "leverage": 0, "final": "none"}
    built, messages = build(CALL | idle, NOTE | idle, TARF | idle)
    assert not messages
    assert built[0].fingerprint == build(CALL)[0][0].fingerprint
    assert built[1].fingerprint == build(NOTE | {"underlyings": "AAA"})[0][0].fingerprint


def test_a_notional_is_the_quantity_of_a_note(build):
    (trade,), _ = build(NOTE | {"Notional (EUR)": 250000, "side": "sell"})
    assert trade.quantity == -250000


def test_defaults_that_may_be_slips_are_pointed_out(book):
    rows = book(
        PAIR | {"correlation": ""}, NOTE | {"protection": ""}, CLIQUET | {"fixings": "6M|1Y"}
    )
    assert [note.split(",")[0] for note in trades.remarks(rows.rows)] == [
        "row 3: no protection",
        "row 2: no correlation",
        "row 4: no last_fixing",
    ]


def test_the_results_name_the_assets_of_each_greek(build):
    built, _ = build(PAIR | {"underlyings": "=A|BBB"}, CALL)
    deltas = Measured([0.25, 0.5], [0.01, 0.01]), Measured(0.6, 0.01)
    quotes = [
        Quote(trade, 1.0, 0.01, True, "", "Plain", 1024, {"delta": delta})
        for trade, delta in zip(built, deltas, strict=True)
    ]
    assert as_table(quotes).splitlines()[2].split()[-2:] == ["'=A|BBB", "0.250(10)|0.500(10)"]
    assert [r["underlyings"] for r in csv.DictReader(as_csv(quotes).splitlines())] == [
        "'=A|BBB",
        "",
    ]
    assert [r["underlyings"] for r in json.loads(as_json(quotes))] == [["=A", "BBB"], []]
    assert "underlyings" not in as_csv(quotes[1:]) + as_json(quotes[1:]) + as_table(quotes[1:])


def test_seasoned_trades_from_file_to_total(build):
    """Their last fixing is today, so each is worth what its terms pay at the spot."""
    today = {"maturity": 0, "fixings": 1}
    built, _ = build(
        PAIR | today | {"coupon_barrier": "90%", "memory": "y", "missed_coupons": 2, "qty": 100},
        TARF | today | {"strike": 90, "past_gains": 26, "final": "part", "qty": -1},
        CLIQUET | today | {"last_fixing": 80, "past_returns": "5%", "local_cap": "10%", "qty": 10},
        RANGE | today | {"past_in_range": 2, "past_out_of_range": 1, "qty": 4},
    )
    quotes = list(price_trades(built, seed=0, tol=None, rtol=1e-3))
    assert [quote.price for quote in quotes] == pytest.approx([1.06, 4, 0.15, 0.75])
    assert total(quotes) == pytest.approx((106 - 4 + 1.5 + 3, 0), abs=1e-9)
