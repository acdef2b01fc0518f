"""Preintegration where there is no closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.driver.traced import sample_dependence
from jaxsdmc.numerics.bracketing import PROBES, rising_roots
from jaxsdmc.numerics.normal import FAR
from tests.judging import MODEL, TIMES, assert_matches

ALONG_FIRST = sd.Preintegrated(sd.Sobol(), direction=[1, 0])


def mean_and_slope(f, at, key):
    def mean(level):
        found = sd.expectation(f, 2, key, params=level, method=ALONG_FIRST, samples=2**14)
        return found.value, found

    _, slope, found = jax.jit(lambda x: jax.jvp(mean, (x,), (1.0,), has_aux=True))(at)
    return found, slope


def test_roots_are_found_on_curved_kinked_and_flat_functions():
    def f(x):
        return jnp.stack(
            [
                jnp.exp(2 * x[0]) - 3e4,
                jnp.maximum(x[1], -3.5) + 3.4,
                jnp.minimum(x[2] - 1, 9 * x[2] - 9.01),
                jnp.exp(x[3]) + 1,
                jnp.tanh(x[4]) - 2,
                x[5],
            ]
        )

    roots = jax.jit(lambda: rising_roots(f, jax.vmap(f)(np.tile(PROBES, (6, 1)).T)))()
    np.testing.assert_allclose(roots, [np.log(3e4) / 2, -3.4, 9.01 / 9, -FAR, FAR, 0], atol=1e-8)


def test_a_jump_on_both_sides_has_its_mean_and_derivative(key):
    def truth(level):
        def given(y):
            inside = np.diff(stats.norm.cdf(np.arcsinh([-level - y, level - y])))[0]
            return (1 + y * y) * (1 - inside) * stats.norm.pdf(y)

        return integrate.quad(given, -9, 9)[0]

    found, slope = mean_and_slope(
        lambda z, level: (abs(jnp.sinh(z[0]) + z[1]) > level) * (1 + z[1] ** 2), 2.0, key
    )
    assert_matches(found, truth(2.0), within=1e-3)
    assert slope == pytest.approx((truth(2.001) - truth(1.999)) / 0.002, rel=2e-3)


@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (lambda z, level: 1.0 * ((z[0] - 0.3) ** 2 > level), stats.norm.sf([1.3, 0.7]).sum()),
        (lambda z, level: 1.0 * (jnp.maximum(z[0], z[1]) ** 3 > level), 1 - stats.norm.cdf(1) ** 2),
    ],
    ids=["crosses twice", "level along the line"],
)
def test_a_missed_boundary_keeps_the_mean_and_spoils_the_derivative(f, truth, key):
    found, slope = mean_and_slope(f, 1.0, key)
    assert_matches(found, truth, within=2e-3)
    assert np.isnan(slope)


def test_a_digital_under_a_stepped_model_has_its_delta(key):
    def price(spot):
        model = sd.SDE(
            spot, lambda t, x, p: -x, lambda t, x, p: 0.5 + 0 * x, steps=4, scheme=sd.Euler()
        )
        return sd.price(model, sd.Digital(0.5, 1), key, method=along, samples=2**8).value

    # Euler's steps are linear here, so the last value is normal, and all of it lies along one line.
    loadings = 0.25 * 0.75 ** np.arange(3, -1, -1)
    along = sd.Preintegrated(sd.Plain(), direction=loadings)
    law = stats.norm(0.75**4, np.linalg.norm(loadings))
    value, delta = jax.jit(jax.value_and_grad(price))(1.0)
    np.testing.assert_allclose([value, delta], [law.sf(0.5), law.pdf(0.5) * 0.75**4], rtol=1e-9)


def test_an_array_of_values_is_integrated_in_single_precision(key):
    with jax.enable_x64(False):
        found = sd.expectation(
            lambda z: jnp.exp(z[0] * jnp.array([0.5, 1.0])),
            2,
            key,
            method=ALONG_FIRST,
            samples=2**12,
        )
    assert_matches(found, np.exp([0.125, 0.5]), within=1e-3)


GEOMETRIC = sd.Asian(50, TIMES, average="geometric")


@pytest.mark.parametrize(
    ("product", "kinks", "jumps"),
    [
        (GEOMETRIC, False, False),
        (sd.Barrier(GEOMETRIC, TIMES, upper=70), True, False),
        (sd.Payoff(lambda s: jnp.maximum(s[-1] - 50, 0) * (s > 50).mean(), TIMES), True, False),
        (sd.Payoff(lambda s: jnp.maximum(s[-1] - 50, 0) * jnp.floor(s[0]), TIMES), True, True),
    ],
    ids=["one boundary", "many", "digitals inside the amount", "a jump with no root"],
)
def test_what_is_still_rough_is_known(product, kinks, jumps, key):
    claim = Claim(MODEL, product)
    plan = sd.plan(claim, key, method=sd.Preintegrated(sd.Plain(), direction=np.ones(12)))
    found = sample_dependence(plan, claim)
    assert (bool(found.kinks), bool(found.discontinuities)) == (kinks, jumps)


def test_a_stack_that_makes_no_sense_is_refused():
    with pytest.raises(ValueError, match="cannot wrap Multilevel"):
        sd.Preintegrated(sd.Multilevel())
    with pytest.raises(ValueError, match="another Preintegrated"):
        sd.Preintegrated(sd.Preintegrated())
