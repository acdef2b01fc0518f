"""What makes a user's coefficient cheap must change neither its values nor its smoothness."""

from contextlib import nullcontext

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.tracing.hoisting import hoisted
from jaxsdmc.tracing.interpolation import with_fast_interpolation
from jaxsdmc.tracing.smoothness import Form, dependence
from jaxsdmc.tracing.tabulation import tabulated


def fast(x, knots, values):
    return with_fast_interpolation(lambda: jnp.interp(x, knots, values))


@pytest.mark.parametrize("count", [2, 7, 200])
def test_the_table_has_the_values_and_derivatives_of_interp(count):
    rng = np.random.default_rng(count)
    knots, values = np.sort(rng.normal(size=count)), rng.normal(size=count)
    points = np.append(knots, 2 * rng.normal(size=40))
    found, expected = (
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1, 2)), (0, None, None)))(points, knots, values)
        for f in (fast, jnp.interp)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-9), found, expected)


def test_the_table_is_as_rough_as_interp():
    arrays = (np.arange(3.0), np.ones(3))
    found, expected = (
        dependence(lambda arrays, x, f=f: f(x, *arrays), arrays, np.zeros(()))
        for f in (fast, jnp.interp)
    )
    assert found.form == expected.form == Form.KINKED
    assert (found.kinks, found.steep) == (expected.kinks, expected.steep)


def test_tied_knots_spoil_the_derivative_in_a_sampling_loop_alone():
    def step(x):
        return fast(x, np.array([0.0, 1, 1, 2]), np.array([0.0, 1, 3, 5]))

    assert jax.jit(jax.value_and_grad(step))(1.5) == (4, 2)
    value, slope = jax.jit(jax.value_and_grad(lambda x: hoisted(step, x)(x)))(1.5)
    assert value == 4
    assert np.isnan(slope)


def test_only_what_depends_on_the_row_alone_is_tabulated():
    times, table = np.arange(3.0), np.arange(5.0)
    step, (column,) = tabulated(lambda x, t: (jnp.exp(t) + x * jnp.sin(table)).sum(), times, 0.0)
    np.testing.assert_allclose(column, np.exp(times))
    assert step(2.0, [column[1]]) == pytest.approx(5 * np.e + 2 * np.sin(table).sum())


class Searched(eqx.Module):
    """It indexes NumPy arrays by a traced position."""

    knots: np.ndarray
    vols: np.ndarray
    declared: bool = eqx.field(static=True)

    def __call__(self, t, spot):
        with sd.continuous() if self.declared else nullcontext():
            i = jnp.clip(jnp.searchsorted(self.knots, spot), 1, len(self.knots) - 1)
            share = (spot - self.knots[i - 1]) / (self.knots[i] - self.knots[i - 1])
            return self.vols[i - 1] + share * (self.vols[i] - self.vols[i - 1])


@pytest.mark.parametrize(("declared", "form"), [(True, Form.KINKED), (False, Form.DISCONTINUOUS)])
def test_a_searched_grid_is_continuous_where_it_is_declared(declared, form):
    vol = Searched(np.array([20.0, 50, 90]), np.array([0.4, 0.3, 0.25]), declared)
    assert Claim(sd.LocalVol(50, 0.05, vol, steps=4), sd.European(50, 1)).form == form
