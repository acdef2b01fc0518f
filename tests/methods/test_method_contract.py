"""What every method and stack promises: no bias, true error bars, and `jit`, `vmap` and `grad`.

Each is planned at one set of parameters and run at another, where a plan must still be unbiased.
"""

from functools import cache
from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from tests.judging import assert_matches
from tests.methods.problems import ASIAN, asian_delta, asian_price, model

KEYS, SAMPLES = 200, 2**12
SPOT, VOL = 52.0, 0.27
PLAIN_ERROR = 0.13  # at that many samples; no method may be much worse
LA, SHIFT = sd.LinearApproximation(), [1.0, 0.6, 0.3]

METHODS = {
    "Antithetic": sd.Antithetic(),
    "Auto": sd.Auto(),
    "ControlVariates": sd.ControlVariates(),
    "DetrendedSobol": sd.DetrendedSobol(),
    "ImportanceSampling": sd.ImportanceSampling(),
    "LatinHypercube": sd.LatinHypercube(LA),
    "MomentMatching": sd.MomentMatching(),
    "Plain": sd.Plain(),
    "Preintegrated": sd.Preintegrated(),
    "Sobol": sd.Sobol(),
    "Stratified": sd.Stratified(LA, 32, "optimal"),
    "Weighted": sd.Weighted(),
}
STACKS = {
    "shifted strata": sd.ImportanceSampling(sd.Stratified(sd.GHS(), 32)),
    "controlled Sobol": sd.ControlVariates(sd.Sobol(sd.PCA())),
    "mirrored strata": sd.Antithetic(sd.Stratified(LA, 32)),
    "controlled strata": sd.ControlVariates(sd.Stratified(LA, 32)),
    "mirrored Sobol": sd.Antithetic(sd.Sobol()),
    "mirrored controls": sd.Antithetic(sd.ControlVariates()),
    "mirrored moments": sd.Antithetic(sd.MomentMatching("normals")),
    "controlled shift": sd.ControlVariates(sd.ImportanceSampling(shift=SHIFT)),
    "two shifts on a hypercube": sd.ImportanceSampling(sd.LatinHypercube(), [SHIFT, [0, 0, 0]]),
    "shifted weights": sd.ImportanceSampling(sd.Weighted("least_squares"), SHIFT),
    "preintegrated, mirrored": sd.Antithetic(sd.Preintegrated(sd.Plain())),
    "preintegrated, controlled": sd.Preintegrated(sd.ControlVariates()),
}

BATCHED = ("MomentMatching", "Weighted", "mirrored moments", "shifted weights")
BATCH_BIAS = 0.5  # in standard errors: what docs/methods.md allows these at this budget


def keeps_the_contract(method, bias=0.0):
    plan = sd.plan(model(), ASIAN, jax.random.key(KEYS), method=method)

    def run(spot, key):
        found = sd.price(model(spot, VOL), ASIAN, key, method=plan, samples=SAMPLES)
        return found.value, found

    keys = jax.random.split(jax.random.key(0), KEYS)
    deltas, runs = jax.jit(jax.vmap(jax.grad(run, has_aux=True), (None, 0)))(SPOT, keys)
    deltas, runs = jax.device_get((deltas, runs))

    assert runs.converged.all(), runs.reason
    assert runs.samples <= SAMPLES <= 2 * runs.samples
    assert runs.stderr.mean() < 1.5 * PLAIN_ERROR, "it is too noisy to judge"
    assert is_centred(runs.value, asian_price(SPOT, VOL), bias), "the price is biased"
    assert deltas.std() < 0.02, "the derivative is too noisy to judge"
    assert is_centred(deltas, asian_delta(SPOT, VOL), bias), "the derivative is biased"
    low, high = stats.chi2.ppf([1e-5, 1 - 1e-5], KEYS - 1) / (KEYS - 1)
    assert low < runs.value.var(ddof=1) / np.mean(runs.stderr**2) < high, "the error bar is wrong"

    _, alone = run(SPOT, keys[1])
    assert alone.value == pytest.approx(runs.value[1], rel=1e-10)
    assert alone.stderr == pytest.approx(runs.stderr[1], rel=1e-5)


def is_centred(values, truth, bias):
    return abs(values.mean() - truth) <= (4 / KEYS**0.5 + bias) * values.std(ddof=1)


@pytest.mark.parametrize("name", METHODS | STACKS)
def test_it_keeps_the_contract(name):
    keeps_the_contract((METHODS | STACKS)[name], BATCH_BIAS * (name in BATCHED))


class Narrow(sd.Plan):
    """Normals that are 3% too narrow: a bias of one standard error."""

    paired = True

    def sample(self, integrand, block):
        return jax.vmap(integrand)(0.97 * block.normals(integrand.dim))


class Repetitive(sd.Plan):
    """Claims that all its samples are independent, but uses each pair twice."""

    paired = True

    def sample(self, integrand, block):
        half = jax.vmap(integrand)(block.normals(integrand.dim)[: block.size // 2])
        return jax.numpy.tile(half, 2)


@pytest.mark.parametrize(
    ("method", "fault"), [(Narrow(), "the price is biased"), (Repetitive(), "error bar is wrong")]
)
def test_a_faulty_method_breaks_it(method, fault):
    with pytest.raises(AssertionError, match=fault):
        keeps_the_contract(method)
