import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.core.estimate import with_error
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


def test_the_interval_is_students_where_replicates_are_few(key):
    found = sd.price(MODEL, ASIAN, key, samples=2**12)
    assert found.replicates.shape == (16,)
    exact = stats.t.interval(0.99, 15, found.replicates.mean(), stats.sem(found.replicates))
    np.testing.assert_allclose(found.interval(0.99), exact, rtol=1e-12)
    np.testing.assert_allclose(jax.jit(lambda e: e.interval(0.99))(found), exact, rtol=1e-9)


def test_a_list_of_products_gives_a_leading_axis(key):
    products = [sd.Asian(strike, ASIAN.times) for strike in (45, 55)]
    plans = sd.plan(MODEL, products, key)
    both = sd.price(MODEL, products, key, method=plans, samples=2**12)
    assert both.replicates.shape == (2, 16)
    assert both[1].value == sd.price(MODEL, products[1], key, samples=2**12).value
    assert str(both) == f"[{both[0]}, {both[1]}]"
