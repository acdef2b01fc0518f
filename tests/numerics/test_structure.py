import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxsdmc.numerics.programs import Program, hoisted, remembered
from jaxsdmc.numerics.structure import Form, dependence, forms, smooth

X = np.ones(3)


def vouched(x):
    with smooth():
        return jnp.where(x > 0, x**3, 0.0)


@pytest.mark.parametrize(
    ("fn", "form"),
    [
        (lambda x: jnp.maximum(X, 2), Form.CONSTANT),
        (lambda x: 3 - x[::-1] / 2, Form.POINTWISE),
        (lambda x: x[1:] - x[:-1], Form.AFFINE),
        (lambda x: x.mean() + x @ X, Form.AFFINE),
        (lambda x: x * x, Form.SMOOTH),
        (lambda x: 1 / x, Form.SMOOTH),
        (vouched, Form.SMOOTH),
        (jax.nn.relu, Form.KINKED),
        (lambda x: lax.scan(lambda c, y: (abs(y), c), 0.0, x)[1], Form.KINKED),
        (lambda x: x[x.argmax()], Form.JUMPING),
        (
            lambda x: lax.while_loop(
                lambda s: s[0] < 9, lambda s: (2 * s[0], s[1] + 1), (x[0], 0.0)
            )[1],
            Form.JUMPING,
        ),
    ],
)
def test_forms(fn, form):
    assert forms(lambda _, x: fn(x), None, X) == form


def test_only_parameters_that_move_a_jump_are_blamed_for_it():
    def fn(p, x):
        return jnp.where(x[0] > p[0], p[1], 0.0) + jnp.maximum(x[1], p[2]) + (p[3] > 0)

    found = dependence(fn, [np.ones(())] * 4, X)
    assert (found.jumps, found.kinks) == (0b0001, 0b0101)


def test_programs_are_equal_only_if_they_compute_the_same():
    def trace(number, table):
        return Program.trace(lambda x: jax.jit(lambda y: y * table)(x) + number, X)

    first = trace(1.0, np.arange(3.0))
    assert trace(1.0, np.arange(3.0)).code == first.code
    assert trace(1.0 + 1e-15, np.arange(3.0)).code != first.code
    assert trace(1.0, np.arange(3.0) + 1).code != first.code


def test_hoisting_moves_constant_work_out_of_the_loop():
    def run(a):
        step = hoisted(lambda i: jnp.sin(a) * i, 0.0)
        return lax.map(step, jnp.arange(3.0))

    steps = jax.make_jaxpr(run)(1.0).eqns
    assert "sin" in [step.primitive.name for step in steps]
    np.testing.assert_allclose(run(1.0), np.sin(1.0) * np.arange(3))


def test_a_result_is_remembered_for_one_object_and_only_while_it_lives():
    double = remembered(lambda x: 2 * x)
    first, twin = np.ones(2), np.ones(2)
    assert double(first) is double(first)
    assert double(twin) is not double(first)
    result = weakref.ref(double(first))
    del first
    assert result() is None
