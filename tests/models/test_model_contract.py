"""What every model must do."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import assert_matches

RATE = sd.Curve([0.4, 2.0], [0.02, 0.05])
DISCOUNT, KEPT = np.exp(-0.038), np.exp(-0.01)  # over a year: by RATE, and by a dividend of 1%
ASSET = sd.Payoff(lambda path: path[-1].sum(), [0.5, 1.0])
BOND = sd.ZeroCouponBond(1.0)


def skew(t, spot):
    return 0.2 + 0.1 * jnp.tanh(t + 1 - spot / 50)


GROWTH = (lambda t, x, p: p["mu"] * x, lambda t, x, p: p["vol"] * x, {"mu": 0.03, "vol": 0.3})
CIR_MEAN = 45 + 5 * np.exp(-1.5)

# Each with a product, and the value today that makes it a martingale.
MODELS = {
    "BlackScholes": (sd.BlackScholes(50, RATE, 0.3, 0.01), ASSET, 50 * KEPT),
    "Heston": (sd.Heston(50, RATE, 0.04, 0.5, 0.04, 1.1, 0.1, 0.01, steps=4), ASSET, 50 * KEPT),
    "CIR": (sd.CIR(50, RATE, 1.5, 45, 15, steps=4), ASSET, CIR_MEAN * DISCOUNT),
    "CEV": (sd.CEV(50, RATE, 9, 0.3, 0.01, steps=4), ASSET, 50 * KEPT),
    "LocalVol": (sd.LocalVol(50, RATE, skew, 0.01, steps=4), ASSET, 50 * KEPT),
    "SDE": (sd.SDE([20, 30], *GROWTH, rate=0.03, steps=4), ASSET, 50),
    "Merton": (sd.Merton(50, RATE, 0.2, 1.5, -0.1, 0.2, 0.01), ASSET, 50 * KEPT),
    "VarianceGamma": (sd.VarianceGamma(50, RATE, 0.2, 0.3, -0.1, 0.01), ASSET, 50 * KEPT),
    "HullWhite": (sd.HullWhite(RATE, 0.1, 0.05), BOND, DISCOUNT),
    "ShortRate": (sd.ShortRate(sd.CIR(0.04, 0, 1e-3, 0.04, 0.01, steps=4)), BOND, np.exp(-0.04)),
}


def test_every_model_is_here():
    classes = {name: each for name, each in vars(sd).items() if isinstance(each, type)}
    models = {name for name, each in classes.items() if issubclass(each, sd.Model)}
    assert models - {"Model"} == set(MODELS)


@pytest.mark.parametrize("name", MODELS)
def test_a_martingale_with_finite_gradients_under_jit_and_vmap(name):
    model, product, today = MODELS[name]

    def value(model, key):
        estimate = sd.price(model, product, key, method=sd.Plain(), samples=2**16)
        return estimate.value, estimate

    twins = jax.tree.map(lambda leaf: np.stack([leaf, leaf]), model)
    keys = jax.random.split(jax.random.key(0))
    gradients, estimates = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(twins, keys)
    assert_matches(estimates, today, within=6e-3 * today, accuracy=1e-6)
    assert estimates.value[0] != estimates.value[1]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))
    assert any(np.any(leaf) for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize("name", MODELS)
def test_a_path_has_a_row_for_each_time_even_if_there_is_none(name):
    model = MODELS[name][0]
    for steps in (0, 3):
        z, times = np.zeros(model.dim(steps)), np.arange(1.0, steps + 1)
        path = eqx.filter_eval_shape(type(model).path, model.later(np.zeros(())), z, times)
        assert len(path.values) == len(path.discounts) == steps


@pytest.mark.parametrize(
    ("name", "product", "words"),
    [
        ("Heston", sd.Basket(50, 1, [0.5, 0.5]), "several assets, but the model has one"),
        ("SDE", sd.European(50, 1), "option on one asset"),
        ("CEV", sd.BondOption(0.9, 1, 2), "HullWhite"),
    ],
)
def test_a_pairing_that_makes_no_sense_is_refused(name, product, words, key):
    with pytest.raises(ValueError, match=words):
        sd.price(MODELS[name][0], product, key)
