"""A batch of matrices waits on XLA's thread pool, so no kernel may hand one to LAPACK."""

import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxsdmc as sd
from jaxsdmc.core.pilot import _differentiate, smooth_part
from jaxsdmc.driver.eager import job
from jaxsdmc.methods.controls.weighted import repricing_weights
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.numerics.linalg import inverse
from jaxsdmc.tracing.smoothness import dependence

POINTS = np.random.default_rng(0).normal(size=(6, 16))


def largest_batch(text):
    """How many matrices the largest LAPACK call in a compiled program takes; 0 if there is none."""
    shapes = re.findall(r'"lapack_\w+".*?operand_layout_constraints=\{\w+\[([\d,]*)\]', text)
    return max((np.prod(list(map(int, each.split(",")))[:-2]) for each in shapes), default=0)


def algebra(z, scale=1.0):
    root = scale * z.reshape(4, 4)
    matrix = root @ root.T + jnp.eye(4)
    solved = lax.fori_loop(0, 2, lambda _, x: jnp.linalg.solve(matrix, x), z[:4])
    spectral = jnp.linalg.eigvalsh(matrix)[0] + jnp.linalg.svd(root, compute_uv=False)[0]
    return solved.sum() + spectral + jnp.linalg.det(matrix) + jnp.linalg.cholesky(matrix)[3, 3]


def test_a_users_linear_algebra_is_done_one_matrix_at_a_time():
    integrand, batched = sd.Integrand(algebra, 16), jax.jit(jax.vmap(jax.grad(algebra)))
    assert largest_batch(batched.lower(POINTS).compile().as_text()) == len(POINTS)
    sampling, _ = job.bind(PlainPlan(), integrand, 32, np.zeros((8, 7), np.uint32))
    planning, arrays = _differentiate.bind(smooth_part, integrand, POINTS)
    assert largest_batch(sampling.as_text()) == largest_batch(planning.as_text()) == 1
    np.testing.assert_allclose(planning(*arrays)[1], batched(POINTS), rtol=1e-9)


def test_so_it_is_under_the_users_own_grad(key):
    def declared_smooth(z, scale):
        with sd.smooth():
            return algebra(z, scale)

    def mean(scale):
        return sd.expectation(
            declared_smooth, 16, key, params=scale, method=sd.Plain(), samples=64
        ).value

    slope = jax.jit(jax.grad(mean)).lower(0.5).compile()
    assert largest_batch(slope.as_text()) == 1
    np.testing.assert_allclose(slope(0.5), (mean(0.5 + 1e-6) - mean(0.5 - 1e-6)) / 2e-6, rtol=1e-6)


def test_reweighting_calls_no_lapack_and_is_continuous():
    weights = jax.jit(lambda errors: repricing_weights(errors, "entropy"))
    assert "lapack" not in weights.lower(POINTS.T).as_text()
    assert not dependence(
        lambda scale, z: weights(scale * z), np.ones(()), POINTS.T
    ).discontinuities


def test_an_inverse_pivots():
    matrix = np.array([[0.0, 2, 1], [1e-18, 1, 3], [4, 1, 0]])
    found, change = jax.jvp(inverse, (matrix,), (np.eye(3),))
    np.testing.assert_allclose(found @ matrix, np.eye(3), atol=1e-14)
    np.testing.assert_allclose(change, -np.linalg.inv(matrix @ matrix), atol=1e-14)
