"""`greeks_many`, against closed forms and quadrature."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from tests.judging import ASIAN, MODEL, assert_agree, assert_matches, black_scholes

PUT = sd.European(52, 1.5, "put")
FIRST = ("delta", "vega", "rho", "theta")


def one(model, product, key, **options):
    return next(sd.greeks_many([(model, product, key)], **options))


def slope(value, name, at, order=1):
    """A central difference of an exact price in one of its arguments."""
    step = 1e-4 * max(at[name], 0.1)
    up, here, down = (value(**at | {name: at[name] + k * step}) for k in (1, 0, -1))
    return (up - down) / (2 * step) if order == 1 else (up - 2 * here + down) / step**2


def knocked_in(spot, vol, rate, strike, level, elapsed):
    """An up-and-in put, monitored after 9 and 18 months: one integral over the first price."""
    first = 0.75 - elapsed
    halfway = stats.lognorm(vol * first**0.5, scale=spot * np.exp((rate - vol**2 / 2) * first))
    nodes, weights = np.polynomial.legendre.leggauss(200)
    spots = level * (2 + nodes)
    puts = black_scholes(spots, strike, rate, vol, 0.75, "put")
    return np.exp(-rate * first) * level * weights @ (halfway.pdf(spots) * puts)


def test_one_date_is_exact_in_every_field_of_the_trade(key):
    digital = sd.Digital(48, 1.5, cash=3)
    put, cash = sd.greeks_many([(MODEL, PUT, key), (MODEL, digital, key)])
    at = {"spot": 50, "strike": 52, "rate": 0.05, "vol": 0.3, "maturity": 1.5, "kind": "put"}
    fields = {"spot": put.delta, "vol": put.vega, "rate": put.rho, "strike": put.product.strike}
    for name, found in fields.items():
        assert_matches(found, slope(black_scholes, name, at), within=1e-10, accuracy=1e-6)
    assert_matches(put.theta, -slope(black_scholes, "maturity", at), 1e-10, accuracy=1e-6)
    assert_matches(put.gamma, slope(black_scholes, "spot", at, 2), 1e-10, accuracy=1e-6)
    assert (type(put.product), put.product.kind, put.vanna) == (sd.European, "put", None)
    assert put.model.spot.value == put.delta.value
    assert_matches(cash.product.cash, cash.price.value / 3, within=1e-12)


@pytest.mark.parametrize(("level", "knock"), [(58, "in"), (140, "in"), (75, "out")])
def test_a_barrier_that_paths_come_back_from_matches_quadrature(level, knock, key):
    def value(**at):
        plain = black_scholes(
            at["spot"], at["strike"], at["rate"], at["vol"], 1.5 - at["elapsed"], "put"
        )
        return knocked_in(**at) if knock == "in" else plain - knocked_in(**at)

    barrier = sd.Barrier(PUT, [0.75, 1.5], upper=level, knock=knock)
    found = one(MODEL, barrier, key, rtol=1e-3)
    at = {"spot": 50, "vol": 0.3, "rate": 0.05, "strike": 52, "level": level, "elapsed": 0}
    estimates = found.delta, found.vega, found.rho, found.product.product.strike
    for name, each in zip(at, (*estimates, found.product.upper, found.theta), strict=True):
        truth = slope(value, name, at)
        assert_matches(each, truth, within=0.1 * abs(truth), accuracy=1e-5 * abs(truth))
    gamma = slope(value, "spot", at, 2)
    assert_matches(found.gamma, gamma, within=0.05 * abs(gamma), accuracy=1e-5 * abs(gamma))
    assert (found.product.lower, found.product.rebate) == (None, None)
    assert found.price.value == next(sd.price_many([(MODEL, barrier, key)], rtol=1e-3)).value


def test_padding_does_not_show_and_neighbours_do_not_matter(key):
    seasoned = sd.Asian(50, sd.grid(1.0, 5), "put", past_fixings=[45, 47])
    crowd = list(sd.greeks_many([(MODEL, ASIAN, key), (MODEL, seasoned, key)] * 2, which=FIRST))
    assert crowd[3].vega.value == one(MODEL, seasoned, key, which=FIRST).vega.value
    own = sd.greeks(MODEL, ASIAN, key, which=FIRST, samples=2**14)
    for name in FIRST:
        assert_agree(getattr(crowd[0], name), getattr(own, name), within=0.01)
    assert_agree(crowd[0].product.strike, own.product.strike, within=1e-4)
    assert crowd[0].product.times == ASIAN.times
    # A past fixing lowers the strike that the others must reach by its share of the mean.
    past, strike = crowd[1].product.past_fixings, crowd[1].product.strike
    assert past.value == pytest.approx([-strike.value / 7] * 2)
    assert past.replicates.shape == (2, 16)


def test_a_knocked_out_trade_moves_with_its_rebate_alone(key):
    dead = sd.Barrier(PUT, "continuous", lower=50, upper=70, rebate=2)
    found = one(MODEL, dead, key)
    assert_matches(found.price, 2, within=1e-12)
    assert_matches(found.product.rebate, 1, within=1e-12)
    for each in found.delta, found.gamma, found.theta, found.product.lower, found.model.vol:
        assert_matches(each, 0, within=1e-12)


def test_an_unknown_name_raises_at_once_and_a_bad_problem_in_its_turn(key):
    with pytest.raises(ValueError, match=r"which.*delta.*volga"):
        sd.greeks_many(iter(()), which=["speed"])
    found = sd.greeks_many([(MODEL, PUT, key), (MODEL, sd.BestOf(50, 1), key)])
    assert next(found).delta.converged
    with pytest.raises(ValueError, match="several assets"):
        next(found)
    with pytest.raises(ValueError, match="concrete"):
        jax.jit(lambda key: one(MODEL, PUT, key).delta.value)(key)
