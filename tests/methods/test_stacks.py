import pytest

import jaxsdmc as sd
from tests.judging import assert_matches
from tests.methods.problems import ASIAN, model
from tests.references import case


def test_antithetic_reaches_mcleishs_exact_factor_at_equal_evaluations(key):
    model, call, truth, *_ = case("european_k10")
    found = sd.price(model, call, key, method=sd.Antithetic(), samples=2**20)
    assert found.samples == found.evaluations == 2**20
    assert_matches(found, truth, within=5e-4)
    assert 0.4363 / (found.stderr**2 * found.samples) == pytest.approx(1.95, rel=0.015)


def test_the_order_in_which_a_stack_is_written_does_not_matter(key):
    shift = [1.0, 0.6, 0.3]
    stacks = (
        sd.Antithetic(sd.ImportanceSampling(sd.Sobol(), shift)),
        sd.ImportanceSampling(sd.Antithetic(sd.Sobol()), shift),
    )
    first, second = (sd.price(model(), ASIAN, key, method=each, samples=4096) for each in stacks)
    assert first.method == second.method == "ImportanceSampling(Antithetic(Sobol))"
    assert first.value == second.value


def test_a_payoff_that_is_known_today_needs_no_sampling(key):
    stack = sd.ImportanceSampling(sd.ControlVariates(sd.Antithetic(sd.MomentMatching())))
    for method in (stack, sd.Weighted()):
        found = sd.price(model(), sd.European(45.0, 0.0), key, method=method, samples=1024)
        assert_matches(found, 5.0, within=1e-12)


class Alone(sd.Plain):
    outermost = "it says so"


@pytest.mark.parametrize(
    ("message", "stack"),
    [
        ("only doubles the work", lambda: sd.Antithetic(sd.ControlVariates(sd.Antithetic()))),
        ("two shifts add up", lambda: sd.ImportanceSampling(sd.ImportanceSampling())),
        ("in one list", lambda: sd.ControlVariates(sd.Preintegrated(sd.ControlVariates()))),
        ("cannot wrap Weighted", lambda: sd.ControlVariates(sd.Antithetic(sd.Weighted()))),
        ("cannot wrap Alone: it says so", lambda: sd.Antithetic(Alone())),
        ("but is the class Sobol", lambda: sd.Antithetic(sd.Sobol)),
        ("inner must be a Method.*but is GHS", lambda: sd.ImportanceSampling(sd.GHS())),
    ],
)
def test_a_stack_that_makes_no_sense_is_refused_with_the_reason(message, stack):
    with pytest.raises(ValueError, match=message):
        stack()
