import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.runtime.compiling import compiled
from tests.exercise.lattice import knock_out
from tests.judging import assert_matches
from tests.references import CASES, case, mentions

MODEL = sd.BlackScholes(100, 0.05, 0.2)
CALL = sd.European(100, 1)
Z = np.linspace(-9, 9, 2**15)


@compiled
def on_normals(claim, z):
    return jax.vmap(claim)(z)


def integrated(model, product):
    """The price where one normal drives the path, by quadrature, which shows a bias of 1e-7."""
    values = np.asarray(on_normals(Claim(model, product), Z[:, None]))
    return np.trapezoid(values * stats.norm.pdf(Z), Z)


@pytest.mark.parametrize("name", [name for name in CASES if mentions(name, "continuous")])
def test_one_step_is_exact(name):
    model, product, value, *_ = case(name)
    assert integrated(model, product) == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(
    ("lower", "upper", "rate"),
    [(70, 150, 0.1), (90, 108, -0.05), (99, 102, 0.3), (99.99, 130, 0.1)],
)
def test_a_double_barrier_pays_its_rebate_at_the_hit(lower, upper, rate):
    option = sd.Barrier(sd.ZeroCouponBond(1, 2), "continuous", lower, upper, rebate=5)
    truth = knock_out(100, lower, upper, lambda s: 2 + 0 * s, 5, [(1, rate, 0.2)], nodes=160)
    assert integrated(sd.BlackScholes(100, rate, 0.2), option) == pytest.approx(truth, rel=2e-7)


def test_with_no_volatility_the_rebate_is_paid_when_the_forward_arrives():
    option = sd.Barrier(CALL, "continuous", upper=102, rebate=5)
    assert integrated(sd.BlackScholes(100, 0.05, 0), option) == pytest.approx(5 * 100 / 102)


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced knots"])
def test_curves_are_exact(transform, key):
    model = sd.BlackScholes(
        100, sd.Curve([0.3, 2, 3], [0.3, -0.2, 0]), sd.Curve([0.6, 9], [0.1, 0.4])
    )
    option = sd.Barrier(sd.ZeroCouponBond(1, 10), "continuous", lower=90, upper=130)
    periods = [(0.3, 0.3, 0.1), (0.3, -0.2, 0.1), (0.4, -0.2, 0.4)]
    truth = knock_out(100, 90, 130, lambda s: 10 + 0 * s, 0, periods, nodes=160)
    found = transform(lambda m: sd.price(m, option, key, method=sd.Sobol(), samples=2**16))(model)
    assert_matches(found, truth, within=2e-3 * truth)


def test_a_lookback_is_the_same_over_uneven_steps(key):
    model, product, value, *_ = case("lookback_float_put_s100_m110")
    model = sd.BlackScholes(100, sd.Curve([1e-4, 0.2, 1], [0.1] * 3), 0.3)
    found = sd.price(model, product, key, method=sd.Sobol(), samples=2**16)
    assert_matches(found, value, within=1e-4 * value)


def test_barriers_nest():
    inner = sd.Barrier(CALL, "continuous", lower=85)
    nested = integrated(MODEL, sd.Barrier(inner, "continuous", upper=125))
    assert nested == pytest.approx(integrated(MODEL, sd.Barrier(CALL, "continuous", 85, 125)))


def test_a_barrier_around_a_lookback_sees_the_same_path():
    """`(max − 100)⁺` is the length of the levels that were reached, and each is a barrier."""

    def stays_below(level):
        return knock_out(100, 90, level, lambda s: 1 + 0 * s, 0, [(1, 0.05, 0.2)], nodes=60)

    nodes, weights = np.polynomial.legendre.leggauss(16)
    truth = 20 * weights @ [stays_below(140) - stays_below(120 + 20 * x) for x in nodes]
    hindsight = sd.Lookback(1, "continuous", "call", strike=100)
    found = integrated(MODEL, sd.Barrier(hindsight, "continuous", lower=90, upper=140))
    assert found == pytest.approx(truth, rel=1e-5)


class Coupons(sd.Product):
    dates: sd.Dates

    def legs(self, path):
        return [sd.Leg(np.array([1.0, 2.0, 4.0]), paid=self.dates)]


@pytest.mark.parametrize("monitoring", [[0.5, 0.6, 0.75, 0.9], "continuous"], ids=str)
def test_each_payment_depends_on_the_hits_before_it(monitoring):
    dates, times = [0.25, 0.75, 1.0], np.array([0.25, 0.5, 0.6, 0.75, 0.9, 1.0])
    model = sd.BlackScholes(100, sd.Curve(times, [0.05] * 6), 0.2)
    claim = Claim(model, sd.Barrier(Coupons(sd.Dates(dates)), monitoring, upper=110))
    z, lengths = np.random.default_rng(0).normal(size=(500, 6)), np.diff(times, prepend=0)
    gaps = np.log(1.1) - np.cumsum(0.03 * lengths + 0.2 * lengths**0.5 * z, axis=1)
    if monitoring == "continuous":
        gaps = np.maximum(np.insert(gaps, 0, np.log(1.1), axis=1), 0)
        survives = 1 - np.exp(-2 * gaps[:, :-1] * gaps[:, 1:] / (0.04 * lengths))
    else:
        survives = (gaps > 0) | ~np.isin(times, monitoring)
    paid = (survives.cumprod(axis=1) * np.exp(-0.05 * times))[:, [0, 3, 5]] @ [1, 2, 4]
    np.testing.assert_allclose(on_normals(claim, z), paid, atol=1e-12)


def test_greeks_match_differences(key):
    option = sd.Barrier(CALL, "continuous", lower=90, rebate=2)

    def value(spot=100.0, vol=0.2, maturity=1.0):
        moved = sd.Barrier(sd.European(100, maturity), "continuous", lower=90, rebate=2)
        return integrated(sd.BlackScholes(spot, 0.05, vol), moved)

    found = sd.greeks(MODEL, option, key, method=sd.Sobol(), samples=2**14)
    assert_matches(found.delta, value(100.5) - value(99.5), within=1e-3, accuracy=1e-4)
    assert_matches(found.gamma, 4 * (value(100.5) - 2 * value() + value(99.5)), within=2e-4)
    assert_matches(found.vega, (value(vol=0.201) - value(vol=0.199)) / 0.002, within=0.1)
    assert_matches(found.theta, (value(maturity=0.99) - value(maturity=1.01)) / 0.02, within=0.02)


def test_a_level_made_of_several_assets_is_watched_in_steps(key):
    twins = sd.BlackScholes([100, 100], 0.05, 0.2, correlation=1)
    basket = sd.Barrier(sd.Basket(100, 1, [0.3, 0.7]), "continuous", upper=130)
    found = sd.price(twins, basket, key, method=sd.Plain(), samples=2**16)
    truth = integrated(MODEL, sd.Barrier(CALL, "continuous", upper=130))
    assert_matches(found, truth, within=0.01 * truth)


def test_jumps_are_watched_in_steps(key):
    """Every jump kills, so the option is one on the diffusion, with a higher rate."""
    model = sd.Merton(100, 0.05, 0.2, jump_intensity=0.3, log_jump_mean=-30, log_jump_std=0)
    option = sd.Barrier(CALL, "continuous", lower=95)
    found = sd.price(model, option, key, method=sd.Plain(), samples=2**16)
    assert_matches(found, integrated(sd.BlackScholes(100, 0.35, 0.2), option), within=0.15)


def test_a_model_with_no_variances_is_refused(key):
    class Bare(sd.Model):
        def path(self, z, times):
            return sd.Path(times, 1.0, 1 + z, 1 + 0 * times)

    with pytest.raises(ValueError, match="give monitoring as a list of times"):
        sd.price(Bare(), sd.Lookback(1, "continuous"), key)
    with pytest.raises(ValueError, match="list of times or 'continuous', but is 'daily'"):
        sd.Lookback(1, "daily")


def test_a_barrier_under_jumps_alone_has_no_pathwise_derivative():
    option = sd.Barrier(sd.European(50, 1), "continuous", lower=45)
    z = np.random.default_rng(0).standard_normal(128)

    def paid(spot, vol):
        return Claim(sd.Merton(spot, 0.05, vol, 1.0, 0.0, 0.1), option)(z)

    pure, diffusing = jax.jit(jax.vmap(jax.grad(paid), (None, 0)))(50.0, np.array([0.0, 0.1]))
    assert np.isnan(pure)
    assert np.isfinite(diffusing)
