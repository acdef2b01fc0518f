"""Kinks and discontinuities with no `where` or `maximum` to show them, against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import integrate, linalg, stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.driver.traced import sample_dependence
from jaxsdmc.methods.plain import PlainPlan
from tests.judging import assert_matches, black_scholes

TIMES = [0.5, 1.0]


def market(spot=102.0):
    return sd.BlackScholes(spot, 0.03, 0.25, 0.01)


def on_last(fn):
    return sd.Payoff(lambda s: fn(s[-1] - 105), TIMES)


def by_quadrature(fn):
    """Delta and gamma, from the derivatives of the lognormal density."""

    def moment(weight):
        def integrand(z):
            return fn(102 * np.exp(0.02 - 0.25**2 / 2 + 0.25 * z) - 105) * weight(z) * pdf(z)

        edge, pdf = (np.log(105 / 102) - 0.02 + 0.25**2 / 2) / 0.25, stats.norm.pdf
        return np.exp(-0.03) * integrate.quad(integrand, -9, 9, points=[edge], limit=200)[0]

    scale = 102 * 0.25
    return moment(lambda z: z / scale), moment(lambda z: (z * z - 1 - 0.25 * z) / scale**2)


def step(x):
    return 1.0 * (x > 0)


def called_back(x):
    return jax.pure_callback(step, jax.ShapeDtypeStruct((), float), x, vmap_method="expand_dims")


def ramp(width):
    return lambda x: jnp.interp(x, jnp.array([-50, 0, width, 50]), jnp.array([0.0, 0, 1, 1]))


# Each with the same function in NumPy, and the estimators of its delta and its gamma.
PAYOFFS = {
    "root of a square": (lambda x: jnp.sqrt(x**2), abs, "pathwise", "mixed"),
    "norm": (lambda x: jnp.linalg.norm(x[None]), abs, "pathwise", "mixed"),
    "rounded corner": (lambda x: jnp.sqrt(x**2 + 1e-14), abs, "pathwise", "mixed"),
    "sign as a quotient": (
        lambda x: 0.5 + 0.5 * abs(x) / x,
        step,
        "finite difference",
        "likelihood ratio",
    ),
    "callback": (called_back, step, *["likelihood ratio"] * 2),
    "knots that coincide": (ramp(0.0), step, *["likelihood ratio"] * 2),
    "steep sigmoid": (lambda x: jax.nn.sigmoid(1e9 * x), step, *["likelihood ratio"] * 2),
    "gentle ramp": (ramp(10.0), lambda x: np.clip(x / 10, 0, 1), "pathwise", "mixed"),
    "logarithm": (lambda x: jnp.log(jnp.exp(x / 50) + 1), None, "pathwise", "pathwise"),
}


@pytest.mark.parametrize("name", PAYOFFS)
def test_delta_and_gamma_match_quadrature(name, key):
    fn, plain, *estimators = PAYOFFS[name]
    found = sd.greeks(market(), on_last(fn), key, samples=2**16)
    truths = by_quadrature(plain or (lambda x: np.logaddexp(x / 50, 0)))
    for greek, truth, estimator in zip((found.delta, found.gamma), truths, estimators, strict=True):
        assert greek.method.startswith(estimator)
        assert_matches(greek, truth, within=0.05 * abs(truth))


def test_two_assets_swap_places(key):
    def exchange(first):
        return black_scholes(first, 95, 0.0, np.sqrt(0.3**2 + 0.2**2 - 0.8 * 0.3 * 0.2), 1.0)

    def first_leads(first):
        drift = np.log(first / 95) - (0.3**2 - 0.2**2) / 2
        return np.exp(-0.05) * stats.norm.cdf(drift / np.sqrt(0.3**2 + 0.2**2 - 0.8 * 0.3 * 0.2))

    model = sd.BlackScholes([100, 95], 0.05, [0.3, 0.2], correlation=0.4)
    dispersion = sd.Payoff(lambda s: jnp.std(s[-1]), [1.0])
    leader = sd.Payoff(lambda s: lax.sort_key_val(s[-1], jnp.array([1.0, 0.0]))[1][-1], [1.0])
    gamma = np.diff([exchange(s) for s in (99.9, 100, 100.1)], 2)[0] / 0.01
    delta = (first_leads(100.01) - first_leads(99.99)) / 0.02
    found = sd.greeks(model, dispersion, key, which="gamma", samples=2**16).gamma
    assert_matches(found, [gamma, gamma * (100 / 95) ** 2], within=0.02 * gamma)
    found = sd.greeks(model, leader, key, which="delta", samples=2**16).delta
    assert_matches(found, [delta, -delta * 100 / 95], within=0.02 * delta)


def value_of(fn, key):
    return lambda spot: (
        sd.price(market(spot), on_last(fn), key, method=sd.Plain(), samples=64).value
    )


def test_a_derivative_of_price_that_would_be_wrong_is_refused(key):
    with pytest.raises(ValueError, match=r"model\.spot moves a jump .* sd\.greeks"):
        jax.eval_shape(jax.grad(value_of(lambda x: abs(x) / x, key)), 102.0)
    with pytest.raises(ValueError, match=r"has a kink.* sd\.greeks"):
        jax.eval_shape(jax.hessian(value_of(lambda x: jnp.sqrt(x**2), key)), 102.0)
    slopes = [jax.jit(jax.grad(value_of(ramp(width), key)))(102.0) for width in (0.0, 10.0)]
    assert np.isnan(slopes[0])
    assert slopes[1] > 0


def returns(s):
    return jnp.log(s[1] / s[0]) + jnp.sqrt(s @ np.array([0.4, 0.6])) + s[1] / s.mean()


SMOOTH_IN_THE_SPOT = [
    market(),
    sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7),
    sd.Merton(100, 0.03, 0.2, 0.1, -0.2, 0.1),
    sd.VarianceGamma(100, 0.03, 0.2, 0.2, -0.1),
    sd.LocalVol(100, 0.03, lambda t, s: 2 / s**0.5),
]
CONTINUOUS = [
    sd.CEV(100, 0.03, 2.0, 0.5),
    sd.CIR(0.04, 0.03, 1.5, 0.04, 0.1),
    sd.HullWhite(0.03, 0.1, 0.01),
    sd.SDE(1.0, lambda t, x, p: -x, lambda t, x, p: x**p, 0.7),
]


@pytest.mark.parametrize("model", SMOOTH_IN_THE_SPOT, ids=lambda model: type(model).__name__)
def test_returns_and_roots_of_prices_are_smooth(model):
    found = sample_dependence(PlainPlan(), Claim(model, sd.Payoff(returns, TIMES)))
    assert (found.discontinuities, found.kinks & 1) == (0, 0)


@pytest.mark.parametrize("model", CONTINUOUS, ids=lambda model: type(model).__name__)
def test_no_parameter_moves_a_discontinuity_in_a_model(model):
    assert sample_dependence(PlainPlan(), Claim(model, sd.European(1, 1))).discontinuities == 0


def test_an_interpolated_local_volatility_is_pathwise(key):
    knots, vols = np.array([60.0, 90, 150]), np.array([0.3, 0.2, 0.18])

    def by_finite_differences(vols):
        """Crank and Nicolson's scheme for the call's price, delta and gamma."""
        s, h, dt = np.linspace(0, 400, 1601), 0.25, 1 / 1000
        spread, drift = (np.interp(s, knots, vols) * s / h) ** 2 / 2, 0.03 * s / (2 * h)
        spread[-1] = drift[-1] = 0
        below, middle, above = spread - drift, -2 * spread - 0.03, spread + drift
        bands = [0, 1, 0] - dt / 2 * np.stack([np.roll(above, 1), middle, np.roll(below, -1)], 1)
        v = np.maximum(s - 100, 0)
        for i in range(1001):  # two implicit half steps damp the kink
            half = linalg.solve_banded((1, 1), bands.T, v)
            v = half if i < 2 else 2 * half - v
        return v[400], (v[401] - v[399]) / (2 * h), np.diff(v[399:402], 2)[0] / h**2

    model = sd.LocalVol(100, 0.03, lambda t, s: jnp.interp(s, knots, vols), steps=32)
    found = sd.greeks(model, sd.European(100, 1), key, samples=2**15)
    _, delta, gamma = by_finite_differences(vols)
    assert found.rho.method.startswith("pathwise")
    assert found.gamma.method.startswith("finite difference")
    assert_matches(found.delta, delta, within=1e-3, accuracy=5e-4)  # the bias of 32 steps
    assert_matches(found.gamma, gamma, within=1e-3)
