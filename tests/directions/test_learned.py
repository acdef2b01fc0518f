import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsdmc as sd
from tests.judging import assert_matches
from tests.references import case


def variance(name, method, key, samples=2**17):
    model, product, value, accuracy, _ = case(name)
    found = sd.price(model, product, key, method=method, samples=samples)
    assert_matches(found, value, within=0.03, accuracy=accuracy)
    return float(found.stderr) ** 2 * found.samples


def test_one_direction_quarters_the_variance_of_a_lookback(key):
    plan = sd.plan(*case("lookback_64")[:2], key, method=sd.Stratified(sd.Learned()))
    left = variance("lookback_64", plan, key)
    assert 4 * left < variance("lookback_64", sd.Plain(), key)
    assert plan.losses[-1] < plan.losses[0]
    assert plan.losses[-1] == pytest.approx(left, rel=0.1)


def test_two_directions_find_a_barrier_unaided(key):
    method = sd.Stratified(sd.Learned(2), allocation="optimal")
    assert variance("expiry_k50_b60", method, key, samples=2**19) < 0.025


def test_a_step_that_the_gradient_misses_is_learned_with_the_users_optimizer(key):
    axis = np.array([0.6, 0.0, 0.8])
    step = sd.Integrand(lambda z: 0.01 * jnp.tanh(z[0] + z[1]) + (z @ axis > 0.5), 3)
    finder = sd.Learned(optimizer=optax.adam(0.05), steps=60, pilot=4096)
    plan = sd.plan(step, key, method=sd.Stratified(finder))
    assert plan.losses.shape == (60,)
    assert plan.directions[0] @ axis > 0.999


def test_an_optimizer_must_be_one():
    with pytest.raises(ValueError, match="optimizer must be one of optax's"):
        sd.Learned(optimizer=optax.adam)
