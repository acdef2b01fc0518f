import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxsdmc as sd
from tests.judging import ASIAN, MODEL, assert_agree, assert_errors_match_spread, assert_matches

ROTATED = sd.LatinHypercube(sd.LinearTransformation(12))


def test_a_rotated_hypercube_is_right_and_its_error_matches_the_spread(key):
    plan = sd.plan(MODEL, ASIAN, key, method=ROTATED)
    runs = [sd.price(MODEL, ASIAN, jax.random.key(i), method=plan, samples=6000) for i in range(64)]
    assert_errors_match_spread(runs)
    in_rounds = sd.price(MODEL, ASIAN, key, method=plan, tol=5e-4)
    assert in_rounds.samples < 41 / 5e-4**2 / 200  # plain sampling's variance is 41
    assert_agree(in_rounds, sd.price(MODEL, ASIAN, key), within=6e-4)


def test_each_coordinate_is_stratified_and_independent_of_the_others(key):
    def f(z):
        return jnp.concatenate([z < stats.norm.ppf(3 / 64), z[0] * z[1:]])

    found = sd.expectation(f, 40, key, method=sd.LatinHypercube(), samples=16 * 64)
    np.testing.assert_allclose(found.replicates[:40], 3 / 64)
    assert_matches(found[40:45], 0.0, within=0.05)
    assert 0.8 < 64 * np.mean(np.asarray(found.replicates)[40:] ** 2) < 1.25
