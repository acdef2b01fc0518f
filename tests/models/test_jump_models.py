import jax
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import assert_matches, black_scholes
from tests.references import CASES, case, mentions

CALLS = [n for n in CASES if mentions(n, "Merton", "VarianceGamma") and mentions(n, "call")]


@pytest.mark.parametrize("name", CALLS)
def test_the_default_method_matches(name, key):
    model, product, value, accuracy, _ = case(name)
    found = sd.price(model, product, key, samples=2**18)
    assert_matches(found, value, within=1e-3 * value, accuracy=accuracy)


def test_small_steps_add_up_to_the_same_distribution_with_the_same_derivative(key):
    """Each step has a gamma shape of 1/16, and `log S` has known moments."""
    squared = sd.Payoff(lambda s: jax.numpy.log(s[-1] / 100) ** 2, sd.grid(0.25, 8))

    def truth(nu):
        mean = 0.25 * (-0.3 + np.log1p(-nu * (-0.3 + 0.02)) / nu)
        return 0.25 * (0.04 + 0.09 * nu) + mean**2

    model = sd.VarianceGamma(100, 0, 0.2, nu=0.5, theta=-0.3)
    found = sd.greeks(model, squared, key, which=(), method=sd.Plain(), samples=2**19)
    assert_matches(found.price, truth(0.5), within=3e-4)
    assert_matches(found.model.nu, (truth(0.5001) - truth(0.4999)) / 2e-4, within=1e-3)


def test_merton_with_no_jumps_is_black_scholes_but_for_the_derivative_in_them(key):
    def value(model):
        return sd.price(model, sd.European(100, 1), key, method=sd.Plain(), samples=2**18).value

    found, slopes = jax.value_and_grad(value)(sd.Merton(100, 0.05, 0.2, 0, -0.1, 0.2))
    up, level, down = (black_scholes(100 + h, 100, 0.05, 0.2, 1) for h in (0.01, 0, -0.01))
    assert found == pytest.approx(level, rel=0.012)
    assert slopes.spot == pytest.approx((up - down) / 0.02, rel=0.008)
    assert np.isnan(slopes.jump_intensity)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sd.Merton(100, 0, 0.2, -1, 0, 0.1), "jump_intensity must be finite and at least"),
        (lambda: sd.VarianceGamma(100, 0, 0.2, 0, 0), "nu must be positive"),
        (lambda: sd.VarianceGamma(100, 0, 0.2, 2, 0.5), "below 1 .* but is 1.04"),
    ],
)
def test_bad_parameters_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()
