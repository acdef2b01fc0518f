import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.fusion import with_barriers
from jaxsdmc.tracing.interpreter import equations

X = np.random.default_rng(0).normal(size=(64, 40))


def count(name, fn, *arguments):
    program = jax.make_jaxpr(with_barriers(fn))(*arguments)
    return sum(eqn.primitive.name == name for eqn in equations(program.jaxpr))


def quartic(x):
    return (((x + 1) * x + 2) * x + 3) * x


def test_only_a_costly_value_with_several_consumers_is_stored():
    def shared(y):
        return y + 1, y * 2

    assert count("optimization_barrier", lambda x: shared(quartic(x)), X) == 1
    assert count("optimization_barrier", lambda x: shared(2 * x), X) == 0
    assert count("optimization_barrier", lambda x: shared(quartic(x))[0], X) == 0


def test_equal_work_is_shared_across_calls_and_unequal_work_is_not():
    assert count("exp", lambda x: (jax.jit(jnp.exp)(x * 0.0), jnp.exp(x * 0.0)), X) == 1
    assert count("exp", lambda x: (jnp.exp(x * 0.0), jnp.exp(x * -0.0)), X) == 2


def test_a_compiled_kernel_keeps_its_values_and_effects():
    seen = []

    def total(x):
        def step(state, row):
            moved = jnp.tanh(quartic(state) + row)
            return moved, lax.cond(row[0] > 0, jnp.sin, jnp.cos, moved)

        rows = lax.scan(jax.checkpoint(step), x[0], x)[1][:, np.arange(40)[::-1] // 2]
        return (jnp.concatenate([rows, x @ (x.T @ rows)]).max(axis=1) ** 2).sum()

    def kernel(x):
        jax.debug.callback(seen.append, x[0, 0])
        keys = jax.random.split(jax.random.key(0), 64)[np.arange(64) // 2]
        written = jax.new_ref(x[0])
        lax.fori_loop(0, 3, lambda i, _: written.set(written[...] + x[i]), None)
        sums = jnp.tile(x, 7).sum(axis=1), (x * 1j).sum()
        return jax.grad(total)(x / 9), jax.vmap(jax.random.normal)(keys), written[...], *sums

    for found, expected in zip(compiled(kernel)(X), jax.jit(kernel)(X), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)
    jax.effects_barrier()
    assert len(seen) == 2


@pytest.mark.parametrize("terms", [2**16, 100_003])
def test_long_sums_in_32_bits_do_not_drift(terms):
    tenths = np.full((terms, 3), 0.1, np.float32)
    found = compiled(lambda x: x.sum(axis=0))(tenths)
    np.testing.assert_allclose(found, 0.1 * terms, rtol=16 * np.finfo(np.float32).eps)
