import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import jaxsdmc as sd
from jaxsdmc.methods.controls.weighted import repricing_weights
from tests.judging import assert_matches, black_scholes
from tests.methods.problems import ASIAN, GEOMETRIC, TIMES, asian_delta, asian_price, model

SAMPLES = 2**14


def geometric_price(model):
    variance = model.vol**2 * np.minimum.outer(TIMES, TIMES).mean()
    median = jnp.log(model.spot / 50.0) + (model.rate - model.vol**2 / 2) * TIMES.mean()
    d = median / variance**0.5
    exercised = jnp.exp(median + variance / 2) * norm.cdf(d + variance**0.5) - norm.cdf(d)
    return 50.0 * jnp.exp(-model.rate) * exercised


def test_automatic_controls_beat_the_geometric_average(key):
    plain, geometric, automatic = (
        sd.price(model(), ASIAN, key, method=method, samples=SAMPLES)
        for method in (
            sd.Plain(),
            sd.ControlVariates(controls=[(GEOMETRIC, geometric_price)]),
            sd.ControlVariates(),
        )
    )
    assert_matches(geometric, asian_price(), within=plain.stderr / 15)
    assert_matches(automatic, asian_price(), within=geometric.stderr)


@pytest.mark.parametrize(
    "mean", [geometric_price, geometric_price(model())], ids=["rule", "number"]
)
def test_a_plan_with_a_products_mean_is_unbiased_at_other_parameters(mean, key):
    plan = sd.plan(model(), ASIAN, key, method=sd.ControlVariates(controls=(GEOMETRIC, mean)))

    def value(spot):
        found = sd.price(model(spot, 0.25), ASIAN, key, method=plan, samples=SAMPLES)
        return found.value, found

    delta, found = jax.jit(jax.grad(value, has_aux=True))(53.0)
    assert_matches(found, asian_price(53.0, 0.25), within=0.015)  # Plain has 0.06
    assert delta == pytest.approx(asian_delta(53.0, 0.25), abs=0.016)  # 4 of Plain's errors


def test_a_discontinuous_control_leaves_the_derivative_right(key):
    def digital_price(model):
        median = jnp.log(model.spot / 50.0) + model.rate - model.vol**2 / 2
        return jnp.exp(-model.rate) * norm.cdf(median / model.vol)

    method = sd.ControlVariates(controls=[(sd.Digital(50.0, 1.0), digital_price)])
    plan = sd.plan(model(), ASIAN, key, method=method)
    delta = jax.jit(
        jax.grad(lambda s: sd.price(model(s), ASIAN, key, method=plan, samples=SAMPLES).value)
    )(50.0)
    assert delta == pytest.approx(asian_delta(), abs=0.018)


def test_automatic_controls_leave_a_smooth_function_its_second_derivative(key):
    def value(scale):
        def f(z):
            return jnp.exp(scale * z.sum())

        return sd.expectation(f, 2, key, method=sd.ControlVariates(), samples=SAMPLES).value

    curvature = jax.jit(jax.jacfwd(jax.jacfwd(value)))(0.5)
    assert curvature == pytest.approx(3 * np.exp(0.25), rel=2e-3)


def moments(z):
    return jnp.stack([z[0], 3 * z[0], z[1] ** 2, z[0] - z[1] ** 2, 0 * z[0] + 0.1])


@pytest.mark.parametrize("kind", [sd.ControlVariates, sd.Weighted])
def test_collinear_and_constant_controls_do_no_harm(kind, key):
    def f(z):
        return jnp.stack([2 * z[0] + z[1] ** 2, z[0] + 0.01 * jnp.sin(z[1]) + 5])

    method = kind(controls=[(moments, [0.0, 0.0, 1.0, -1.0, 0.1])])
    found = sd.expectation(f, 2, key, method=method, samples=SAMPLES)
    assert found.value[0] == pytest.approx(1.0, abs=1e-11)
    assert_matches(found[1], 5.0, within=1e-4)


@pytest.mark.parametrize("method", [sd.ControlVariates(), sd.Weighted(), sd.MomentMatching()])
def test_a_fit_that_is_exact_on_every_sample_does_not_claim_an_exact_price(method, key):
    # The forward explains this call unless it ends out of the money, as one path in 10^6 does.
    found = sd.price(model(), sd.European(12.0, 1.0), key, method=method, samples=2**10)
    assert_matches(found, black_scholes(50.0, 12.0, 0.05, 0.3, 1.0), within=0.1)


@pytest.mark.parametrize("objective", ["entropy", "least_squares"])
def test_weights_reprice_the_controls_and_are_optimal(objective):
    errors = np.random.default_rng(0).exponential(size=(200, 3)) - 0.85
    weights = np.asarray(jax.jit(repricing_weights, static_argnums=1)(errors, objective))
    np.testing.assert_allclose([weights.sum() - 1, *weights @ errors], 0, atol=1e-13)
    # By Lagrange, the optimum is where the objective's gradient is affine in the controls.
    gradient = np.log(weights) if objective == "entropy" else 200 * weights
    assert np.linalg.lstsq(np.c_[np.ones(200), errors], gradient)[1] < 1e-16


def test_moment_matching_matches_the_normals_and_the_forward(key):
    normals = sd.expectation(moments, 2, key, method=sd.MomentMatching(), samples=SAMPLES)
    np.testing.assert_allclose(normals.value, [0, 0, 1, -1, 0.1], atol=1e-13)
    assets = sd.BlackScholes([50.0, 20.0], 0.05, [0.3, 0.5], dividend=0.02, correlation=0.4)
    both = sd.Payoff(lambda s: s[0, 0] + s[1, 1], [0.5, 1.0])
    found = sd.price(assets, both, key, method=sd.MomentMatching("forward"), samples=SAMPLES)
    assert found.value == pytest.approx(np.exp(-0.05) * np.exp([0.015, 0.03]) @ [50, 20], rel=1e-13)


def controlled(*controls):
    return lambda: sd.ControlVariates(controls=list(controls))


@pytest.mark.parametrize(
    ("message", "method"),
    [
        ("given as 6, but a pilot finds 4", controlled((GEOMETRIC, 6.0))),
        ("list of pairs", controlled(GEOMETRIC)),
        ("controls is empty", controlled()),
        ("mean must be finite", controlled((GEOMETRIC, np.inf))),
        ("European needs 0.5", controlled((sd.European(50, 0.5), 4.8))),
        (r"has shape \(5,\), but its mean has shape \(2,\)", controlled((moments, [0, 1]))),
        ("objective must be 'entropy' or", lambda: sd.Weighted("kl")),
        ("samples must be at least 512", sd.MomentMatching),
    ],
)
def test_mistakes_are_named(message, method, key):
    with pytest.raises(ValueError, match=message):
        sd.price(model(), ASIAN, key, method=method(), samples=100)
