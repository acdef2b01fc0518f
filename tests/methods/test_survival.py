"""One-step survival, against quadrature and against plain samples of the same steps."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.run import run
from jaxsdmc.greeks.autodiff import Pathwise
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.second_order import TwicePathwise
from jaxsdmc.methods.preintegration.survival import SurvivalPlan, can_survive
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.stepping.refinement import coarsened
from tests.judging import MODEL, assert_agree, assert_matches

DATES, CALL = sd.grid(1, 4), sd.European(50, 1)
DOUBLE = sd.Barrier(CALL, DATES, lower=38, upper=70)
SURVIVAL = SurvivalPlan(SobolPlan())


class Skew(eqx.Module):
    level: jax.Array
    slope: jax.Array

    def __call__(self, t, spot):
        return self.level - self.slope * (spot - 50) / (spot + 50)


def skewed(level, slope, **more):
    return sd.LocalVol(50, 0.05, Skew(np.asarray(level), np.asarray(slope)), steps=8, **more)


def by_quadrature(spot, vol, lower, upper):
    """`DOUBLE` under a flat volatility, by Gauss-Legendre quadrature on each date."""
    nodes, weights = np.polynomial.legendre.leggauss(100)
    x, mass = np.log([spot]), np.ones(1)
    for low in lower, lower, lower, 50:
        half = np.log(upper / low) / 2
        y = np.log(low) + half * (nodes + 1)
        density = stats.norm.pdf(y[:, None] - x, (0.05 - vol**2 / 2) / 4, vol / 2)
        x, mass = y, half * weights * (density @ mass)
    return np.exp(-0.05) * mass @ (np.exp(x) - 50)


def gradient(problem, key, samples=2**14):
    """The replicates of the derivatives in the spot, volatility, lower and upper level."""
    found = run(Pathwise(SURVIVAL), problem, key, Budget(samples)).replicates
    spot, _, level, _, _, _, lower, upper, _ = problem.split(found[: problem.size])
    return np.stack([spot, level, lower, upper])


@pytest.fixture(scope="module")
def flat():
    at = np.array([50, 0.3, 38, 70])
    slopes = [(by_quadrature(*at + h) - by_quadrature(*at - h)) / 2e-5 for h in 1e-5 * np.eye(4)]
    return ParameterisedClaim.of(skewed(0.3, 0.0), DOUBLE), np.array(slopes)


@pytest.mark.parametrize("change", [lambda claim: claim, coarsened], ids=["steps", "empty steps"])
def test_derivatives_match_quadrature_under_a_flat_volatility(flat, change, key):
    problem, truth = flat
    assert Pathwise(SURVIVAL).valid(problem).all()
    found = gradient(problem.stepped(change), key, 2**16)
    stderr = stats.sem(found, axis=1)
    assert (stderr < 0.02 * abs(truth)).all()
    assert (abs(found.mean(axis=1) - truth) < 4 * stderr).all()


def test_the_error_bars_of_derivatives_cover(flat):
    problem, truth = flat
    runs = np.stack([gradient(problem, jax.random.key(i), 2**12) for i in range(60)])
    scores = (runs.mean(axis=-1) - truth) / stats.sem(runs, axis=-1)
    assert 0.89 < np.mean(abs(scores) < stats.t.ppf(0.975, 15)) < 0.995


def test_gamma_is_pathwise_and_matches_quadrature(key):
    problem, estimator = ParameterisedClaim.of(MODEL, DOUBLE), TwicePathwise(SURVIVAL)
    assert estimator.valid(problem).all()
    found = run(estimator, problem, key, Budget(2**16)).replicates[0]
    truth = np.diff([by_quadrature(spot, 0.3, 38, 70) for spot in (49.99, 50, 50.01)], 2) / 1e-4
    assert stats.sem(found) < 0.01 * abs(truth)
    assert abs(found.mean() - truth) < 4 * stats.sem(found)


@pytest.mark.parametrize("level", [0.3, -0.3], ids=["rising", "falling"])
def test_derivatives_match_bumped_plain_prices_under_a_skew(level, key):
    """A negative volatility makes a step fall with its normal."""
    problem = ParameterisedClaim.of(skewed(level, level), DOUBLE)
    move = np.array([0.5, 0.004, -0.005, 0.02, -0.003, -0.3, -0.3, 0.5, -0.005])
    up, down = (
        run(SobolPlan(), problem.moved(side * move).claim, key, Budget(2**19)) for side in (1, -1)
    )
    bumped = (up.replicates - down.replicates) / 2
    found = run(Pathwise(SURVIVAL), problem, key, Budget(2**16)).replicates[: problem.size]
    stderr = np.hypot(stats.sem(bumped), stats.sem(move @ found))
    assert stderr < 0.01 * abs(bumped.mean())
    assert abs(bumped.mean() - (move @ found).mean()) < 4 * stderr


def knocked_out_put(s):
    return jnp.where(s.min() > 40, jnp.maximum(50 - s[-1], 0.0), 0.0)


REVERTING = sd.SDE(50, lambda t, x, _: 45 - x, lambda t, x, _: 12.0, steps=8, scheme=sd.Euler())
ASIAN = sd.Asian(48, sd.grid(1, 3))
CASES = {
    "rebate at the hit": (MODEL, sd.Barrier(CALL, [0, 0.2, 0.7], lower=42, upper=65, rebate=3)),
    "knock-in of an Asian": (MODEL, sd.Barrier(ASIAN, DATES, upper=62, knock="in", rebate=1)),
    "a payoff function under an SDE": (REVERTING, sd.Payoff(knocked_out_put, DATES)),
}


@pytest.mark.parametrize("name", CASES)
def test_the_price_is_that_of_plain_samples(name, key):
    claim = Claim(*CASES[name])
    found, plain = (run(plan, claim, key, Budget(2**17)) for plan in (SURVIVAL, SobolPlan()))
    assert_agree(found, plain, within=0.01)
    assert not SURVIVAL.transform(claim).may_be_discontinuous()


def test_a_hit_today_leaves_the_rebate(key):
    _, product = CASES["rebate at the hit"]
    found = run(SURVIVAL, Claim(sd.BlackScholes(66, 0.05, 0.3), product), key, Budget(2**17))
    assert_matches(found, 3.0, within=1e-12, accuracy=1e-12)


def test_a_step_that_crosses_a_level_twice_gives_no_number(key):
    """Under so steep a skew the scheme's parabola in the normal turns back within its reach."""
    problem = ParameterisedClaim.of(skewed(0.4, 3.0), DOUBLE)
    assert np.isnan(gradient(problem, key).mean(axis=1)).all()


class Reflected(sd.BlackScholes):
    def path(self, z, times):
        return super().path(abs(z), times)


@pytest.mark.parametrize(
    ("model", "product"),
    [
        (Reflected(50, 0.05, 0.3), DOUBLE),
        (skewed(0.3, 0.1), CALL),
        (skewed(0.3, 0.1), sd.Barrier(CALL, "continuous", upper=70)),
        (skewed(0.3, 0.1), sd.Payoff(lambda s: 1.0 * (s.mean() > 50), DATES)),
        (skewed(0.3, 0.1), sd.TARF(50, DATES, 5, final="none")),
        (sd.Heston(50, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7, steps=8), DOUBLE),
        (sd.BlackScholes([50, 50], 0.05, 0.3), sd.Barrier(sd.WorstOf(50, 1), DATES, upper=70)),
    ],
)
def test_other_payoffs_and_models_are_declined(model, product):
    assert not can_survive(Claim(model, product))
