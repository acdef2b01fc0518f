"""The regressed hedge. That of lognormal extremes is tested with `Auto`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxsdmc as sd
from jaxsdmc.methods.derived import Derived
from jaxsdmc.methods.martingale_control import MartingaleControl
from tests.judging import assert_agree, assert_errors_match_spread, assert_matches, black_scholes

TIMES = sd.grid(1.0, 24)
HEDGED = MartingaleControl(sd.Plain())
CALL = sd.European(50.0, 1.0)


def heston(spot=50.0, v0=0.04, vol_of_vol=0.5, rho=-0.7):
    return sd.Heston(spot, 0.05, v0, 1.5, v0, vol_of_vol, rho, steps=24)


def test_a_stepped_lookback_is_hedged_and_its_plan_stays_unbiased_elsewhere(key):
    lookback = sd.Payoff(lambda s: s.max() - s[-1], TIMES)
    models = heston(), heston(20.0, 0.3, 1.2, 0.4)
    plan, stale = (sd.plan(each, lookback, key, method=Derived()) for each in models)
    plain = sd.price(heston(), lookback, key, method=sd.Plain(), samples=2**18)
    keys = jax.random.split(key, 24)
    runs = [sd.price(heston(), lookback, each, method=plan, samples=2**12) for each in keys]
    assert plan.name == "MartingaleControl(Sobol(BrownianBridge))"
    assert_errors_match_spread(runs)
    assert np.mean([each.stderr**2 for each in runs]) * 2**12 < plain.stderr**2 * 2**18 / 15
    for method in (plan, stale):
        found = sd.price(heston(), lookback, keys[0], method=method, samples=2**17)
        assert_agree(found, plain, within=0.04)


def test_it_stacks_on_a_closed_form(key):
    model = heston(vol_of_vol=0.0)  # lognormal, with half of its noise in the other normals
    found = sd.price(model, CALL, key, method=sd.Preintegrated(HEDGED), samples=2**14)
    assert found.method == "Preintegrated(MartingaleControl(Plain))"
    # Unhedged, the conditional price has a deviation of about 4.7.
    assert_matches(found, black_scholes(50, 50, 0.05, 0.2, 1), 4.7 / 8 / 2**7, accuracy=1e-4)


def test_it_is_fitted_under_jit_and_biases_no_derivative(key):
    def price(vol):
        coefficients = (lambda t, x, p: 0 * x, lambda t, x, p: p + 0 * x)
        model = sd.SDE(50.0, *coefficients, vol, steps=24, scheme=sd.Euler())
        found = sd.price(model, CALL, key, method=HEDGED, samples=2**14)
        return found.value, found

    vega, found = jax.jit(jax.grad(price, has_aux=True))(10.0)
    deviation = (0.5 - 1 / (2 * np.pi)) ** 0.5  # of a standard normal's positive part
    assert_matches(found, 10 / (2 * np.pi) ** 0.5, within=10 * deviation / 5 / 2**7)
    assert abs(vega - 1 / (2 * np.pi) ** 0.5) < 4 * deviation / 2**7


class Backwards(sd.Model):
    """A Brownian motion whose first step takes the last normal."""

    spot: float

    def path(self, z, times):
        values = self.spot + jnp.cumsum(z[::-1] * jnp.sqrt(jnp.diff(times, prepend=0.0)))
        return sd.Path(times, self.spot, values, jnp.ones_like(times))


def test_a_path_that_reads_later_normals_is_not_hedged(key):
    squares = sd.Payoff(lambda s: (s**2).mean(), TIMES)
    found = sd.price(Backwards(0.0), squares, key, method=HEDGED, samples=2**14)
    assert_matches(found, TIMES.mean(), within=0.006)


def test_what_has_no_path_to_hedge_is_left_to_the_inner_method(key):
    assert sd.plan(sd.Integrand(jnp.sum, 24), key, method=HEDGED).name == "Plain"
    assert sd.plan(sd.BlackScholes(50, 0.05, 0.2), CALL, key, method=HEDGED).name == "Plain"
