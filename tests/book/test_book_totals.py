"""Greeks added up by underlying, and the column that names it."""

import math
from dataclasses import replace

import pytest

from jaxsdmc.book.pricing import Measured, Quote
from jaxsdmc.book.problems import BookError
from jaxsdmc.book.reader import read_book
from jaxsdmc.book.report import as_table, describe_totals
from jaxsdmc.book.totals import exposures
from jaxsdmc.book.trades import Trade, build_trades

HEADER, CALL = "product,strike,maturity,spot,rate,vol", "european,50,1,50,5%,30%"


def held(row, names, quantity, delta, terms=None, spots=None, **others):
    names = tuple(filter(None, names.split("|")))
    spots = (50.0,) * max(len(names), 1) if spots is None else spots
    trade = Trade(row, str(row), quantity, None, None, str(terms or row).encode(), names, spots)
    greeks = {"delta": delta, "gamma": None, "vega": None} | others
    measured = {name: each and Measured(*each) for name, each in greeks.items()}
    return Quote(trade, 1.0, 0.01, True, "", "Plain", 1024, measured)


def totals(*quotes, greek="delta"):
    return {each.underlying: each.greeks[greek] for each in exposures(quotes)}


def test_each_asset_goes_to_its_name_and_independent_errors_add_in_squares():
    pair = held(3, "B|A", -100, ([0.1, 0.2], [0.05, 0.04]))
    found = totals(held(2, "A", 100, (0.5, 0.03)), pair)
    assert found == {"A": pytest.approx((30, 5)), "B": pytest.approx((-10, 5))}


def test_the_same_terms_share_an_error_only_under_one_name():
    long, short = held(2, "A", 3, (0.5, 0.01)), held(3, "A", -2, (0.5, 0.01), terms=2)
    found = totals(long, short, held(4, "B", -1, (0.5, 0.01), terms=2))
    assert found == {"A": (0.5, 0.01), "B": (-0.5, 0.01)}


def test_two_assets_of_the_same_terms_do_not_pass_for_independent():
    delta = [0.1, 0.2], [0.03, 0.04]
    found = totals(held(2, "A|B", 1, delta), held(3, "B|A", -1, delta, terms=2))
    assert found["A"] == pytest.approx((-0.1, 0.07))


def test_assets_without_names_go_by_their_spot():
    one, two = (0.5, 0.0), ([0.1, 0.2], [0.0, 0.0])
    quotes = [held(2, "", 1, one), held(3, "", 1, one), held(4, "", 1, one, spots=(60.5,))]
    quotes += [held(5, "", 1, two, spots=(50, 50)), held(6, "INDEX", 1, two, spots=(50, 50))]
    assert {name: each.value for name, each in totals(*quotes).items()} == {
        **{"spot 50": 1, "spot 60.5": 0.5, "spot 50|50 #1": 0.1, "spot 50|50 #2": 0.2},
        **{"INDEX #1": 0.1, "INDEX #2": 0.2},
    }


def test_a_total_names_the_rows_that_it_doubts_or_leaves_out():
    good = held(2, "A", 1, (0.5, 0.01), vega=(7.0, 0.1))
    failed = replace(held(3, "A", 1, (math.nan, math.nan)), doubtful=frozenset({"delta"}))
    shared = held(4, "A|B", 2, ([0.1, 0.2], [0.01, 0.01]), vega=(3.0, 0.1))
    quotes = [good, failed, shared]
    assert totals(*quotes, greek="vega") == {"A": (7, 0.1), "B": None, "A|B": (6, 0.2)}
    remarks = (
        "delta NOT CONVERGED in row 3; vega leaves out row 4, where several assets share one; "
        "vega leaves out row 3, where the model has none"
    )
    cells = "A nan nan - 7.00 0.1"
    assert " ".join(as_table(quotes).splitlines()[-3].split()) == f"{cells} {remarks}"
    assert describe_totals(quotes)[1] == (
        f"total on A: delta nan, standard error nan; vega 7.00, standard error 0.1; {remarks}"
    )


@pytest.mark.parametrize(
    ("headings", "cells", "names"),
    [
        ("Underlying", "AAA", ("AAA",)),
        ("Ticker", "7203", ("7203",)),
        ("Symbol,Underlying Symbol", "X,AAA", ("AAA",)),
        ("Symbol,Root", "AAPL  270115C00230000,AAPL", ("AAPL",)),
        ("Underlying", "49.75", ()),
    ],
)
def test_the_names_of_options_are_read_only_for_totals(headings, cells, names, save):
    path = save(f"{HEADER},{headings}\n{CALL},{cells}\n")
    for wanted in True, False:
        (trade,), _ = build_trades(read_book(path, by_underlying=wanted).rows)
        assert (trade.underlyings, trade.spots) == (names if wanted else (), (50,))


def test_a_column_of_names_is_still_judged_by_its_cells(save):
    with pytest.raises(BookError, match="calls and puts"):
        read_book(save(f"{HEADER},Asset\n{CALL},put\n"), by_underlying=True)
