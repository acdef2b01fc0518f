import pytest

import jaxsdmc as sd
from tests.judging import assert_matches
from tests.references import DISCRETE_BLACK_SCHOLES, case


@pytest.mark.parametrize("name", DISCRETE_BLACK_SCHOLES)
def test_the_default_method_matches(name, key):
    model, product, value, accuracy, _ = case(name)
    estimate = sd.price(model, product, key, samples=2**16)
    assert_matches(estimate, value, within=5e-4 * value, accuracy=accuracy)


@pytest.mark.parametrize(
    ("name", "factor"), [("asian_k50", 1e7), ("basket_k40", 5e5), ("complete_k50_b60", 2e3)]
)
def test_the_default_method_beats_plain_sampling(name, factor, key):
    model, product, *_ = case(name)
    auto, plain = (
        sd.price(model, product, key, method=method, samples=2**16)
        for method in (sd.Auto(), sd.Plain())
    )
    assert (plain.stderr / auto.stderr) ** 2 > factor
