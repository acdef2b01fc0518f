"""A small part of `benchmarks.differential`, on problems that compile quickly."""

import pytest

import jaxsdmc as sd
from benchmarks.differential import examine, judged
from benchmarks.random_problems import PAIRS, Draw


@pytest.mark.parametrize(
    ("name", "with_greeks"),
    [
        ("Black-Scholes, European", True),
        ("Black-Scholes, continuous up-and-out call", True),
        ("Black-Scholes, geometric Asian", False),
        ("Merton, European", True),
        ("Variance gamma, European", False),
        ("Hull-White, bond option", False),
    ],
)
def test_random_problems_are_right(name, with_greeks):
    results = [each for number in range(20) for each in examine(name, number, 0, with_greeks)[1]]
    assert not [each for each in results if each.is_wrong]
    assert sum(not each.estimate.converged for each in results) <= 0.05 * len(results)


def test_the_study_would_see_a_wrong_price():
    _, (found,) = examine("Merton, European", 0, with_greeks=False)
    assert judged("price", found.estimate, 1.02 * found.truth, 0.0).is_wrong


def test_every_model_is_studied():
    models = {e for e in vars(sd).values() if isinstance(e, type) and issubclass(e, sd.Model)}
    assert {type(make(Draw(0)).model) for make in PAIRS.values()} == models - {sd.Model}
