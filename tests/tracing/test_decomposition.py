"""A payoff's undeclared kinks and discontinuities, as legs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim, total
from jaxsdmc.core.decomposition import decomposed, decomposed_to_affine, has_boundaries
from jaxsdmc.methods.preintegration.expansion import affine_version
from jaxsdmc.tracing.decomposition.rules import MOST_TERMS
from tests.judging import MODEL

TIMES = sd.grid(1, 4)
# Whole numbers, so that many paths tie with a level or with themselves.
PATHS = np.random.default_rng(0).integers(44, 57, (2000, 4)).astype(float)


def autocall(s):
    paid = jnp.minimum(s[3], 50)
    for i in (2, 1, 0):
        paid = jnp.where(s[i] >= 53, 51.0 + i, paid)
    return paid


AFFINE = {
    "call": lambda s: jnp.maximum(s.mean() - 50, 0),
    "relu": lambda s: 3 * jax.nn.relu(50 - s[-1]) / 2,
    "continuous where": lambda s: jnp.where(s[-1] > 50, s[-1] - 50, 0),
    "two-sided where": lambda s: (
        jnp.where(s[1] < s[2], s[-1], 2.0) + jnp.where(s[0] - 50 > 0, 1, 3)
    ),
    "product of a comparison": lambda s: (s[-1] >= 50) * s[0] - (s[1] < 48),
    "collar": lambda s: jnp.clip(s[-1], 47, 52),
    "straddle": lambda s: -abs(s[-1] - s[0]),
    "butterfly": lambda s: sum(
        w * jnp.maximum(s[-1] - k, 0) for w, k in [(1, 46), (-2, 50), (1, 54)]
    ),
    "logic": lambda s: jnp.where(~(s[0] > 50) | ((s[1] > 47) & (s[2] <= 53)), s[3], 0),
    "knock-out": lambda s: jnp.all((s > 45) & (s < 56)) * jnp.maximum(s[-1] - 50, 0),
    "knock-in": lambda s: jnp.where(jnp.any((s <= 45) | (s > 55)), s[-1], 1),
    "extreme": lambda s: jnp.where(s.max() >= 55, 1.0, 0.0) + (s.min() > 46),
    "no cap": lambda s: jnp.maximum(jnp.minimum(s[-1], jnp.inf), 50),
    "autocall": autocall,
}
CURVED = {
    "power": lambda s: jnp.maximum(s[-1] - 50, 0) ** 2 + jnp.maximum(s[0] * s[1] - 2500, 0),
    "guarded domain": lambda s: jnp.where((s < 47).any(), jnp.log(47 - s.min()), 0),
    "comparison with NaN": lambda s: jnp.where(jnp.sqrt(s[0] - 50) > 1.5, 1.0, s[1] ** 2),
    "both tails": lambda s: 1.0 * (abs(jnp.log(s[-1] / 50)) > 0.05),
    "cond": lambda s: lax.cond(s[0] > 50, jnp.log, jnp.sqrt, s[1]),
}
WHOLE = {
    "range accrual": lambda s: (s > 50).mean(),
    "smooth": lambda s: jnp.log(s).sum(),
    "running maximum": lambda s: lax.scan(lambda m, x: (jnp.maximum(m, x), None), s[0], s)[0],
    "rounding": lambda s: jnp.floor(s[-1] / 3),
}
PAYOFFS = AFFINE | CURVED | WHOLE


@pytest.mark.parametrize("name", PAYOFFS)
def test_the_legs_pay_what_the_function_does(name):
    claim = Claim(MODEL, sd.Payoff(PAYOFFS[name], TIMES))
    assert (affine_version(claim) is not None) == (name in AFFINE)
    assert has_boundaries(claim) == (name not in WHOLE)

    versions = [
        claim,
        decomposed(claim),
        *([decomposed_to_affine(claim)] if name in AFFINE else []),
    ]

    def pay(values):
        path = sd.Path(TIMES, jnp.asarray(50.0), values, jnp.ones(4))
        return [total(each.discounted_legs(path)) for each in versions]

    written, *others = jax.jit(jax.vmap(pay))(PATHS)
    assert np.isfinite(written).all()
    for paid in others:
        np.testing.assert_allclose(paid, written, rtol=1e-12, atol=1e-12)


def test_too_many_branches_stay_inside_an_amount():
    def ladder(z):
        return jnp.exp(sum(jnp.where(z[i] > 0, 0.1, -0.1) for i in range(20)))

    integrand = sd.Integrand(ladder, 20)
    legs = jax.jit(lambda z: decomposed(integrand).legs(z))(np.linspace(-1, 2, 20))
    assert len(legs) <= MOST_TERMS
    assert total(legs) == pytest.approx(np.exp(0.6))
