import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import ASIAN, MODEL, TIMES, assert_matches
from tests.references import case

SAMPLES = 2**12
STRATIFIED = sd.Stratified(sd.LinearApproximation(), 50, "optimal")


@pytest.mark.parametrize(
    "method", [sd.Auto(), sd.Plain(), STRATIFIED], ids=lambda m: type(m).__name__
)
def test_jit_and_vmap_give_what_plain_calls_do(method, key):
    def run(strike, key):
        return sd.price(MODEL, sd.Asian(strike, TIMES), key, method=method, samples=SAMPLES)

    strikes, keys = np.array([45.0, 55.0]), jax.random.split(key)
    together = jax.jit(jax.vmap(run))(strikes, keys)
    for i in range(2):
        alone = run(strikes[i], keys[i])
        assert float(together.value[i]) == pytest.approx(float(alone.value), rel=1e-10)
        assert float(together.stderr[i]) == pytest.approx(float(alone.stderr), rel=1e-4)


def test_grad_gives_the_greeks_and_compiles_once(key, compiles):
    model, product, _, _, greeks = case("asian_k50")
    plan = sd.plan(model, product, key)
    gradient = jax.grad(lambda m: sd.price(m, product, key, method=plan, samples=SAMPLES).value)
    found = gradient(model)
    same = sd.greeks(model, product, key, which=(), method=plan, samples=SAMPLES).model
    mean_weight = float(found.spot / same.spot.value)  # by which `greeks` divides
    assert mean_weight == pytest.approx(1, abs=1e-3)
    for field, name in {"spot": "delta", "vol": "vega", "rate": "rho"}.items():
        estimate, truth = getattr(same, field), greeks[name]
        assert_matches(estimate, truth, within=1e-3 * truth, accuracy=1e-5 * truth)
        np.testing.assert_allclose(getattr(found, field), mean_weight * estimate.value, rtol=1e-10)
    compiles.clear()
    gradient(sd.BlackScholes(51, 0.04, 0.25))
    assert not compiles


@pytest.mark.parametrize("name", ["digital_k105", "asian_k50"])
def test_preintegration_makes_second_derivatives_right(name, key):
    model, product, _, _, greeks = case(name)

    def value(spot):
        moved = sd.BlackScholes(spot, model.rate, model.vol)
        return sd.price(moved, product, key, samples=SAMPLES).value

    delta, gamma = jax.jit(jax.value_and_grad(jax.grad(value)))(model.spot)
    same, truth = sd.greeks(model, product, key, samples=SAMPLES), greeks["gamma"]
    assert_matches(same.gamma, truth, 1e-3 * truth, accuracy=1e-5 * truth)
    mean_weight = float(delta / same.delta.value)  # by which `greeks` divides
    assert mean_weight == pytest.approx(1, abs=1e-3)
    assert float(gamma) == pytest.approx(mean_weight * float(same.gamma.value), rel=1e-8)


def plain_value(product, key):
    def value(spot):
        model = sd.BlackScholes(spot, 0.05, 0.3)
        return sd.price(model, product, key, method=sd.Plain(), samples=SAMPLES).value

    return value


@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
def test_a_derivative_that_would_be_wrong_is_refused(outer, key):
    with pytest.raises(ValueError, match=r"model.spot moves a jump.*Preintegrated"):
        outer(plain_value(sd.Digital(50, 1), key))(50.0)
    with pytest.raises(ValueError, match="has a kink"):
        outer(jax.grad(plain_value(sd.European(50, 1), key)))(50.0)


def test_a_parameter_that_moves_no_jump_keeps_its_derivative(key):
    def value(cash):
        digital = sd.Digital(50, 1, cash=cash)
        return sd.price(MODEL, digital, key, method=sd.Plain(), samples=SAMPLES).value

    assert float(jax.grad(value)(3.0)) == pytest.approx(float(value(1.0)), rel=1e-12)


def test_a_tracer_in_a_closure_is_a_parameter_like_any_other(key):
    def value(scale):
        return sd.expectation(lambda z: jnp.exp(scale * z[0]), 1, key, samples=2**16).value

    assert float(jax.grad(value)(0.5)) == pytest.approx(0.5 * np.exp(0.125), rel=1e-3)


def test_model_product_and_plan_may_be_arguments_of_jit(key):
    plan = sd.plan(MODEL, ASIAN, key)
    run = jax.jit(lambda m, p, how: sd.price(m, p, key, method=how, samples=SAMPLES))
    eager = sd.price(MODEL, ASIAN, key, samples=SAMPLES)
    assert float(run(MODEL, ASIAN, plan).value) == pytest.approx(float(eager.value), rel=1e-12)
