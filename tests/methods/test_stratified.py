import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from tests.judging import (
    ASIAN,
    MODEL,
    assert_agree,
    assert_errors_match_spread,
    assert_matches,
    black,
)

LA = sd.LinearApproximation()
SKEWED = [LA, np.ones(12)]
CLOSE = [np.ones(12), np.ones(12) + 1e-7 * np.arange(12)]
TENTHS = np.arange(1, 10) / 10
METHODS = {
    "equal": sd.Stratified(LA, 100),
    "optimal": sd.Stratified(LA, 100, "optimal"),
    "adaptive": sd.Stratified(LA, 100, "adaptive"),
    "not orthogonal": sd.Stratified(SKEWED, 100),
    "not orthogonal, optimal": sd.Stratified(SKEWED, 100, "optimal"),
    "parallel": sd.Stratified([LA, LA], 100, "optimal"),
    "nearly parallel": sd.Stratified(CLOSE, 100),
    "parallel, own cuts": sd.Stratified([LA, LA], allocation="optimal", cuts=[TENTHS, TENTHS**2]),
    "nearly parallel, own cuts": sd.Stratified(CLOSE, cuts=TENTHS),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_price_is_right_and_the_error_matches_the_spread(name, key):
    plan = sd.plan(MODEL, ASIAN, key, method=METHODS[name])
    runs = [sd.price(MODEL, ASIAN, jax.random.key(i), method=plan, samples=6000) for i in range(64)]
    assert_errors_match_spread(runs)
    long = sd.price(MODEL, ASIAN, key, method=plan, samples=2**18)
    assert_agree(long, sd.price(MODEL, ASIAN, key), within=0.03)


def test_optimal_allocation_beats_equal_which_beats_plain(key):
    plain, equal, optimal = (
        sd.price(MODEL, ASIAN, key, method=method, samples=2**17).stderr ** 2
        for method in (sd.Plain(), METHODS["equal"], METHODS["optimal"])
    )
    assert plain > 50 * equal > 200 * optimal


def test_another_allocation_finder_or_budget_compiles_nothing(key, compiles):
    sd.price(MODEL, ASIAN, key, method=METHODS["optimal"], samples=1000)
    compiles.clear()
    for method in METHODS["equal"], METHODS["adaptive"], sd.Stratified(np.ones(12), 100):
        sd.price(MODEL, ASIAN, key, method=method, samples=3000)
    found = sd.price(MODEL, sd.Asian(70, ASIAN.times), key, method=METHODS["optimal"], tol=1e-4)
    assert float(found.stderr) <= 1e-4
    assert not compiles


@pytest.mark.parametrize(
    ("cuts", "factor"), [([0.6, 0.85], 12.5), ([0.47, 0.62, 0.75, 0.87, 0.96], 61.3)]
)
def test_own_cuts_reach_mcleishs_exact_factors(cuts, factor, key):
    model, call = sd.BlackScholes(10, 0.05, 0.2), sd.European(10, 0.25)
    method = sd.Stratified([1.0], allocation="optimal", cuts=cuts)
    found = sd.price(model, call, key, method=method, samples=2**19)
    assert 0.4363 / (found.stderr**2 * found.samples) == pytest.approx(factor, rel=0.05)


def test_nearly_parallel_directions_are_made_orthogonal_and_keep_their_gain(key):
    plan = sd.plan(MODEL, ASIAN, key, method=sd.Stratified(sd.LinearApproximation(2), 100))
    assert 0.99 < plan.directions[0] @ plan.directions[1] < 1
    np.testing.assert_allclose(plan.cells.directions @ plan.directions[0], [1, 0], atol=1e-12)
    found = sd.price(MODEL, ASIAN, key, method=plan, samples=2**16)
    assert float(found.stderr) ** 2 * found.samples < 41 / 8


def test_skewed_directions_add_little_noise_through_their_weights(key):
    found = sd.price(MODEL, ASIAN, key, method=METHODS["not orthogonal"], samples=2**16)
    plan = sd.plan(MODEL, ASIAN, key, method=METHODS["not orthogonal"])
    untilted = eqx.tree_at(lambda plan: plan.inner.cells.tilts, plan, 0 * plan.cells.tilts)
    noisier = sd.price(MODEL, ASIAN, key, method=untilted, samples=2**16)
    assert_agree(found, noisier, within=0.04)
    assert 1.5 * float(found.stderr) < float(noisier.stderr)


def test_three_skewed_directions_give_the_normal_distribution(key):
    def moments(z):
        return jnp.concatenate([z, jnp.outer(z, z).reshape(-1), (z[:1] > 1) * 1.0])

    method = sd.Stratified([[1, 0, 0, 1], [1, 1, 0, 0], [-1, 2, 1, 0]], (3, 4, 5))
    found = sd.expectation(moments, 4, key, method=method, samples=2**18)
    assert_matches(found, [*np.zeros(4), *np.eye(4).reshape(-1), stats.norm.sf(1)], within=0.01)


def test_a_cut_far_in_the_tail_finds_a_rare_event(key):
    method = sd.Stratified([1.0], cuts=[stats.norm.cdf(-8)])
    found = sd.expectation(lambda z: z[0] < -8.1, 1, key, method=method, samples=2**16)
    assert_matches(found, stats.norm.cdf(-8.1), within=3e-18)


def test_a_discontinuity_within_one_stratum_gets_most_samples_and_the_rest_a_floor(key):
    step = sd.Integrand(lambda z: z[0] > stats.norm.ppf(0.7005), 1)
    shares = sd.plan(step, key, method=sd.Stratified([1.0], 1000, "optimal")).allocation
    assert shares[700] > 0.8
    assert shares.min() > 0.01 / 1000


@pytest.mark.parametrize(
    ("directions", "strata", "shape"),
    [
        (np.eye(12)[:2], 1000, (32, 32)),
        (np.eye(12)[:3], 1000, (10, 10, 10)),
        (np.eye(12), 100, (2,) * 6 + (1,) * 6),
        (sd.ActiveSubspace(), 1000, (1000,)),
        (sd.ActiveSubspace(), (20, 5), (20, 5)),
        ([LA, sd.ActiveSubspace()], 100, (10, 10)),
    ],
)
def test_a_total_is_shared_between_the_directions(directions, strata, shape, key):
    assert sd.plan(MODEL, ASIAN, key, method=sd.Stratified(directions, strata)).cells.shape == shape


def test_planning_and_a_gradient_work_under_jit_in_32_bits():
    method = sd.Stratified([sd.LinearApproximation(), [1.0, -1.0]], 64, "optimal")

    def price(spot):
        option = sd.Asian(50, [0.5, 1], average="geometric")
        model = sd.BlackScholes(spot, 0.05, 0.3)
        found = sd.price(model, option, jax.random.key(0), method=method, samples=2**15)
        return found.value, found

    def exact(spot):
        variance = 0.3**2 * 2.5 / 4
        forward = spot * np.exp(0.75 * (0.05 - 0.3**2 / 2) + variance / 2)
        return black(forward, 50, variance**0.5, np.exp(-0.05))

    with jax.enable_x64(False):
        delta, found = jax.jit(jax.grad(price, has_aux=True))(50.0)
    assert found.value.dtype == np.float32
    assert_matches(found, exact(50), within=0.01)
    assert float(delta) == pytest.approx((exact(50.01) - exact(49.99)) / 0.02, abs=0.005)


@pytest.mark.parametrize(
    ("message", "method"),
    [
        ("samples must be at least 2,000", lambda: sd.Stratified(LA)),
        ("row 0 is zero", lambda: sd.Stratified(np.zeros(12))),
        ("rows of length 12", lambda: sd.Stratified(np.ones(5))),
        ("strata has 2 entries", lambda: sd.Stratified(LA, (3, 3))),
        ("strata must be a whole number", lambda: sd.Stratified(LA, 0)),
        ("allocation must be", lambda: sd.Stratified(LA, allocation="best")),
        ("has 13 rows", lambda: sd.Stratified(np.ones((13, 12)))),
        ("cuts must be increasing", lambda: sd.Stratified(LA, cuts=[0.5, 1.0])),
        ("not its class", lambda: sd.Stratified(sd.LinearApproximation)),
    ],
)
def test_mistakes_are_named(message, method, key):
    with pytest.raises(ValueError, match=message):
        sd.price(MODEL, ASIAN, key, method=method(), samples=1000)


@pytest.mark.parametrize("x64", [True, False])
def test_a_discontinuity_at_the_edge_of_a_stratum_is_within_the_error_bar(x64, key):
    def rare(z):
        return 1.0 * (z[0] > stats.norm.ppf(0.9 - 1e-4))  # 1.6 samples are expected in the sliver

    with jax.enable_x64(x64):
        plan = sd.plan(sd.Integrand(rare, 1), key, method=sd.Stratified([1.0], 10, "optimal"))
        keys = np.arange(400, dtype=np.uint32).reshape(200, 2)
        runs = [sd.expectation(rare, 1, each, method=plan, samples=2**14) for each in keys]
        low, high = np.transpose([each.interval() for each in runs])
    assert np.mean((low < 0.1001) & (high > 0.1001)) > 0.95 - 4 * 0.0154
    assert np.median(high - low) < 2e-3
