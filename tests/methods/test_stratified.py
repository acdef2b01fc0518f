import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import ASIAN, MODEL, assert_agree, assert_errors_match_spread

LA = sd.LinearApproximation()
SKEWED = [LA, np.ones(12)]
METHODS = {
    "equal": sd.Stratified(LA, 100),
    "optimal": sd.Stratified(LA, 100, "optimal"),
    "adaptive": sd.Stratified(LA, 100, "adaptive"),
    "not orthogonal": sd.Stratified(SKEWED, 100),
    "not orthogonal, optimal": sd.Stratified(SKEWED, 100, "optimal"),
    "parallel": sd.Stratified([LA, LA], 100, "optimal"),
    "nearly parallel": sd.Stratified([np.ones(12), np.ones(12) + 1e-7 * np.arange(12)], 100),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_price_is_right_and_the_error_matches_the_spread(name, key):
    plan = sd.plan(MODEL, ASIAN, key, method=METHODS[name])
    runs = [sd.price(MODEL, ASIAN, jax.random.key(i), method=plan, samples=6000) for i in range(64)]
    assert_errors_match_spread(runs)
    long = sd.price(MODEL, ASIAN, key, method=plan, samples=2**18)
    assert_agree(long, sd.price(MODEL, ASIAN, key), within=0.03)


def test_optimal_allocation_beats_equal_which_beats_plain(key):
    plain, equal, optimal = (
        sd.price(MODEL, ASIAN, key, method=method, samples=2**17).stderr ** 2
        for method in (sd.Plain(), METHODS["equal"], METHODS["optimal"])
    )
    assert plain > 50 * equal > 200 * optimal


def test_another_allocation_or_budget_compiles_nothing(key, compiles):
    sd.price(MODEL, ASIAN, key, method=METHODS["optimal"], samples=1000)
    compiles.clear()
    found = sd.price(MODEL, sd.Asian(70, ASIAN.times), key, method=METHODS["optimal"], tol=1e-4)
    assert found.stderr <= 1e-4
    assert not compiles


@pytest.mark.parametrize(
    ("cuts", "factor"), [([0.7], 4.92), ([0.6, 0.85], 12.5), ([0.47, 0.62, 0.75, 0.87, 0.96], 61.3)]
)
def test_own_cuts_reach_mcleishs_exact_factors(cuts, factor, key):
    model, call = sd.BlackScholes(10, 0.05, 0.2), sd.European(10, 0.25)
    method = sd.Stratified([1.0], allocation="optimal", cuts=cuts)
    found = sd.price(model, call, key, method=method, samples=2**19)
    assert 0.4363 / (found.stderr**2 * found.samples) == pytest.approx(factor, rel=0.05)


@pytest.mark.parametrize(
    ("f", "direction"),
    [
        (lambda z: (z[0] + z[1]) ** 2, [1, 1, 0]),  # gradients cancel
        (lambda z: jnp.maximum(z[1] - z[2] - 1, 0), [0, 1, -1]),  # flat at the origin
        (lambda z: z[0] > z[2], [1, 0, -1]),  # flat everywhere
    ],
)
def test_a_vanishing_gradient_still_gives_the_direction(f, direction, key):
    plan = sd.plan(sd.Integrand(f, 3), key, method=sd.Stratified(LA))
    assert abs(plan.directions[0] @ direction) / 2**0.5 > 0.99


@pytest.mark.parametrize(
    ("message", "method"),
    [
        ("samples must be at least 2,000", lambda: sd.Stratified(LA)),
        ("row 0 is zero", lambda: sd.Stratified(np.zeros(12))),
        ("rows of length 12", lambda: sd.Stratified(np.ones(5))),
        ("strata has 2 entries", lambda: sd.Stratified(LA, (3, 3))),
        ("cuts must be increasing", lambda: sd.Stratified(LA, cuts=[0.5, 1.0])),
        ("not its class", lambda: sd.Stratified(sd.LinearApproximation)),
    ],
)
def test_mistakes_are_named(message, method, key):
    with pytest.raises(ValueError, match=message):
        sd.price(MODEL, ASIAN, key, method=method(), samples=1000)
