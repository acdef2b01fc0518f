import jax
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import MODEL, TIMES, assert_matches
from tests.products.lattice import bermudan_put
from tests.references import case

PUT = sd.European(50, 1, "put")
BERMUDAN = sd.Bermudan(PUT, TIMES)
PLAIN = {"method": sd.Plain(), "samples": 2**15}


def truth(spot=50.0, vol=0.3):
    return bermudan_put(spot, 50, 0.05, vol, TIMES)


def test_the_bounds_enclose_the_price_tightly(key):
    lower = sd.price(MODEL, BERMUDAN, key, **PLAIN)
    upper = sd.upper_bound(MODEL, BERMUDAN, key)
    assert_matches(lower, truth(), within=5e-4 * truth(), accuracy=3e-4 * truth())
    assert_matches(upper, truth(), within=1e-3 * truth(), accuracy=1e-3 * truth())


def test_a_stale_policy_widens_the_bounds_around_the_price(key):
    stale = sd.plan(sd.BlackScholes(50, 0.3, 0.15), BERMUDAN, key, method=sd.Plain())
    lower = sd.price(MODEL, BERMUDAN, key, method=stale, samples=2**15)
    upper = sd.upper_bound(MODEL, BERMUDAN, key, plan=stale, samples=2**13)
    assert lower.value + 4 * lower.stderr < truth() < upper.value - 4 * upper.stderr


def test_other_numbers_compile_nothing(key, compiles):
    sd.price(MODEL, BERMUDAN, key, **PLAIN)
    compiles.clear()
    found = sd.price(sd.BlackScholes(45, 0.05, 0.2), BERMUDAN, key, **PLAIN)
    assert compiles == []
    assert_matches(found, truth(45, 0.2), within=2e-3, accuracy=2e-3)


def test_with_no_volatility_the_best_date_is_found(key):
    found = sd.price(sd.BlackScholes(40, 0.05, 0), BERMUDAN, key, **PLAIN)
    assert_matches(found, 50 * np.exp(-0.05 / 12) - 40, within=1e-10, accuracy=1e-10)


def test_a_call_on_the_better_of_two_assets(key):
    model, product, value, accuracy, _ = case("bermudan_max2_s100")
    found = sd.price(model, product, key, method=sd.Plain(), samples=2**17)
    assert_matches(found, value, within=1e-3 * value, accuracy=accuracy)


def test_greeks_match_differences_of_a_lattice(key):
    found = sd.greeks(MODEL, BERMUDAN, key, **PLAIN)
    up, down = truth(50.25), truth(49.75)
    assert_matches(found.delta, (up - down) / 0.5, within=1e-3, accuracy=1e-3)
    assert_matches(found.gamma, (up - 2 * truth() + down) / 0.0625, within=2e-3)
    assert_matches(found.vega, (truth(vol=0.301) - truth(vol=0.299)) / 0.002, within=0.15)


def test_autodiff_is_refused_a_second_derivative(key):
    plan = sd.plan(MODEL, BERMUDAN, key, method=sd.Plain())

    def value(spot):
        model = sd.BlackScholes(spot, 0.05, 0.3)
        return sd.price(model, BERMUDAN, key, method=plan, samples=64).value

    jax.eval_shape(jax.grad(value), 50.0)
    with pytest.raises(ValueError, match="second derivative"):
        jax.eval_shape(jax.hessian(value), 50.0)


def test_a_bond_option_is_exercised_into_the_same_bond_and_today_may_count(key):
    """Far in the money a put is exercised at once, for the strike less today's bond price."""
    option = sd.Bermudan(sd.BondOption(2, 2, 5, "put"), [0, 1])
    found = sd.price(sd.HullWhite(0.05, 0.1, 0.005), option, key, **PLAIN)
    assert_matches(found, 2 - np.exp(-0.25), within=1e-4)


def test_a_plan_for_other_dates_is_refused(key):
    plan = sd.plan(MODEL, BERMUDAN, key, method=sd.Plain())
    with pytest.raises(ValueError, match="make a new plan"):
        sd.price(MODEL, sd.Bermudan(PUT, [0.5]), key, method=plan)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sd.Bermudan(sd.Asian(50, TIMES), TIMES), "depends on the path"),
        (lambda: sd.Bermudan(sd.Lookback(1, "continuous"), TIMES), "depends on the path"),
        (lambda: sd.Bermudan(PUT, [2]), "after the maturity"),
        (lambda: sd.Barrier(BERMUDAN, TIMES, lower=40), "would not see the barrier"),
        (lambda: sd.upper_bound(MODEL, PUT, jax.random.key(0)), "such as sd.Bermudan"),
    ],
)
def test_bad_terms_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()
