import jax
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from tests.exercise.lattice import bermudan, bermudan_greeks
from tests.judging import MODEL, TIMES, assert_matches, black_scholes
from tests.references import case

PUT = sd.European(50, 1, "put")
BERMUDAN = sd.Bermudan(PUT, TIMES)
PLAIN = {"method": sd.Plain(), "samples": 2**15}
FITS = pytest.mark.parametrize("paths", [None, 2**13], ids=["quadrature", "regression"])


def truth(spot=50.0, vol=0.3):
    return bermudan(spot, 50, 0.05, vol, TIMES)


def problem(spot, strike, rate, vol, times, kind="put", dividend=0.0, paths=None):
    """The model and the product, from the lattice's arguments."""
    option = sd.European(strike, times[-1], kind)
    return sd.BlackScholes(spot, rate, vol, dividend), sd.Bermudan(option, times, paths=paths)


def random_terms(rng):
    """From a day to 30 years, volatilities from 0.01 to 2, and strikes up to 3 deviations away."""
    maturity, vol = np.exp(rng.uniform(np.log([1 / 365, 0.01]), np.log([30, 2])))
    rate, dividend = rng.uniform(-0.03, 0.12, 2)
    away = rng.uniform(-3, 3) * min(vol * maturity**0.5, 1.5)
    strike = 100 * np.exp((rate - dividend) * maturity + away)
    return (
        100.0,
        strike,
        rate,
        vol,
        sd.grid(maturity, 12),
        str(rng.choice(["put", "call"])),
        dividend,
    )


@FITS
def test_the_bounds_enclose_the_price_tightly(key, paths):
    product = sd.Bermudan(PUT, TIMES, paths=paths)
    lower = sd.price(MODEL, product, key, **PLAIN)
    upper = sd.upper_bound(MODEL, product, key)
    assert_matches(lower, truth(), within=5e-4 * truth(), accuracy=3e-4 * truth() if paths else 0)
    assert_matches(upper, truth(), within=1e-3 * truth(), accuracy=1e-3 * truth())
    assert "lower bound" in repr(lower)
    assert "lower bound" not in repr(upper)


def test_random_prices_match_the_lattice():
    rng = np.random.default_rng(0)
    for seed in range(24):
        terms = random_terms(rng)
        found = sd.price(*problem(*terms), jax.random.key(seed), **PLAIN)
        value = bermudan(*terms)
        assert_matches(found, value, within=2e-3 * value, accuracy=1e-7 * value)


@FITS
@pytest.mark.parametrize("dividend", [0, 0.03])
def test_a_call_with_a_heavy_tail_is_not_below_the_european(key, paths, dividend):
    terms = 1, 1, 0.0022, 0.8, sd.grid(10, 50), "call", dividend
    found = sd.price(*problem(*terms, paths=paths), key, **PLAIN)
    assert_matches(found, bermudan(*terms), within=5e-4, accuracy=5e-4 if dividend and paths else 0)
    assert found.value + 4 * found.stderr > black_scholes(1, 1, 0.0022, 0.8, 10, "call", dividend)


@pytest.mark.parametrize(
    ("model", "option"),
    [
        (sd.Merton(1, 0.0022, 0.8, 0.5, -0.2, 0.3), sd.European(1, 10)),
        (sd.Heston(1, -0.001, 0.09, 1.5, 0.09, 0.4, -0.5, steps=4), sd.European(1.5, 1, "put")),
        (sd.HullWhite(0.002, 0.1, 1e-4), sd.BondOption(0.9, 1, 30)),
    ],
    ids=["Merton call", "Heston put at a negative rate", "bond call"],
)
def test_no_policy_exercises_where_the_forward_shows_that_waiting_is_better(model, option, key):
    product = sd.Bermudan(option, sd.grid(float(option.maturity), 4), paths=1000)
    plan = sd.plan(model, product, key, method=sd.Plain())
    claim = plan.resolve(Claim(model, product))[1]
    z = np.random.default_rng(0).normal(size=(4096, claim.dim))
    found = jax.jit(jax.vmap(lambda z: claim.product.choices(claim.simulate(z))))(z)
    assert (found.exercise[:, :-1] > 0).mean() > 0.1
    assert not found.stops[:, :-1].any()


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
    assert_matches(found, truth(45, 0.2), within=2e-3)


def test_with_no_volatility_the_best_date_is_found(key):
    found = sd.price(sd.BlackScholes(40, 0.05, 0), BERMUDAN, key, **PLAIN)
    assert_matches(found, 50 * np.exp(-0.05 / 12) - 40, within=1e-10, accuracy=1e-10)


def test_a_call_on_the_better_of_two_assets(key):
    model, product, value, accuracy, _ = case("bermudan_max2_s100")
    found = sd.price(model, product, key, method=sd.Plain(), samples=2**17)
    assert_matches(found, value, within=1e-3 * value, accuracy=accuracy)


def test_greeks_match_differences_of_a_lattice(key):
    found = sd.greeks(MODEL, BERMUDAN, key, **PLAIN)
    right = bermudan_greeks(50, 50, 0.05, 0.3, TIMES)
    bounds = {"delta": 1e-3, "gamma": 2e-3, "vega": 0.05, "rho": 0.05, "theta": 0.02}
    for name, within in bounds.items():
        assert_matches(getattr(found, name), right[name], within)


@pytest.mark.parametrize(("paths", "within"), [(None, 2e-5), (2**13, 8e-4)])
def test_a_greek_includes_the_error_of_the_policy(paths, within):
    """Deep in the money, waiting a day changes the value by 0.03%, but rho by a third or more."""
    terms = 0.28, 0.5, 0.05, 1.7, sd.grid(8 / 365, 8)
    for seed in range(5):
        found = sd.greeks(*problem(*terms, paths=paths), jax.random.key(seed), which="rho", **PLAIN)
        assert_matches(found.rho, -0.003261, within)
        assert found.rho.fixed_stderr > 0


def test_the_greeks_of_a_call_follow_its_tail_hedge(key):
    terms = 1, 1, 0.03, 0.8, sd.grid(10, 8), "call", 0.03
    found = sd.greeks(*problem(*terms, paths=2**13), key, which=["delta", "vega"], **PLAIN)
    right = bermudan_greeks(*terms)
    assert_matches(found.delta, right["delta"], within=0.01)
    assert_matches(found.vega, right["vega"], within=0.02)


def test_greeks_show_the_error_of_a_stale_policy(key):
    stale = sd.plan(sd.BlackScholes(50, 0.3, 0.15), BERMUDAN, key, method=sd.Plain())
    found = sd.greeks(MODEL, BERMUDAN, key, method=stale, samples=2**15).rho
    right = bermudan_greeks(50, 50, 0.05, 0.3, TIMES)["rho"]
    assert abs(found.value - right) > 10 * found.sampling_stderr
    assert_matches(found, right, within=0.5 * abs(right))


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
