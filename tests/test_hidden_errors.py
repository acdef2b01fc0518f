"""Inputs on which replicates agree, or a model's structure misleads, though the value is off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from benchmarks import closed_forms as exact
from jaxsdmc.core.estimate import stack
from tests.judging import assert_matches

DAY = 1 / 365
JUMPS = (0.1, -0.2, 0.1)
MERTON, MARKET = sd.Merton(100, 0.03, 0.2, *JUMPS), exact.Market(100, 0.03, 0.2, 0, DAY)


def keys(count):
    return map(jax.random.key, range(count))


def assert_honest(estimates, truth):
    """None that converged is far off, where Student's t would be once in 40,000."""
    found = stack(estimates)
    gaps = abs(found.value - np.asarray(truth)) / found.stderr
    assert gaps[found.converged].max(initial=0) < 6, found


@pytest.mark.parametrize(("strike", "truth"), [(100, 0.4158818), (97, 0.0045985)])
def test_rare_jumps_are_sampled(strike, truth):
    put = sd.European(strike, DAY, "put")
    found = stack([sd.price(MERTON, put, key, rtol=1e-3) for key in keys(60)])
    assert_matches(found, truth, within=1e-3 * truth, accuracy=5e-8)


def test_rare_jumps_have_their_derivatives():
    def price(elapsed=0.0, intensity=0.1):
        return exact.merton(MARKET._replace(elapsed=elapsed), 100, -1, intensity, *JUMPS[1:])

    found = sd.greeks(MERTON, sd.European(100, DAY, "put"), jax.random.key(4), which="theta")
    assert_matches(found.theta, float(price(1e-9) - price(-1e-9)) / 2e-9, within=0.01)
    slope = float(price(intensity=0.101) - price(intensity=0.099)) / 0.002
    assert_matches(found.model.jump_intensity, slope, within=1e-5)


@pytest.mark.parametrize(("intensity", "strike"), [(0.1, 97), (100, 97), (0.1, 64), (3000, 97)])
def test_the_first_of_several_steps_to_jump_is_stratified_without_bias(intensity, strike, key):
    """The lowest strike is mostly reached by two jumps."""
    jumps = (intensity, -0.2, 0.05)
    put = sd.Payoff(lambda s: jnp.maximum(strike - s[-1], 0), sd.grid(DAY, 4))
    truth = float(exact.merton(MARKET, strike, -1, *jumps))
    found = sd.price(sd.Merton(100, 0.03, 0.2, *jumps), put, key, samples=2**17)
    assert_matches(found, truth, within=truth * (0.03 if strike == 64 else 1e-3))


def test_a_method_that_leaves_rare_jumps_to_chance_says_so():
    put = sd.European(100, DAY, "put")
    found = [sd.price(MERTON, put, key, method=sd.Sobol(), samples=2**12) for key in keys(20)]
    assert_honest(found, 0.4158818)
    assert any("few samples" in each.reason for each in found)
    enough = sd.price(MERTON, put, jax.random.key(4), method=sd.Sobol(), rtol=1e-3)
    assert_matches(enough, 0.4158818, within=5e-4)


def test_jumps_alone_are_not_taken_for_a_path_that_stands_still(key):
    model = sd.Merton(100, 0.03, 0.0, 1e-3, -0.2, 0.1)
    found = sd.price(model, sd.European(90, DAY, "put"), key, method=sd.Sobol(), samples=2**12)
    assert not found.converged


@pytest.mark.parametrize("method", [sd.Sobol(), sd.Stratified([1.0], 128)], ids=["Sobol", "strata"])
def test_a_step_beside_a_smooth_part_counts_in_the_error_bar(method):
    def gap(z, level):
        return jnp.where(z[0] > level, 1.0, 0.0) + 1e-4 * z[0]

    levels = np.linspace(-2, 2, 101)
    found = [
        sd.expectation(gap, 1, key, params=level, method=method, samples=2**12)
        for level, key in zip(levels, keys(101), strict=True)
    ]
    assert_honest(found, stats.norm.sf(levels))
    assert all(each.converged and each.stderr < 1e-3 for each in found)


def test_a_payoff_that_moves_along_one_line_has_a_true_error_bar():
    market, times = exact.Market(100, 0.08332, 0.1595, 0.07067, 0.1675), sd.grid(0.1675, 12)
    model, strikes = sd.BlackScholes(*market[:4]), np.linspace(86, 114, 141)
    asians = [sd.Asian(strike, times, average="geometric") for strike in strikes]
    found = [
        sd.price(model, a, key, samples=2**12) for a, key in zip(asians, keys(141), strict=True)
    ]
    assert_honest(found, [float(exact.geometric_asian(market, k, 1, times)) for k in strikes])
    assert all(each.converged and each.stderr < 1e-3 * each.value for each in found)


def test_a_delta_that_is_a_step_function_has_a_true_error_bar():
    market, times = exact.Market(100, 0.08332, 0.1595, 0.07067, 0.1675), sd.grid(0.1675, 12)
    model, strikes = sd.BlackScholes(*market[:4]), np.append(107.4, np.linspace(84, 107, 140))

    def truth(strike):
        up, down = (market._replace(spot=100 + h) for h in (1e-5, -1e-5))
        prices = [exact.geometric_asian(each, strike, 1, times) for each in (up, down)]
        return float(prices[0] - prices[1]) / 2e-5

    def delta(strike, seed):
        asian = sd.Asian(strike, times, average="geometric")
        return sd.greeks(model, asian, jax.random.key(seed), which="delta", samples=2**13).delta

    found, truths = list(map(delta, strikes, range(30, 171))), list(map(truth, strikes))
    assert_matches(found[0], 0.0401128, within=4e-4)
    assert_honest(found, truths)
    assert all(each.converged and each.stderr < 1e-3 for each in found)
    assert (abs(stack(found).value - np.array(truths)) > 4 * stack(found).stderr).sum() <= 1


def test_a_bond_option_has_a_true_rho():
    market, strikes = exact.Market(1, 0.03, 0.01, 0, 1.0), np.linspace(0.92, 0.955, 60)

    def truth(strike):
        up, down = (market._replace(rate=0.03 + h) for h in (1e-7, -1e-7))
        prices = [exact.hull_white_option(each, strike, 1, 2, 0.1) for each in (up, down)]
        return float(prices[0] - prices[1]) / 2e-7

    def rho(strike, key):
        option = sd.BondOption(strike, 1, 3)
        return sd.greeks(sd.HullWhite(0.03, 0.1, 0.01), option, key, which="rho", samples=2**13).rho

    found = list(map(rho, strikes, keys(60)))
    assert_honest(found, list(map(truth, strikes)))
    assert all(each.converged and each.stderr < 2e-3 for each in found)


@pytest.mark.parametrize(
    ("strike", "level", "vol", "estimator"),
    [
        (100.05, 100.2, 0.02, "finite_difference"),  # whose usual step spans the barrier
        (90, 100.3, 0.5, "finite_difference"),
        (104.5, 110, 0.2, "auto"),  # where few paths reach the strike
    ],
)
def test_a_barrier_a_day_from_maturity_has_true_greeks(strike, level, vol, estimator, key):
    model, h = sd.BlackScholes(100, 0.03, vol), 2**-20
    barrier = sd.Barrier(sd.European(strike, DAY), "continuous", upper=level)
    found = sd.greeks(model, barrier, key, estimator=estimator, samples=2**13)
    down, middle, up = (
        exact.knock_out(MARKET._replace(spot=100 + move, vol=vol), strike, 1, level)
        for move in (-h, 0, h)
    )
    delta, gamma = float((up - down) / (2 * h)), float((up + down - 2 * middle) / h**2)
    assert_matches(found.delta, delta, within=0.02 * abs(delta))
    assert_matches(found.gamma, gamma, within=0.02 * abs(gamma))


@pytest.mark.parametrize(
    ("product", "levels"),
    [
        (sd.European(120, 1), {"upper": 110}),
        (sd.European(80, 1, "put"), {"lower": 90}),
        (sd.Asian(111, [0.5, 1]), {"upper": 110}),
    ],
)
def test_an_option_struck_beyond_its_knock_out_is_worth_exactly_nothing(product, levels, key):
    barrier = sd.Barrier(product, "continuous", **levels)
    found = sd.price(sd.BlackScholes(100, 0.03, 0.2), barrier, key, method=sd.Sobol(), rtol=1e-3)
    assert (found.value, found.stderr, found.converged) == (0, 0, True)


def test_one_that_can_pay_but_did_not_is_not(key):
    barrier = sd.Barrier(sd.European(110 - 1e-5, 1), "continuous", upper=110)
    found = sd.price(sd.BlackScholes(100, 0.03, 0.2), barrier, key, method=sd.Sobol(), samples=64)
    assert "no sample paid" in found.reason


def test_a_bridge_knows_the_correlation_of_an_sde(key):
    loadings = 20 * np.linalg.cholesky([[1, 0.9], [0.9, 1]])
    model = sd.SDE([100, 100], lambda t, x, p: 0 * x, lambda t, x, p: p, loadings, steps=16)
    spread = sd.Barrier(sd.Basket(0, 1, [1, -1]), "continuous", lower=-5)
    found = sd.price(model, spread, key, method=sd.Sobol(sd.PCA()), samples=2**16)
    assert_matches(found, 2.9761, within=0.01)


@pytest.mark.parametrize(
    ("model", "put", "truth"),
    [
        (sd.CEV(100, 0.07056, 880.6, -0.6269, 0.01315), sd.European(48.01, 1.215, "put"), 6.095001),
        (sd.CEV(100, -0.004214, 7021, -0.9743, 0.0272), sd.European(35.88, 2.746, "put"), 16.67159),
    ],
)
def test_paths_are_absorbed_within_a_step(model, put, truth, key):
    """Without that, 64 steps leave a bias of 1% to 2%."""
    found = sd.price(model, put, key, rtol=3e-3, max_samples=2**17)
    assert_matches(found, truth, within=3e-3 * truth)
    assert found.evaluations < 2**19
