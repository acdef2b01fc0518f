import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsdmc.tracing.work import work

X = np.ones(100)


def counted(fn):
    return work(jax.make_jaxpr(fn)(X))


def test_work_counts_entries_and_weighs_operations():
    assert counted(lambda x: x + 1) == 100
    assert counted(lambda x: x[:10] + 1) == 10
    assert counted(jnp.exp) > 5 * counted(lambda x: x * x)


def test_dead_code_and_constants_are_free():
    assert counted(lambda x: jax.jit(lambda x: (x + 1, jnp.exp(x)))(x)[0]) == 100
    assert counted(lambda x: x + jnp.log(jnp.arange(100.0))) == 100


def test_a_loop_counts_its_body_each_time():
    def looped(count):
        return counted(lambda x: lax.fori_loop(0, count, lambda _, x: jnp.exp(x), x))

    assert looped(30) == 3 * looped(10) > 30 * counted(jnp.exp)
