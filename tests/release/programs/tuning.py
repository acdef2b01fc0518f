"""A comparison of methods, and the tuning that plans show."""

import jax
import numpy as np
from scipy.stats import norm

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)
key = jax.random.key(0)


def check(estimate, truth, within):
    assert np.all(estimate.converged), estimate
    assert np.all(estimate.stderr <= within), estimate
    assert np.all(abs(estimate.value - truth) <= 4 * estimate.stderr), (estimate, truth)


def call(spot=50.0, strike=50.0, vol=0.3):
    """The price and delta of a one-year call, at a rate of 5%."""
    d = (np.log(spot / strike) + 0.05) / vol + vol / 2
    return spot * norm.cdf(d) - strike * np.exp(-0.05) * norm.cdf(d - vol), norm.cdf(d)


model, option = sd.BlackScholes(spot=50.0, rate=0.05, vol=0.3), sd.European(50.0, 1.0)

methods = {
    "strata": sd.Stratified(sd.LinearApproximation(), strata=64),
    "shifted": sd.ImportanceSampling(shift=[1.0]),
}
comparison = sd.compare(model, option, key, methods, samples=2**14)
for name, record in zip(methods, comparison.records()[-2:], strict=True):
    trial = comparison[name]
    check(trial.estimate, call()[0], within=0.05)
    assert (record["method"], record["value"]) == (name, trial.estimate.value)
    assert np.isclose(trial.variance, trial.estimate.stderr**2 * trial.estimate.samples)
    assert trial.variance_factor > 2
    assert trial.efficiency > 0
    assert min(trial.sampling_seconds, trial.planning_seconds, trial.compiling_seconds) >= 0
    assert name in str(comparison)
assert comparison.angles()["strata", "strata"] == 0

plan = comparison["strata"].plan
assert (plan.strata, tuple(plan.cells.shape), len(plan.cells.edges)) == (64, (64,), 1)
np.testing.assert_allclose(plan.allocation, 1 / 64)
np.testing.assert_allclose([plan.directions, plan.cells.directions], 1.0)

plan = comparison["shifted"].plan
for tuning in plan.shift, plan.law.shifts, plan.law.shares:
    np.testing.assert_allclose(tuning, 1.0)

# A stack shows the tuning of the plans inside it.
line = sd.Integrand(lambda z: 3 * z[0] + z[1] ** 2, 2)
method = sd.Antithetic(sd.ControlVariates(controls=[(lambda z: z[1] ** 2, 1.0)]))
plan = sd.plan(line, key, method=method)
assert plan.name == "ControlVariates(Antithetic(Plain))"
np.testing.assert_allclose(plan.coefficients, 1.0, atol=0.15)

plan = sd.plan(line, key, method=sd.Stratified(sd.Learned(steps=5, pilot=4096), strata=64))
assert 1 < plan.losses[-1] < 3  # the variance of z² is 2

stepped = sd.CEV(50.0, 0.05, 0.3, 1.0, steps=4, scheme=sd.Euler())
assert sd.plan(stepped, option, key, method=sd.Multilevel()).level_steps[-1] == 4
