"""Trades that are partly or wholly decided, and brokers' books, from the file to the total."""

import math

import jax
import pytest

import jaxsdmc as sd
from jaxsdmc.book import catalogue, trades
from jaxsdmc.book.pricing import price_trades, price_with_greeks
from jaxsdmc.book.reader import read_book
from jaxsdmc.book.totals import total
from tests.judging import black_scholes

HEADER = "product,strike,maturity,past_fixings,average,lower,monitoring,rebate,spot,rate,vol\n"
FIXED = "asian,100,5D,104|102,,,,,100,3%,20%\n"
KNOCKED_OUT = "european,100,1Y,,,90,continuous,,85,3%,20%\n"
DISCOUNT = math.exp(-0.03 * 5 / 365)


@pytest.fixture
def quotes(save):
    def quotes(content, pricer=price_trades):
        book = read_book(save(content), parameters=catalogue.parameters())
        built, problems = trades.build_trades(book.rows)
        assert not book.problems + problems
        found = list(pricer(built, seed=0, tol=None, rtol=1e-3))
        assert all(quote.converged for quote in found)
        return found

    return quotes


@pytest.mark.parametrize(
    ("row", "value"),
    [
        (FIXED, 3 * DISCOUNT),
        ("asian,100,5D,104|102,geometric,,,,100,3%,20%", (math.sqrt(104 * 102) - 100) * DISCOUNT),
        (KNOCKED_OUT, 0),
        ("european,100,1Y,,,90,continuous,2,90,3%,20%", 2),
        ("european,100,1Y,,,90,0|6M|1Y,2,85,3%,20%", 2),
        ("european,100,0,,,90,12,,105,3%,20%", 5),
    ],
    ids=["fixed", "fixed, geometric", "knocked out", "touched", "hit on a date", "expires today"],
)
def test_a_decided_trade_is_exact(row, value, quotes):
    assert total(quotes(HEADER + row)) == pytest.approx((value, 0), abs=1e-12)


def test_a_barrier_that_is_not_monitored_today_is_still_alive(quotes):
    (quote,) = quotes(HEADER + "european,100,1Y,,,90,1,,85,3%,20%")
    assert quote.price == pytest.approx(black_scholes(85, 100, 0.03, 0.2, 1))


def test_greeks_of_decided_trades(quotes):
    fixed, dead = quotes(HEADER + FIXED + KNOCKED_OUT, price_with_greeks)
    assert {tuple(each) for each in dead.greeks.values()} == {(0, 0)}
    value = 3 * DISCOUNT
    expected = {"delta": 0, "gamma": 0, "vega": 0, "rho": -5 / 365 * value, "theta": 0.03 * value}
    assert {name: each.value for name, each in fixed.greeks.items()} == pytest.approx(expected)
    assert total([fixed, dead]) == pytest.approx((value, 0), abs=1e-12)


@pytest.mark.parametrize(
    ("spot", "product"),
    [
        (85.0, sd.Barrier(sd.European(100, 1), "continuous", lower=90)),
        ([85.0, 100.0], sd.Barrier(sd.WorstOf(100, 1), [0, 1], lower=90)),
    ],
)
def test_any_method_knows_that_a_knocked_out_trade_is_worth_nothing(spot, product):
    model = sd.BlackScholes(spot, 0.03, 0.2)
    estimate = sd.price(model, product, jax.random.key(0), method=sd.Plain(), samples=64)
    assert (estimate.value, estimate.stderr, estimate.converged) == (0, 0, True)


def test_a_fully_fixed_asian_is_pointed_out_and_needs_a_maturity(save):
    rows = read_book(save(HEADER + FIXED.replace("5D", ""))).rows
    assert trades.remarks(rows)[0].startswith("row 2: no fixings to come")
    assert [problem.column for problem in trades.build_trades(rows)[1]] == ["maturity"]


def test_a_brokers_book_from_file_to_total(quotes):
    put, calls = quotes(
        "product,strike,expiry,Right,buySell,multiplier,quantity,spot,rate,vol\n"
        "european,230,1Y,P,BUY,1,1,190,4%,30%\n"
        "european,200,1Y,C,SELL,100,5,190,4%,30%\n"
    )
    assert put.price == pytest.approx(black_scholes(190, 230, 0.04, 0.3, 1, "put"))
    assert total([calls])[0] == pytest.approx(-500 * black_scholes(190, 200, 0.04, 0.3, 1))
