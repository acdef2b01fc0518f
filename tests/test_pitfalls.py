"""Small inputs on which other pricers have gone wrong, with the right answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.numerics.normal import normal_from_bits
from jaxsdmc.numerics.sobol import DIMENSIONS
from tests.judging import MODEL, TIMES, assert_matches, black, black_scholes
from tests.references import case

CALL = sd.European(50, 1)
DISCOUNTS = np.exp(-0.05 * TIMES)


def in_spot(model, product, key, method):
    def value(spot):
        moved = sd.BlackScholes(spot, model.rate, model.vol)
        return sd.price(moved, product, key, method=method, samples=64).value

    return value


def test_a_gamma_by_autodiff_is_right_or_refused_but_never_zero(key):
    problem = case("european_k10")[:2]
    auto, plain = (jax.hessian(in_spot(*problem, key, how)) for how in (sd.Auto(), sd.Plain()))
    assert jax.jit(auto)(10.0) == pytest.approx(0.39288, rel=1e-5)
    with pytest.raises(ValueError, match=r"Use sd\.greeks"):
        jax.jit(plain)(10.0)


@pytest.mark.parametrize(
    "digital",
    [sd.Digital(105, 0.5), sd.Payoff(lambda s: jnp.where(s[-1] > 105, 1.0, 0.0), [0.5])],
    ids=["built in", "written"],
)
def test_a_digitals_delta_is_right_or_refused_but_never_zero(digital, key):
    model = case("digital_k105").model
    auto, plain = (jax.grad(in_spot(model, digital, key, how)) for how in (sd.Auto(), sd.Plain()))
    assert jax.jit(auto)(model.spot) == pytest.approx(0.021380, abs=1e-6)
    with pytest.raises(ValueError, match=r"Use sd\.greeks"):
        jax.jit(plain)(model.spot)


@pytest.mark.parametrize("method", [sd.Auto(), sd.Plain()], ids=["Auto", "Plain"])
def test_a_known_payoff_has_no_error(method, key):
    still = sd.BlackScholes(50, 0.05, 0.0)
    hit = {"monitoring": [0, 1], "lower": 50, "rebate": 3}
    for model, product, value in [
        (MODEL, sd.European(40, 0), 10),
        (MODEL, sd.Asian(50, [], past_fixings=[50, 60], maturity=0), 5),
        (still, CALL, 50 - 50 * DISCOUNTS[-1]),
        (still, sd.European(60, 1), 0),
        (MODEL, sd.Barrier(CALL, [0, 1], lower=50), 0),
    ]:
        found = sd.price(model, product, key, method=method, samples=2**10)
        assert_matches(found, value, within=1e-12, accuracy=1e-13)
    knocked = sd.price(MODEL, sd.Barrier(CALL, **hit), key, method=method, samples=2**10)
    assert knocked.value == pytest.approx(3, rel=1e-14)


@pytest.mark.parametrize(("vol", "maturity"), [(0.0, 1.0), (0.3, 0.0)])
def test_nothing_random_leaves_finite_greeks(vol, maturity, key):
    found = sd.greeks(sd.BlackScholes(50, 0.05, vol), sd.European(40, maturity), key)
    rho = 40 * maturity * np.exp(-0.05 * maturity)
    for greek, truth in zip(("delta", "gamma", "vega", "rho"), (1, 0, 0, rho), strict=True):
        assert_matches(getattr(found, greek), truth, within=1e-9, accuracy=1e-9)


def test_heston_far_from_the_feller_condition(key):
    model = sd.Heston(50, 0.05, 0.04, 0.5, 0.04, 1.1, 0.1, steps=12)
    assert (sd.simulate(model, TIMES, key, paths=2**12) > 0).all()

    def forward(model):
        asset = sd.Payoff(lambda s: s[-1], TIMES)
        found = sd.price(model, asset, key, method=sd.Plain(), samples=2**16)
        return found.value, found

    slopes, found = jax.jit(jax.grad(forward, has_aux=True))(model)
    assert_matches(found, 50, within=0.1)
    assert np.isfinite(jax.tree.leaves(slopes)).all()


@pytest.mark.parametrize("x64", [True, False])
def test_a_coordinate_of_all_zeros_or_all_ones_is_a_finite_normal(x64):
    with jax.enable_x64(x64):
        ends = normal_from_bits(np.array([0, 2**32 - 1], np.uint32))
    np.testing.assert_allclose(ends, [-6.338, 6.338], atol=1e-3)


def last_squared(z):
    return z[-1] ** 2


def test_more_dimensions_than_the_generator_has_are_right_and_more_points_refused(key):
    found = sd.expectation(last_squared, DIMENSIONS + 4, key, method=sd.Sobol(), samples=2**13)
    assert_matches(found, 1, within=0.03)
    with pytest.raises(ValueError, match="samples must be at most"):
        sd.expectation(last_squared, 1, key, method=sd.Sobol(), samples=2**40)


@pytest.mark.parametrize("dim", [1, DIMENSIONS + 4])
def test_each_key_has_its_own_scramble_and_keeps_it(dim):
    runs = [
        sd.expectation(last_squared, dim, jax.random.key(seed), method=sd.Sobol(), samples=992)
        for seed in (0, 0, 1)
    ]
    zero, again, one = (each.replicates for each in runs)
    np.testing.assert_array_equal(zero, again)
    assert len(np.unique([zero, one])) == 62
    assert abs(np.corrcoef(zero, one)[0, 1]) < 4 / 31**0.5


def test_mirroring_an_even_function_shows_its_loss_in_the_error_bar(key):
    found = sd.expectation(lambda z: jnp.abs(z[0]), 1, key, method=sd.Antithetic(), tol=2e-3)
    assert_matches(found, (2 / jnp.pi) ** 0.5, within=2e-3)
    assert found.stderr**2 * found.samples == pytest.approx(2 * (1 - 2 / jnp.pi), rel=0.03)


def test_an_asians_past_counts_and_it_is_discounted_from_its_payment(key):
    seasoned = sd.Asian(50, [0.5], past_fixings=[40, 70], maturity=2)
    truth = black(50 * np.exp(0.025), 150 - 110, 0.3 * 0.5**0.5, np.exp(-0.1)) / 3
    found = sd.price(MODEL, seasoned, key, samples=2**10)
    assert_matches(found, truth, within=1e-9, accuracy=1e-9)
    finished = sd.Asian(50, [], past_fixings=[40, 70], maturity=2)
    found = sd.price(MODEL, finished, key, samples=2**10)
    assert_matches(found, 5 * np.exp(-0.1), within=1e-12, accuracy=1e-13)


def test_a_barrier_that_is_already_crossed_has_been_hit(key):
    model, call = sd.BlackScholes(40, 0.05, 0.3), sd.European(40, 1)
    barriers = [sd.Barrier(call, "continuous", 45, knock=k, rebate=3) for k in ("out", "in")]
    found = sd.price(model, barriers, key, samples=2**14)
    assert_matches(found[0], 3, within=1e-3, accuracy=1e-12)
    assert_matches(found[1], black_scholes(40, 40, 0.05, 0.3, 1), within=1e-3)


def test_continuous_is_not_merely_frequent(key):
    model = sd.BlackScholes(50, 0.01, 0.3)
    found = sd.price(model, sd.Barrier(CALL, "continuous", upper=65), key, samples=2**14)
    assert_matches(found, 0.73153, within=1e-4, accuracy=5e-6)
    frequent = sd.Barrier(CALL, sd.grid(1, 500), upper=65)
    found = sd.price(model, frequent, key, method=sd.Plain(), samples=2**18)
    assert_matches(found, 0.80, within=5e-3, accuracy=5e-3)


def test_perfectly_correlated_assets_move_as_one(key):
    model = sd.BlackScholes([50, 25], 0.0, 0.3, correlation=1.0)
    paths = sd.simulate(model, [0, 0.5, 1], key, paths=100)
    assert paths.shape == (100, 3, 2)
    np.testing.assert_allclose(paths[..., 0], 2 * paths[..., 1], rtol=1e-14)
    np.testing.assert_array_equal(paths[:, 0], [[50, 25]] * 100)
    basket = sd.price(model, sd.Basket(70, 1, [1, 1]), key, samples=2**12)
    assert_matches(basket, black(75, 70, 0.3), within=1e-10, accuracy=1e-11)


def test_a_matrix_that_is_no_correlation_is_refused_with_its_lowest_eigenvalue():
    matrix = [[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]]
    with pytest.raises(ValueError, match=r"lowest eigenvalue is -0\.8"):
        sd.BlackScholes([50] * 3, 0.05, 0.3, correlation=matrix)


def test_a_far_strike_is_found_and_a_method_that_saw_nothing_says_so(key):
    model, product, value, accuracy, _ = case("asian_far_k120")
    assert_matches(sd.price(model, product, key, samples=2**16), value, 1e-3 * value, accuracy)
    blind = sd.price(model, product, key, method=sd.Plain(), samples=2**10)
    assert (blind.value, blind.stderr, blind.converged) == (0, np.inf, False)


def test_32_bit_sums_do_not_drift(key):
    def run(key):
        # Added one by one, these would stop growing at 2^24 of them.
        return sd.expectation(lambda z: 0.7 + z[0] / 1e4, 1, key, method=sd.Plain(), samples=1e8)

    with jax.enable_x64(False):
        for found in run(key), jax.jit(run)(key):
            assert found.samples == 10**8
            assert abs(float(found.value) - 0.7) < 3 * np.spacing(np.float32(0.7))
            assert_matches(found, 0.7, within=3e-6)


@pytest.mark.parametrize(
    ("spot", "strike", "rate", "vol", "maturity"),
    [
        (1e-4, 1.1e-4, -0.02, 0.3, 1),
        (1e7, 9e6, 0.05, 0.3, 1 / 365),
        (50, 50, 0.05, 2, 30),
        (50, 300, 0, 0.2, 1),
    ],
)
def test_hard_corners_keep_their_relative_accuracy(spot, strike, rate, vol, maturity, key):
    found = sd.price(
        sd.BlackScholes(spot, rate, vol), sd.European(strike, maturity), key, samples=64
    )
    assert found.value == pytest.approx(black_scholes(spot, strike, rate, vol, maturity), rel=1e-10)


@pytest.mark.parametrize("strike", [0, -10])
def test_a_strike_of_zero_or_below_is_a_forward(strike, key):
    forward = DISCOUNTS[-1] * ((50 / DISCOUNTS).mean() - strike)
    found = sd.price(MODEL, sd.Asian(strike, TIMES), key, samples=2**14)
    assert_matches(found, forward, within=1e-4)
