import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.sdmc.nominal import uniform_between
from tests.judging import TIMES, assert_errors_match_spread, assert_matches
from tests.references import case
from tests.sdmc.problems import (
    SAMPLES,
    SIZE,
    asian,
    database_mean,
    fresh,
    model,
    price,
    shared,
    shifted,
    truth,
)

STRIKES = (45.0, 50.0, 55.0)


def payoff_variance(database, model, product):
    return database.payoff_by_rank(model, product, points=SIZE)[1].var()


@pytest.mark.parametrize(
    ("settings", "gain"),
    [
        ({"partition": "equal"}, 20),
        ({}, 150),
        ({"nominal": "importance"}, 1000),
        ({"nominal": "control"}, 5000),
    ],
    ids=str,
)
def test_sampling_finds_the_databases_mean_with_the_error_it_reports(settings, gain):
    problem = model(0.33), asian()
    estimates = [price(shared(), *problem, seed, **settings) for seed in range(100)]
    values = np.array([each.value for each in estimates])
    reported = np.mean([each.sampling_stderr**2 for each in estimates])
    assert abs(values.mean() - database_mean(shared(), *problem)) < 4 * np.sqrt(reported / 100)
    assert stats.chi2.ppf(1e-4, 99) < 99 * values.var(ddof=1) / reported < stats.chi2.isf(1e-4, 99)
    variance = payoff_variance(shared(), *problem)
    assert variance / SAMPLES > gain * values.var(ddof=1)
    fixed = np.mean([each.fixed_stderr**2 for each in estimates])
    assert fixed == pytest.approx(variance / SIZE, rel=0.02)


@pytest.mark.parametrize("nominal", [None, "control", "importance"])
def test_an_order_that_says_nothing_adds_no_bias(nominal):
    problem = model(0.5, rate=-0.2), asian(20.0)
    useless = shared().reorder(model(), asian(70.0))
    estimate = price(useless, *problem, samples=2**17, nominal=nominal)
    assert estimate.sampling_stderr < 0.03
    assert abs(estimate.value - database_mean(useless, *problem)) < 4 * estimate.sampling_stderr


def test_intervals_cover_the_true_price_and_would_not_without_the_databases_error():
    count, prices = 150, truth(np.array(STRIKES))
    covered, by_sampling_alone = np.zeros((2, 3), int)
    for seed in range(count):
        estimate = price(fresh(seed), model(), list(map(asian, STRIKES)), seed)
        low, high = estimate.interval()
        covered += (low <= prices) & (prices <= high)
        by_sampling_alone += abs(estimate.value - prices) < 2 * estimate.sampling_stderr
    assert min(stats.binomtest(each, count, 0.95).pvalue for each in covered) > 1e-3
    assert by_sampling_alone.max() < 0.75 * count


def test_a_sobol_database_and_the_control_lift_the_cap():
    problem = model(0.315), asian()
    estimates = [price(fresh(i, "sobol"), *problem, i, nominal="control") for i in range(32)]
    assert_errors_match_spread(estimates)
    errors = np.array([each.value for each in estimates]) - truth(vol=0.315)
    assert payoff_variance(shared(), *problem) / SAMPLES > 1000 * np.mean(errors**2)
    assert estimates[0].evaluations == SAMPLES + 16 * 20


@pytest.mark.parametrize("name", ["expiry_k50_b60", "digital_k105"])
def test_barriers_and_digitals_gain(name, key):
    at, product, value, accuracy, _ = case(name)
    for ratio in 0.9, 1.1:
        database = sd.Database.build(
            sd.BlackScholes(at.spot, at.rate, ratio * at.vol), product, key
        )
        plain = payoff_variance(database, at, product) / SAMPLES
        assert_matches(price(database, at, product), value, np.sqrt(plain / 20), accuracy)


def test_a_surface_is_one_call_under_jit_vmap_and_grad(key, compiles):
    method = sd.SDMC(shared(), nominal="control")

    @jax.jit
    @jax.vmap
    def surface(strike, vol):
        def value(vol):
            estimate = sd.price(model(vol), asian(strike), key, method=method, samples=2**14)
            return estimate.value, estimate

        return jax.grad(value, has_aux=True)(vol)

    strikes, vols = np.array(STRIKES), np.array([0.25, 0.3, 0.35])
    vegas, estimates = surface(strikes, vols)
    assert_matches(estimates, truth(strikes, vols), within=0.15)
    for strike, vol, vega, value in zip(strikes, vols, vegas, estimates.value, strict=True):
        up, down = (database_mean(shared(), model(vol + h), asian(strike)) for h in (1e-4, -1e-4))
        assert vega == pytest.approx((up - down) / 2e-4, rel=0.02)
        eager = sd.price(model(vol), asian(strike), key, method=method, samples=2**14)
        assert value == pytest.approx(float(eager.value), rel=1e-9)
    compiles.clear()
    surface(strikes + 1, vols)
    price(fresh(7), model(0.2), asian(41.0), nominal="control")
    assert not compiles


def test_greeks_carry_the_databases_error(key):
    method = sd.SDMC(shared())
    vega = sd.greeks(model(), asian(), key, which=["vega"], method=method, samples=2**16).vega
    assert_matches(vega, (truth(vol=0.3001) - truth(vol=0.2999)) / 2e-4, within=0.5)
    up, down = (shared().payoff_by_rank(model(v), asian(), points=SIZE)[1] for v in (0.301, 0.299))
    own = ((up - down) / 0.002).std() / np.sqrt(SIZE)
    assert 0.5 * own < vega.fixed_stderr < 1.6 * own


def test_a_tolerance_below_the_databases_error_is_reported(key):
    method = sd.SDMC(shared())
    assert_matches(sd.price(model(), asian(), key, method=method, tol=0.1), truth(), within=0.1)
    missed = sd.price(model(), asian(), key, method=method, tol=1e-3)
    assert "database's own error" in missed.reason
    assert missed.samples < 2**16


def test_nothing_paid_is_not_zero_with_no_error():
    estimate = price(shared(), model(), asian(1000.0))
    assert estimate.stderr == np.inf
    assert "no sample paid" in estimate.reason


def test_weights_from_a_measure_reach_a_far_strike(key):
    database = sd.Database.build(
        model(), asian(90.0), key, SIZE, measure=lambda z: shifted(z, by=0.8)
    )
    assert_matches(price(database, model(), asian(90.0)), truth(90.0), within=0.1 * truth(90.0))


def test_the_users_own_weighted_vectors():
    z = np.random.default_rng(0).standard_normal((SIZE, len(TIMES)))
    vectors, weights = jax.vmap(shifted)(z)
    database = sd.Database.from_noise(model(), asian(), vectors, weights=weights)
    estimate = price(database, model(0.33), asian(), nominal="control")
    assert_matches(estimate, truth(vol=0.33), within=0.06)
    found, _ = database.noise_at([0, SIZE - 1])
    level = np.cumsum(vectors, axis=1).sum(axis=1)
    np.testing.assert_array_equal(found, np.asarray(vectors)[[level.argmin(), level.argmax()]])


def test_a_bare_function_that_returns_an_array(key):
    def f(z, scale):
        return jnp.exp(scale * z.sum() * jnp.array([1.0, 0.5]))

    database = sd.Database.build(sd.Integrand(f, 2, 0.3), key, SIZE)
    assert database.size == SIZE
    method = sd.SDMC(database, nominal="control")
    estimate = sd.expectation(f, 2, key, params=0.35, method=method, samples=SAMPLES)
    assert_matches(estimate, np.exp(np.array([0.35, 0.175]) ** 2), within=0.012)


def test_32_bits_price_from_a_database_made_in_64():
    database = shared()
    expected = price(database, model(0.33), asian(), nominal="importance")
    with jax.enable_x64(False):
        found = price(database, model(0.33), asian(), nominal="importance")
    assert found.value.dtype == np.float32
    assert abs(found.value - expected.value) < 4 * expected.sampling_stderr
    assert found.stderr == pytest.approx(float(expected.stderr), rel=0.01)


def test_ranks_are_the_exact_top_of_a_64_bit_product():
    rng = np.random.default_rng(0)
    words = rng.integers(0, 2**32, (2000, 2), np.uint32)
    words[:2] = [[0, 0], [2**32 - 1] * 2]
    spans = rng.integers(1, 2**32 - 5, 2000, np.uint32)
    low = np.full(2000, 5, np.uint32)
    exact = [
        5 + ((a << 32 | b) * span >> 64)
        for (a, b), span in zip(words.tolist(), spans.tolist(), strict=True)
    ]
    assert uniform_between(words, low, low + spans).tolist() == exact


@pytest.mark.parametrize("strata", [1, 7, SIZE])
@pytest.mark.parametrize("partition", ["equal", "adaptive"])
def test_strata_divide_the_ranks_and_each_keeps_a_share(strata, partition, key):
    plan = sd.plan(model(), asian(), key, method=sd.SDMC(shared(), strata, partition))
    assert (plan.strata, plan.edges[0], plan.edges[-1]) == (strata, 0, SIZE)
    assert (np.diff(plan.edges) > 0).all()
    assert plan.allocation.min() > 0.1 / strata
    assert plan.allocation.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda db: sd.SDMC("asian.sdmc"), "database must be a Database"),
        (lambda db: sd.SDMC(db, 0), "strata must be a whole number"),
        (lambda db: sd.SDMC(db, SIZE + 1), "at most the database's 4,096 paths"),
        (lambda db: sd.SDMC(db, partition="optimal"), "partition must be 'adaptive' or 'equal'"),
        (lambda db: sd.SDMC(db, nominal=True), "nominal must be 'control' or 'importance'"),
        (lambda db: price(db, model(), asian(), samples=30), "samples must be at least 40"),
        (lambda db: price(db, model(), sd.European(50, 1)), "12 normals, but this problem takes 1"),
        (lambda db: jax.jit(sd.SDMC)(db), "needs concrete numbers"),
    ],
)
def test_bad_settings_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(shared())
