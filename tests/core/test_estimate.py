from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.core.estimate import exactly, replicate_dof, stack, with_error
from tests.judging import ASIAN, MODEL


@pytest.mark.parametrize(
    ("value", "stderr", "text"),
    [
        (4.0224431, 5.2e-6, "4.022443 ± 0.000005"),
        (4.0224431, 1.2e-3, "4.0224 ± 0.0012"),
        (12345.6, 31.0, "12350 ± 30"),
        (9.97091e-6, 2.4e-10, "9.9709e-06 ± 2.4e-10"),
        (1.5, 0.0, "1.5 ± 0"),
    ],
)
def test_it_prints_the_digits_that_are_known(value, stderr, text):
    assert with_error(value, stderr) == text


def test_a_lower_bound_says_so_alone_and_among_others():
    known = exactly(np.array(1.5))
    both = stack([known, replace(known, lower_bound=np.True_)])
    assert repr(both) == "[1.5 ± 0, 1.5 ± 0 (lower bound)]"
    assert [repr(both[0]), repr(both[1])] == ["1.5 ± 0", "1.5 ± 0 (lower bound)"]


def test_the_interval_is_students_where_replicates_are_few(key):
    found = sd.price(MODEL, ASIAN, key, samples=2**12)
    assert found.replicates.shape == (16,)
    assert 3 <= found.dof <= 15
    exact = stats.t.interval(0.99, found.dof, found.replicates.mean(), stats.sem(found.replicates))
    np.testing.assert_allclose(found.interval(0.99), exact, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda e: e.interval(0.99))(found), exact, rtol=1e-6)


def coverage(replicates, dof):
    halves = stats.t.ppf(0.975, dof) * stats.sem(replicates, axis=1)
    return np.mean(abs(replicates.mean(axis=1)) < halves)


def test_skewed_replicates_get_a_wider_interval_and_others_keep_theirs():
    rng, shape = np.random.default_rng(0), (40_000, 16)  # so each share is good to 0.0015
    even, skewed = rng.normal(size=shape), rng.exponential(size=shape) - 1
    assert coverage(even, replicate_dof(even)) == pytest.approx(0.95, abs=0.01)
    assert coverage(skewed, replicate_dof(skewed)) == pytest.approx(0.95, abs=0.015)
    assert coverage(skewed, 15) < 0.92


def test_a_list_of_products_gives_a_leading_axis(key):
    products = [sd.Asian(strike, ASIAN.times) for strike in (45, 55)]
    plans = sd.plan(MODEL, products, key)
    both = sd.price(MODEL, products, key, method=plans, samples=2**12)
    assert both.replicates.shape == (2, 16)
    assert both[1].value == sd.price(MODEL, products[1], key, samples=2**12).value
    assert str(both) == f"[{both[0]}, {both[1]}]"
