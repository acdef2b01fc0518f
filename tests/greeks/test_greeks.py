import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from tests.judging import ASIAN, MODEL, TIMES, assert_matches, black_scholes
from tests.references import case

FOUR = ("delta", "gamma", "vega", "rho")


def estimator(estimate):
    return estimate.method.split(" on ")[0]


def slope(f, x, h=1e-4):
    return (f(x + h) - f(x - h)) / (2 * h)


def bend(f, x, h=1e-2):
    return (f(x + h) - 2 * f(x) + f(x - h)) / h**2


def assert_greeks_match(name, key, within, **settings):
    model, product, value, _, truths = case(name)
    found = sd.greeks(model, product, key, **settings)
    for greek, truth in truths.items():
        size = abs(truth) or value / float(model.spot) ** 2
        share = within[greek] if isinstance(within, dict) else within
        assert_matches(getattr(found, greek), truth, share * size, 1e-5 * abs(truth))
    return found


@pytest.mark.parametrize("name", ["asian_k45", "asian_k50", "asian_k55", "digital_k105"])
def test_preintegration_makes_every_greek_pathwise(name, key):
    found = assert_greeks_match(name, key, 1e-3, samples=2**14)
    assert {estimator(getattr(found, greek)) for greek in FOUR} == {"pathwise"}


def test_one_step_survival_makes_a_barriers_gamma_pathwise(key):
    settings = {"samples": 2**16, "estimator": "pathwise"}
    found = assert_greeks_match("up_and_out_monthly", key, 0.02, **settings)
    assert found.gamma.method.startswith("pathwise on Survival")


def test_kinks_that_preintegration_leaves_get_a_mixed_gamma(key):
    barrier = sd.Barrier(sd.Asian(50, [0.5, 1]), [0.5, 1], upper=65)
    found = sd.greeks(MODEL, barrier, key, which="gamma", samples=2**15)
    spots = [sd.BlackScholes(spot, 0.05, 0.3) for spot in (49.5, 50, 50.5)]
    prices = [float(sd.price(each, barrier, key, samples=2**18).value) for each in spots]
    assert estimator(found.gamma) == "mixed"
    assert_matches(found.gamma, np.diff(prices, 2)[0] / 0.25, within=2e-4, accuracy=5e-5)


def test_a_discontinuity_that_is_sampled_gets_the_likelihood_ratio(key):
    # The scores' variances put the errors at 0.3%, 4.5%, 4.6% and 0.3% of the Greeks.
    within = {"delta": 0.005, "gamma": 0.07, "vega": 0.07, "rho": 0.005}
    found = assert_greeks_match("digital_k105", key, within, method=sd.Plain(), samples=2**18)
    assert {estimator(getattr(found, greek)) for greek in FOUR} == {"likelihood ratio"}
    # By homogeneity, the strike's derivative is delta's, scaled.
    assert_matches(found.product.strike, -0.02137976 * 100 / 105, within=5e-4)
    assert estimator(found.product.strike) == "finite difference"
    assert_matches(found.product.cash, found.price.value, within=2e-3)


def test_an_estimator_that_is_not_valid_gives_no_number(key):
    model, product, *_ = case("digital_k105")
    found = sd.greeks(model, product, key, method=sd.Plain(), estimator="pathwise", samples=2**18)
    assert np.isnan(found.delta.value)
    assert "no estimator" in found.gamma.reason


def test_a_staircase_in_plain_jax_has_right_greeks(key):
    def value(spot, vol):
        steps = np.arange(1, 100) * 10.0
        return np.exp(-0.05) * stats.norm.cdf((np.log(spot / steps) + 0.05) / vol - vol / 2).sum()

    found = sd.greeks(MODEL, sd.Payoff(lambda s: jnp.floor(s[-1] / 10), [0.5, 1.0]), key)
    assert_matches(found.delta, slope(lambda s: value(s, 0.3), 50), within=2e-3)
    assert_matches(found.vega, slope(lambda v: value(50, v), 0.3), within=0.1)
    assert_matches(found.gamma, bend(lambda s: value(s, 0.3), 50), within=1e-3)


def test_theta_and_curve_nodes_match_the_closed_form(key):
    def value(elapsed=0.0, early=0.2, late=0.4, shift=0.0):
        left = 1 - elapsed
        variance = (early + shift) ** 2 * (0.25 - elapsed) + (late + shift) ** 2 * 0.75
        return black_scholes(50, 52, 0.05, np.sqrt(variance / left), left, dividend=0.01)

    model = sd.BlackScholes(50, 0.05, sd.Curve([0.25, 2], [0.2, 0.4]), dividend=0.01)
    found = sd.greeks(model, sd.European(52, 1), key, which=("vega", "theta"))
    nodes = [slope(lambda x: value(early=x), 0.2), slope(lambda x: value(late=x), 0.4)]
    assert_matches(found.model.vol.values, nodes, 1e-9, accuracy=1e-6)
    assert_matches(found.vega, slope(lambda x: value(shift=x), 0.0), 1e-9, accuracy=1e-6)
    assert_matches(found.theta, slope(value, 0.0), 1e-9, accuracy=1e-6)
    assert found.delta is None


def exchange(first=100.0, second=95.0, correlation=0.4):
    """Margrabe's value of swapping the second asset for the first."""
    vol = np.sqrt(0.3**2 + 0.2**2 - 2 * correlation * 0.3 * 0.2)
    return black_scholes(first, second, 0.0, vol, 1.0)


def test_a_best_of_matches_differences_of_its_closed_form(key):
    model = sd.BlackScholes([100, 95], 0.05, [0.3, 0.2], correlation=[[1, 0.4], [0.4, 1]])
    found = sd.greeks(model, sd.BestOf(0, 1), key, which=("gamma", "cross_gamma"), samples=2**16)
    own = [bend(exchange, 100), bend(lambda s: exchange(second=s), 95)]
    cross = slope(lambda a: slope(lambda b: exchange(a, b), 95, 0.01), 100, 0.01)
    assert_matches(found.gamma, own, within=1e-4)
    assert_matches(found.cross_gamma, [[own[0], cross], [cross, own[1]]], within=1e-4)
    both = slope(lambda c: exchange(correlation=c), 0.4)
    assert_matches(found.model.correlation, [[0, both], [both, 0]], within=0.02)


def test_perfect_correlation_has_its_one_sided_derivative(key):
    model = sd.BlackScholes([100, 95], 0.05, [0.3, 0.2], correlation=1.0)
    found = sd.greeks(model, sd.Basket(0, 1, [1, -1]), key, which="delta", samples=2**14)
    assert_matches(found.delta[0], slope(lambda s: exchange(s, 95, 1.0), 100), 1e-3, 1e-7)
    truth = slope(lambda c: exchange(correlation=c), 1.0)
    assert_matches(found.model.correlation, truth, within=0.2, accuracy=1e-3)


def test_a_rebate_has_a_derivative(key):
    barrier = sd.Barrier(sd.European(50, 1), [0.5, 1], upper=65, knock="in", rebate=2)
    found = sd.greeks(MODEL, barrier, key, which=(), samples=2**14)
    lower, upper = (0.005 * t - np.log(65 / 50) for t in (0.5, 1))
    joint = stats.multivariate_normal([lower, upper], 0.09 * np.array([[0.5, 0.5], [0.5, 1]]))
    assert_matches(found.product.rebate, np.exp(-0.05) * joint.cdf([0, 0]), 1e-4, accuracy=1e-5)


def test_finite_differences_agree_and_other_numbers_compile_nothing(key, compiles):
    found = sd.greeks(MODEL, ASIAN, key, samples=2**12)
    check = sd.greeks(MODEL, ASIAN, key, samples=2**12, estimator="finite_difference")
    for greek in (*FOUR, "theta"):
        assert float(getattr(check, greek).value) == pytest.approx(
            float(getattr(found, greek).value), rel=1e-6
        )
    compiles.clear()
    listed = [sd.Asian(strike, TIMES * 2) for strike in (45, 55)]
    both = sd.greeks(sd.BlackScholes(51, 0.02, 0.2), listed, key, samples=2**12)
    assert not compiles
    assert both.gamma.value.shape == both.model.rate.stderr.shape == (2,)
    assert "theta" in repr(both)


def test_intervals_cover(key):
    model, product, _, _, truths = case("asian_k50")
    plan, keys = sd.plan(model, product, key), jax.random.split(key, 64)
    runs = [sd.greeks(model, product, each, method=plan, samples=2**9) for each in keys]
    for greek, truth in truths.items():
        intervals = [getattr(each, greek).interval() for each in runs]
        covered = sum(low <= truth <= high for low, high in intervals)
        assert stats.binomtest(covered, len(runs), 0.95).pvalue > 0.01 / len(truths), greek


def test_greeks_map_over_spots_but_have_no_derivative(key):
    def delta(spot):
        model = sd.BlackScholes(spot, 0.05, 0.3)
        return sd.greeks(model, sd.European(50, 1), key, which="delta", samples=2**8).delta.value

    spots = np.array([45.0, 55.0])
    truths = slope(lambda s: black_scholes(s, 50, 0.05, 0.3, 1), spots)
    np.testing.assert_allclose(jax.jit(jax.vmap(delta))(spots), truths, rtol=1e-7)
    with pytest.raises(ValueError, match="no derivative of its own"):
        jax.grad(delta)(50.0)


def test_an_unknown_greek_is_refused(key):
    with pytest.raises(ValueError, match=r"which must be 'delta' .* 'volga', but is 'charm'"):
        sd.greeks(MODEL, ASIAN, key, which=["charm"])
