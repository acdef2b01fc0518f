"""No accelerator is at hand, so these read the programs that one would be given."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.driver.eager import job
from jaxsdmc.numerics.tracers import on_host
from jaxsdmc.runtime import compiling
from tests.methods.problems import ASIAN, TIMES, model

HESTON = sd.Heston(50.0, 0.05, 0.04, 1.5, 0.04, 0.5, -0.7, steps=12)
ON_STEPS = (sd.Multilevel, sd.Richardson)

ARGUMENTS = {
    sd.Stratified: lambda: (sd.LinearApproximation(), 16),
    sd.SDMC: lambda: (sd.Database.build(model(), ASIAN, jax.random.key(1), size=4096),),
    sd.Richardson: lambda: (sd.Plain(),),
}
METHODS = [
    each
    for each in map(vars(sd).get, sd.__all__)
    if isinstance(each, type) and issubclass(each, sd.Method)
    if each is not sd.Method and not issubclass(each, sd.Plan)
]


def faults(fn, *arguments):
    """What is wrong with `fn` in 32 bits on a GPU and a TPU."""
    arrays, rest = eqx.partition(on_host(arguments), eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)

    def flat(*leaves):
        return jax.tree.leaves(fn(*eqx.combine(jax.tree.unflatten(structure, leaves), rest)))

    with jax.enable_x64(False):
        try:
            text = jax.export.export(jax.jit(flat), platforms=["cuda", "tpu"])(
                *leaves
            ).mlir_module()
        except NotImplementedError as error:
            if "callback" not in str(error):
                raise
            return ["callback"]
    lines = [line for line in text.splitlines() if not line.startswith("#loc")]
    products = [line for line in lines if re.search(r"dot_general|convolution", line)]
    return [
        *(line for line in products if line.count("HIGHEST") < 2),
        *(line for line in lines if re.search(r"callback|xf64>|<f64>", line)),
        *(line for line in lines if "complex<" in line),  # how a CPU stores its random words
    ]


def kernel_faults(plan, integrand):
    def kernel(plan, integrand, words):
        sampler, sampled = compiling.precisely(type(plan).resolve)(plan, integrand)
        return job(sampler, sampled, plan.batch(1024) or 1024, words)

    return faults(kernel, plan, integrand, np.zeros((8, 7), np.uint32))


@pytest.mark.parametrize("kind", METHODS, ids=lambda kind: kind.__name__)
def test_every_methods_kernel_suits_an_accelerator(kind, key):
    claim = Claim(HESTON if kind in ON_STEPS else model(), ASIAN)
    plan = sd.plan(claim, key, method=kind(*ARGUMENTS.get(kind, tuple)()))
    assert kernel_faults(plan, claim) == []


def test_so_do_the_greeks_of_correlated_assets(key):
    def delta(market, key):
        basket = sd.Basket(50.0, 1.0, [0.5, 0.5])
        return sd.greeks(market, basket, key, which=["delta"], method=sd.Plain(), samples=64).delta

    assert faults(delta, sd.BlackScholes([50.0, 50.0], 0.05, 0.3, correlation=0.5), key) == []


def test_a_users_own_products_of_matrices_are_precise_too(key):
    def value(key):
        payoff = sd.Payoff(lambda path: jnp.ones(3) @ jnp.eye(3) @ path, TIMES)
        return sd.price(model(), payoff, key, method=sd.Plain(), samples=64)

    assert faults(value, key) == []


def test_the_checks_can_fail():
    x = np.ones((2, 2), np.float32)
    assert faults(jnp.matmul, x, x)
    assert faults(lambda x: jax.pure_callback(np.sin, x, x), x)


def test_an_accelerator_gets_larger_blocks(monkeypatch):
    on_cpu = compiling.block_size(64)
    monkeypatch.setattr(compiling, "on_cpu", lambda: False)
    assert compiling.block_size(64) >= 64 * on_cpu
