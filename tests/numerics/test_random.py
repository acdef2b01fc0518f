import jax
import numpy as np
import pytest
from scipy import stats
from scipy.stats import qmc

from jaxsdmc.numerics import sobol
from jaxsdmc.numerics.random import bits, fold, normals, seed_of, threefry

SEED = np.array([7, 11], np.uint32)


def test_threefry_is_jaxs_bit_for_bit():
    key = jax.random.key(2**40 + 5)
    ours = bits(seed_of(key), np.zeros(1, np.uint32), 100)[0]
    np.testing.assert_array_equal(ours, jax.random.bits(key, (100,), np.uint32))


def test_normals_are_box_mullers_of_the_words():
    samples = np.arange(2**14, dtype=np.uint32)
    words = threefry(SEED, samples[:, None], np.arange(4, dtype=np.uint32)[None])
    u, turn = ((w.view(np.int32) + 0.5) / 2**31 for w in words)
    radius, angle = np.sqrt(-2 * np.log(abs(u))), turn * np.pi / 2
    exact = np.hstack([np.sign(u) * radius * np.cos(angle), radius * np.sin(angle)])[:, :7]
    z = np.asarray(normals(SEED, samples, 7))
    np.testing.assert_allclose(z, exact, atol=3e-10, rtol=0)
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-4
    assert np.abs(np.corrcoef(np.hstack([z, z**2]).T) - np.eye(14)).max() < 8 / 2**7


def test_every_kind_of_key_gives_a_seed():
    np.testing.assert_array_equal(seed_of(jax.random.PRNGKey(3)), seed_of(jax.random.key(3)))
    assert seed_of(jax.random.key(3, impl="rbg")).shape == (2,)
    for wrong in (0, None, jax.random.split(jax.random.key(0))):
        with pytest.raises(ValueError, match="key must be one"):
            seed_of(wrong)


def test_unscrambled_sobol_points_are_scipys():
    engine = qmc.Sobol(sobol.DIMENSIONS, scramble=False, bits=32)
    indices = np.arange(2**17 - 4, 2**17 + 4, dtype=np.uint32)
    theirs = engine.fast_forward(int(indices[0])).random(len(indices))
    gray = indices ^ (indices >> 1)
    ours = sobol.reverse_bits(np.asarray(sobol.reversed_points(gray, sobol.DIMENSIONS)))
    np.testing.assert_array_equal(ours / 2**32, theirs)


def test_scrambled_points_are_a_net_and_differ_by_seed():
    draw = jax.jit(sobol.sobol_normals, static_argnums=(2, 3))
    dim = sobol.DIMENSIONS + 4
    seeds = fold(np.zeros(2, np.uint32), np.arange(2))
    first, second = (stats.norm.cdf(draw(s, np.uint32(512), 256, dim)) for s in seeds)
    assert (np.arange(256) == np.sort(np.floor(256 * first[:, : sobol.DIMENSIONS]), axis=0).T).all()
    assert len(np.unique(np.floor(16 * first[:, :2]), axis=0)) == 256
    assert stats.kstest(first[:, sobol.DIMENSIONS :].ravel(), "uniform").pvalue > 1e-4
    assert abs(np.corrcoef(first[0], second[0])[0, 1]) < 4 / dim**0.5
    assert stats.kstest(first[0], "uniform").pvalue > 1e-4
