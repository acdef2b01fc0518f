import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxsdmc.numerics.arrays import running_sum
from jaxsdmc.numerics.linalg import Rotation, cholesky, orthonormal, principal_directions
from jaxsdmc.numerics.normal import FAR
from jaxsdmc.numerics.roots import orientation, sum_crossing

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(0,), (13,), (203, 3)])
def test_running_sum(shape):
    x = RNG.normal(size=shape)
    np.testing.assert_allclose(jax.jit(running_sum)(x), np.cumsum(x, axis=0), atol=1e-12)


@pytest.mark.parametrize(("count", "dim"), [(1, 5), (5, 5), (3, 200)])
def test_a_rotation_is_orthogonal_and_starts_with_its_rows(count, dim):
    for rows in (
        orthonormal(RNG.normal(size=(count, dim))),
        np.eye(count, dim),
        -np.eye(count, dim),
    ):
        matrix = Rotation.onto(rows)(np.eye(dim))
        np.testing.assert_allclose(matrix @ matrix.T, np.eye(dim), atol=1e-12)
        np.testing.assert_allclose(matrix[:count], rows, atol=1e-12)


def test_principal_directions_of_few_long_vectors():
    vectors = RNG.normal(size=(20, 300)) * 0.7 ** np.arange(20)[:, None]
    overlap = principal_directions(vectors, 3) @ np.linalg.svd(vectors)[2][:3].T
    np.testing.assert_allclose(np.abs(overlap), np.eye(3), atol=1e-6)


def test_cholesky_takes_a_singular_matrix_and_has_the_usual_derivative():
    singular = np.corrcoef(RNG.normal(size=(5, 3)))
    factor = cholesky(jnp.asarray(singular))
    np.testing.assert_allclose(factor @ factor.T, singular, atol=1e-10)
    regular = np.corrcoef(RNG.normal(size=(5, 30)))
    ours, theirs = (jax.jit(jax.jacrev(f))(regular) for f in (cholesky, jnp.linalg.cholesky))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_the_crossing_of_a_sum_of_exponentials_is_found_wherever_it_is():
    count, terms = 2000, 6
    slopes = np.sort(RNG.normal(size=(count, terms)) * 10 ** RNG.uniform(-3, 0.7, (count, 1)))
    weights = (
        RNG.exponential(size=(count, terms)) * np.sign(slopes) * RNG.choice([-1, 1], (count, 1))
    )
    constants, levels = RNG.normal(size=count) * 5, RNG.normal(size=(count, terms)) * 2
    assert jax.jit(jax.vmap(orientation))(constants, weights, slopes)[1].all()
    root, side = jax.jit(jax.vmap(sum_crossing))(constants, weights, levels, slopes)

    def rising(x):
        return side * (constants + (weights * np.exp(levels + slopes * x[:, None])).sum(axis=1))

    assert ((rising(np.asarray(root) - 1e-9) <= 0) | (root == -FAR)).all()
    assert ((rising(np.asarray(root) + 1e-9) >= 0) | (root == FAR)).all()
    assert 0.5 < (abs(root) < FAR).mean() < 1


def test_two_crossings_are_not_taken_for_one():
    assert not orientation(np.array(-3.0), np.ones(2), np.array([-1.0, 1.0]))[1]
