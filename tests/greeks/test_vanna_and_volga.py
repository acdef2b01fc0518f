"""Second derivatives in the volatility, against closed forms."""

import numpy as np
import pytest

import jaxsdmc as sd
from benchmarks.greek_coverage import knock_out, truths
from tests.greeks.test_greeks_of_models import heston_call
from tests.judging import MODEL, TIMES, assert_matches, black_scholes

BOTH = ("vanna", "volga")


def assert_both_match(found, value, spot, vol, within):
    exact = truths(lambda spot, _, vol: value(spot, vol), spot, 0.0, vol, spot * 1e-3)
    for name in BOTH:
        size = abs(exact[name])
        assert_matches(getattr(found, name), exact[name], within * size, accuracy=2e-4 * size)


def test_a_call_has_those_of_black_and_scholes(key):
    found = sd.greeks(MODEL, sd.European(60, 1), key, which=BOTH, samples=2**8)
    d1 = (np.log(50 / 60) + 0.05) / 0.3 + 0.15
    density, d2 = np.exp(-d1 * d1 / 2) / (2 * np.pi) ** 0.5, d1 - 0.3
    assert_matches(found.vanna, -density * d2 / 0.3, within=1e-10, accuracy=1e-12)
    assert_matches(found.volga, 50 * density * d1 * d2 / 0.3, within=1e-10, accuracy=1e-12)
    assert found.gamma is None
    assert "volga" in repr(found)


def test_a_kink_that_is_sampled_gets_a_mixed_vanna_and_a_difference_for_volga(key):
    call = sd.European(65, 1)
    found = sd.greeks(MODEL, call, key, which=BOTH, method=sd.Sobol(), samples=2**16)
    assert_both_match(found, lambda s, v: black_scholes(s, 65, 0.05, v, 1), 50, 0.3, within=0.02)
    assert found.vanna.method.startswith("mixed")
    assert found.volga.method.startswith("finite difference")


def test_a_barrier_has_those_of_its_quadrature(key):
    barrier = sd.Barrier(sd.European(50, 1), TIMES, lower=40, upper=70)
    found = sd.greeks(MODEL, barrier, key, which=BOTH, samples=2**16)
    terms = np.asarray(TIMES), 50, 40, 70
    assert_both_match(found, lambda s, v: knock_out(s, 0.05, v, *terms), 50, 0.3, within=0.05)


def test_under_heston_they_are_in_the_root_of_the_variance(key):
    variance = (1.5, 0.09, 0.4, -0.6)
    model = sd.Heston(100, 0.05, 0.05, *variance, steps=32)
    found = sd.greeks(model, sd.European(125, 1), key, which=BOTH, samples=2**14)
    value = lambda spot, vol: heston_call(spot, 0.05, vol**2, *variance, 125, 1)  # noqa: E731
    assert_both_match(found, value, 100, 0.05**0.5, within=0.02)


@pytest.mark.parametrize("vol", [[0.3, 0.2], sd.Curve([2.0], [0.3])], ids=["own", "shared curve"])
def test_each_asset_has_its_own(vol, key):
    """Only the first asset counts."""
    model = sd.BlackScholes([50, 80], 0.05, vol, correlation=0.4)
    found = sd.greeks(model, sd.Basket(60, 1, [1, 0]), key, which=BOTH, samples=2**8)
    exact = truths(lambda s, r, v: black_scholes(s, 60, r, v, 1), 50, 0.05, 0.3, 0.01)
    assert_matches(found.vanna, [exact["vanna"], 0], within=1e-6, accuracy=1e-4)
    volga = exact["volga"] if isinstance(vol, sd.Curve) else [exact["volga"], 0]
    assert found.volga.value.shape == np.shape(volga)
    assert_matches(found.volga, volga, within=1e-6, accuracy=1e-3)


def test_a_model_with_no_vega_has_neither(key):
    model = sd.LocalVol(100, 0.03, lambda t, s: 2 / s**0.5, steps=2)
    found = sd.greeks(model, sd.European(100, 1), key, which=BOTH, method=sd.Plain(), samples=64)
    assert (found.vanna, found.volga) == (None, None)
