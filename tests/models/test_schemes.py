"""Each scheme's order, by quadrature, which leaves no sampling error."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import jaxsdmc as sd

DRIFT = np.array([[-0.3, 0.5], [0.2, 0.1]])
TURNING = np.array([[[0.4, 0.6], [0.0, 0.2]], [[0.1, 0.0], [0.7, 0.3]]])  # these do not commute
START = np.array([1.0, 0.5])


def linear(noises, **settings):
    return sd.SDE(START, lambda t, x, p: DRIFT @ x, lambda t, x, p: (p @ x).T, noises, **settings)


def one_step(model, lengths):
    """The state after a step of each length, at Gauss-Hermite nodes; the nodes; their weights."""
    x, w = np.polynomial.hermite_e.hermegauss(12)
    nodes, weights = (np.array(list(itertools.product(a, repeat=model.dim(1)))) for a in (x, w))
    ends = jax.jit(jax.vmap(lambda t: jax.vmap(lambda z: model.path(z, t).values[0])(nodes)))
    return np.asarray(ends(lengths[:, None])), nodes, weights.prod(1) / weights.prod(1).sum()


def order(local_errors):
    return np.log2(local_errors[0] / local_errors[1])


LENGTHS = np.array([0.01, 0.005])
ORDERS = [(sd.Euler(), 1, 0.5), (sd.Milstein(), 1, 1), (sd.WeakOrder2(), 2, 1), (None, 2, 1)]


@pytest.mark.parametrize(("scheme", "weak", "strong"), ORDERS)
def test_orders_on_a_nonlinear_equation_that_reads_the_time(scheme, weak, strong):
    def drift(t, x, _):
        return x / 2 + (1 + 2 * t) * jnp.hypot(1, x)

    model = sd.SDE(0.7, drift, lambda t, x, _: jnp.hypot(1, x), scheme=scheme)
    ends, nodes, weights = one_step(model, LENGTHS)
    t = LENGTHS[:, None]
    exact = np.sinh(np.arcsinh(0.7) + t + t**2 + np.sqrt(t) * nodes[:, 0])
    assert order((ends**3 - exact**3) @ weights) == pytest.approx(weak + 1, abs=0.1)
    assert order((ends - exact) ** 2 @ weights) / 2 == pytest.approx(strong + 0.5, abs=0.1)


@pytest.mark.parametrize(("scheme", "weak"), [(sd.Euler(), 1), (sd.WeakOrder2(), 2), (None, 2)])
def test_weak_orders_where_the_noises_do_not_commute(scheme, weak):
    ends, _, weights = one_step(linear(TURNING, scheme=scheme), LENGTHS)
    generator = np.kron(DRIFT, np.eye(2)) + np.kron(np.eye(2), DRIFT)
    generator += sum(np.kron(each, each) for each in TURNING)
    exact = np.array([expm(t * generator) @ np.kron(START, START) for t in LENGTHS])
    moments = np.einsum("tni,tnj,n->tij", ends, ends, weights).reshape(2, 4)
    assert order(abs(moments - exact).max(axis=1)) == pytest.approx(weak + 1, abs=0.1)


def test_milstein_has_strong_order_one_on_noises_that_commute():
    commuting = np.array([0.5 * DRIFT, 0.3 * np.eye(2) - DRIFT])
    ends, nodes, weights = one_step(linear(commuting, scheme=sd.Milstein()), LENGTHS)
    steady = DRIFT - sum(each @ each for each in commuting) / 2
    shocks = np.einsum("nk,kij->nij", nodes, commuting)
    exact = np.array([expm(t * steady + np.sqrt(t) * shocks) @ START for t in LENGTHS])
    assert order(((ends - exact) ** 2).sum(axis=-1) @ weights) / 2 == pytest.approx(1.5, abs=0.1)


def test_milstein_refuses_noises_that_do_not_commute():
    with pytest.raises(ValueError, match="Milstein needs noises that commute"):
        linear(TURNING, scheme=sd.Milstein())
    with pytest.raises(ValueError, match="Milstein needs noises that commute"):
        sd.Heston(100, 0, 0.04, 1, 0.04, 0.2, -0.5, scheme=sd.Milstein())


def test_the_square_root_step_has_the_exact_mean_and_variance():
    z = np.linspace(-9, 9, 40_001)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    kappa, theta, vol, spots = 0.5, 0.04, 1.0, np.array([0.0, 1e-4, 0.01, 0.1, 1.0, 30.0])

    def end(spot, z):
        return sd.CIR(spot, 0, kappa, theta, vol).path(z[None], np.array([0.25])).values[0]

    ends = np.asarray(jax.jit(jax.vmap(jax.vmap(end, (None, 0)), (0, None)))(spots, z))
    decay = np.exp(-kappa / 4)
    mean = theta + (spots - theta) * decay
    variance = vol**2 * (1 - decay) / kappa * (spots * decay + theta * (1 - decay) / 2)
    np.testing.assert_allclose(ends @ weights, mean, rtol=1e-6)
    np.testing.assert_allclose((ends - mean[:, None]) ** 2 @ weights, variance, rtol=1e-3)
