"""The likelihood ratio of a whole path: its values, its memory, and what its kernel calls."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from benchmarks.closed_forms import Market, heston
from jaxsdmc.core.method import probe_block
from jaxsdmc.driver.budget import Budget
from jaxsdmc.greeks.autodiff import LikelihoodRatio
from jaxsdmc.greeks.parameters import ParameterisedClaim
from jaxsdmc.greeks.pipeline import begin
from jaxsdmc.methods.plain import PlainPlan
from tests.judging import assert_matches

MIXING = np.array([[0.8, 0.6], [0.3, -0.9]])  # in no order of the noises is it triangular


def corridor(dates):
    return sd.Payoff(lambda s: jnp.mean(s > 100), sd.grid(1, dates))


def kernel(model, product):
    def derivatives(problem, block):
        return LikelihoodRatio(PlainPlan()).derivatives(problem, block, 1)

    return (
        eqx.filter_jit(derivatives)
        .lower(ParameterisedClaim.of(model, product), probe_block())
        .lowered
    )


@pytest.mark.parametrize(
    "model",
    [
        sd.Heston(100, 0.03, 0.04, 1.5, 0.04, 0.3, -0.7, steps=12),
        sd.BlackScholes([100, 100], 0.03, 0.2, correlation=0.5),
    ],
    ids=["Heston", "correlated assets"],
)
def test_the_kernel_calls_no_lapack(model):
    assert "lapack" not in kernel(model, corridor(12)).as_text()


def test_a_corridor_under_heston_has_the_greeks_of_its_digitals(key):
    variance = (1.5, 0.04, 0.3, -0.7)

    def value(spot=100.0, vol=0.2):
        markets = [Market(spot, 0.03, vol, 0.0, time) for time in sd.grid(1, 12)]
        calls = [
            [heston(m, k, 1, *variance) / m.discount for k in (99.99, 100.01)] for m in markets
        ]
        return float(np.exp(-0.03) * -np.diff(calls).mean() / 0.02)

    found = sd.greeks(sd.Heston(100, 0.03, 0.04, *variance), corridor(12), key)
    assert_matches(found.price, value(), within=2e-3)
    assert_matches(found.delta, (value(100.1) - value(99.9)) / 0.2, within=4e-3)
    assert_matches(found.gamma, (value(100.5) - 2 * value() + value(99.5)) * 4, within=4e-3)
    assert_matches(found.vega, (value(vol=0.201) - value(vol=0.199)) / 0.002, within=0.3)


def test_memory_is_linear_in_the_steps():
    def memory(steps):
        model = sd.LocalVol(100, 0.03, lambda t, s: 2 / s**0.5, steps=steps, scheme=sd.Euler())
        return kernel(model, corridor(1)).compile().memory_analysis().temp_size_in_bytes

    assert memory(256) < 5 * memory(64)


def test_a_path_that_remembers_its_last_state_has_right_greeks(key):
    def value(first=0.2, pull=1.5, size=0.5):
        step, mean, covariance = np.array([[1, 0.5], [0, 1]]), np.array([first, -0.1]), 0.0
        step = np.eye(2) - pull * step / 4
        for _ in range(4):
            mean = step @ mean
            covariance = np.dot(step, covariance).dot(step.T) + size**2 * MIXING @ MIXING.T / 4
        return stats.norm.cdf(mean[0] / covariance[0, 0] ** 0.5)

    model = sd.SDE(
        [0.2, -0.1],
        lambda t, x, p: -p["pull"] * jnp.array([x[0] + x[1] / 2, x[1]]),
        lambda t, x, p: p["size"] * MIXING,
        {"pull": 1.5, "size": 0.5},
        steps=4,
        scheme=sd.Euler(),
    )
    above = sd.Payoff(lambda x: x[-1, 0] > 0, [1.0])
    found = sd.greeks(model, above, key, which="delta", method=sd.Plain(), samples=2**18)
    assert found.delta.method.startswith("likelihood ratio")
    assert (
        abs(found.delta.value[0] - (value(0.201) - value(0.199)) / 2e-3) < 4 * found.delta.stderr[0]
    )
    assert found.delta.stderr[0] < 0.01
    for name, at in {"pull": 1.5, "size": 0.5}.items():
        truth = (value(**{name: at + 1e-3}) - value(**{name: at - 1e-3})) / 2e-3
        assert_matches(found.model.params[name], truth, within=0.01)


def test_joined_steps_have_a_likelihood_ratio_too(key):
    def value(spot=100.0, vol=0.2):
        times = sd.grid(1, 2)
        drift = np.log(spot / 100) + (0.03 - vol**2 / 2) * times
        return np.exp(-0.03) * stats.norm.cdf(drift / (vol * times**0.5)).mean()

    problem = ParameterisedClaim.of(sd.CEV(100, 0.03, 0.2, 1.0), corridor(2))  # which is lognormal
    coarse = begin(problem, sd.Plain(), key, Budget(2**15), only="likelihood ratio")[0].coarser()
    first, second = coarse.first().replicates, coarse.second(("spot", "spot"), False).replicates
    delta, gamma = (value(100.1) - value(99.9)) / 0.2, value(101) - 2 * value() + value(99)
    checks = (first[0], delta, 1.5e-3), (second[0], gamma, 7e-4)  # 1.5 times the scores' errors
    for replicates, truth, within in checks:
        assert abs(replicates.mean() - truth) < 4 * stats.sem(replicates) < 4 * within


class Echo(sd.Model):
    """A walk whose steps each repeat a share of the one before, so that it is not Markov."""

    spot: jax.Array
    share: jax.Array

    def path(self, z, times):
        values = self.spot + jnp.cumsum(z + self.share * jnp.append(0.0, z[:-1]))
        return sd.Path(times, self.spot, values, jnp.ones_like(times), logarithmic=False)


def test_a_path_with_a_longer_memory_gets_finite_differences(key):
    above = sd.Payoff(lambda x: x[-1] > 0, sd.grid(1, 4))
    found = sd.greeks(Echo(1.0, 0.5), above, key, which=(), method=sd.Plain(), samples=2**20)
    deviation = (3 * 1.5**2 + 1) ** 0.5
    assert found.model.share.method.startswith("finite difference")
    assert_matches(found.model.share, -stats.norm.pdf(1 / deviation) * 4.5 / deviation**3, 0.01)
