"""Bonds and their options, against the closed forms of Hull and White and of Cox et al."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.methods.plain import PlainPlan
from tests.judging import assert_matches, black

FORWARDS = sd.Curve([1, 3, 9], [0.02, -0.01, 0.04])
PRICES = {2: np.exp(-0.01), 5: np.exp(-0.08)}


@pytest.mark.parametrize("kappa", [0, 0.1, 3])
def test_hull_white(kappa, key):
    model, k = sd.HullWhite(FORWARDS, kappa, 0.015), max(kappa, 1e-12)
    deviation = 0.015 * -np.expm1(-3 * k) / k * np.sqrt(-np.expm1(-4 * k) / (2 * k))
    put = black(PRICES[5] / PRICES[2], 0.935, deviation, PRICES[2], "put")
    found = sd.price(model, sd.BondOption(0.935, 2, 5, "put"), key, samples=2**15)
    assert_matches(found, put, within=1e-3 * put)
    found = sd.price(model, sd.ZeroCouponBond(5, face=100), key, method=sd.Sobol(), samples=2**15)
    assert_matches(found, 100 * PRICES[5], within=2e-3)


def test_hull_white_discounts_along_the_rate_that_it_shows():
    model, times = sd.HullWhite(0.03, 0.5, 0.05), sd.grid(2, 2000)
    path = jax.jit(sd.HullWhite.path)(model, np.random.default_rng(0).normal(size=4000), times)
    interest = np.trapezoid(np.append(path.spot, path.values), dx=1e-3)
    assert -np.log(path.discounts[-1]) == pytest.approx(interest, abs=1e-4)


def cir_bond(kappa, theta, vol, life):
    """`a` and `b` in the price `a exp(−b r)`."""
    h = np.sqrt(kappa**2 + 2 * vol**2)
    below = 2 * h + (kappa + h) * np.expm1(h * life)
    a = (2 * h * np.exp((kappa + h) * life / 2) / below) ** (2 * kappa * theta / vol**2)
    return a, 2 * np.expm1(h * life) / below


def cir_prices(r, kappa, theta, vol, strike, maturity, bond_maturity):
    """The bond that ends with the option, and the call."""
    lives = np.array([maturity, bond_maturity, bond_maturity - maturity])
    a, b = cir_bond(kappa, theta, vol, lives)
    short, long, _ = a * np.exp(-b * r)
    h = np.sqrt(kappa**2 + 2 * vol**2)
    rho = 2 * h / (vol**2 * np.expm1(h * maturity))
    scales = rho + (kappa + h) / vol**2 + np.array([b[2], 0])
    centres = 2 * rho**2 * r * np.exp(h * maturity) / scales
    critical = np.log(a[2] / strike) / b[2]
    chances = stats.ncx2.cdf(2 * critical * scales, 4 * kappa * theta / vol**2, centres)
    return short, long * chances[0] - strike * short * chances[1]


@pytest.mark.parametrize("vol", [0.1, 0.3], ids=["Feller holds", "Feller fails"])
def test_cir(vol, key):
    model = sd.ShortRate(sd.CIR(0.03, 0, 0.5, 0.04, vol))
    products = [sd.ZeroCouponBond(2), sd.BondOption(0.89, 2, 5)]
    for product, truth in zip(products, cir_prices(0.03, 0.5, 0.04, vol, 0.89, 2, 5), strict=True):
        found = sd.price(model, product, key, method=sd.Sobol(sd.PCA(4)), samples=2**15)
        assert_matches(found, truth, within=1e-3 * truth, accuracy=2 * abs(found.bias))


def test_an_exact_process_gets_steps_and_reports_their_bias(key):
    model = sd.ShortRate(sd.BlackScholes(0.05, 1.0, 0.0))
    found = sd.price(model, sd.ZeroCouponBond(1), key, method=PlainPlan(), samples=64)
    error = float(found.value) - np.exp(-0.05 * np.expm1(1))
    assert float(found.bias) == pytest.approx(error, rel=0.01)
    assert not found.converged


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sd.BondOption(0.9, 2, 1), "bond_maturity must be at least the maturity"),
        (lambda: sd.ShortRate(0.03), "process must be a Model"),
        (lambda: sd.ShortRate(sd.BlackScholes([1, 2], 0, 0.1)), "one-dimensional"),
        (lambda: sd.ShortRate(sd.HullWhite(0.03, 0.1, 0.01)), "without ShortRate"),
    ],
)
def test_bad_terms_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


@pytest.mark.parametrize("wrap", [lambda model: model, sd.ShortRate], ids=["asset", "no formula"])
def test_a_bond_option_needs_bond_prices(wrap, key):
    with pytest.raises(ValueError, match="needs a model of the short rate"):
        sd.price(wrap(sd.BlackScholes(0.03, 0, 0.2)), sd.BondOption(0.9, 1, 2), key)
