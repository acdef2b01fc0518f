import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim
from jaxsdmc.directions.ghs_point import ghs_point
from tests.judging import ASIAN, MODEL, TIMES

LA = sd.LinearApproximation()
CLAIM = Claim(MODEL, ASIAN)
AXIS = np.arange(16.0) / np.linalg.norm(np.arange(16.0))


def rows(finder, integrand=CLAIM):
    return finder.search(integrand, jax.random.key(0)).rows


def unit(v):
    return v / np.linalg.norm(v)


def average_and_gradient(z):
    """Those of the shared Asian, worked out on paper."""
    step = 0.3 / 12**0.5
    prices = 50 * np.exp((0.05 - 0.3**2 / 2) * np.asarray(TIMES) + step * np.cumsum(z))
    return prices.mean(), step * np.cumsum(prices[::-1])[::-1] / 12


def gradient(z):
    return average_and_gradient(z)[1]


def test_each_linear_approximation_is_the_gradient_at_the_last():
    found = rows(sd.LinearApproximation(3))
    expected = [unit(gradient(z)) for z in (np.zeros(12), *found[:2])]
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_each_linear_transformation_is_the_rest_of_the_gradient_at_their_sum():
    found = rows(sd.LinearTransformation(12))
    np.testing.assert_allclose(found @ found.T, np.eye(12), atol=1e-12)
    for p in range(4):
        slope = gradient(found[:p].sum(axis=0))
        np.testing.assert_allclose(
            found[p], unit(slope - found[:p].T @ found[:p] @ slope), atol=1e-8
        )


@pytest.mark.parametrize("strike", [45, 55, 150, 1000])
def test_the_ghs_point_is_stationary_even_where_no_pilot_path_pays(strike):
    point = ghs_point(Claim(MODEL, sd.Asian(strike, TIMES)))
    average, slope = average_and_gradient(point)
    np.testing.assert_allclose(point, slope / (average - strike), rtol=2e-3)


def test_further_ghs_directions_are_the_hessians_eigenvectors_in_order():
    curvatures, slope = np.array([-0.9, 0.2, 0.6, -0.1]), np.array([1.0, 1.0, 0.2, 2.0])
    found = rows(sd.GHS(4), sd.Integrand(lambda z: jnp.exp(z @ slope + z**2 @ curvatures / 2), 4))
    np.testing.assert_allclose(found[0], unit(slope / (1 - curvatures)), atol=1e-6)
    np.testing.assert_allclose(found[1:], np.eye(4)[[2, 0, 1]], atol=1e-6)


def test_a_digitals_ghs_point_is_just_inside_its_boundary():
    boundary = (np.log(200 / 50) - 0.005) / 0.3
    assert 0 < ghs_point(Claim(MODEL, sd.Digital(200, 1)))[0] - boundary < 0.05
    in_the_money = Claim(MODEL, sd.Digital(30, 1))
    assert abs(ghs_point(in_the_money)[0]) < 0.01
    assert rows(sd.GHS(), in_the_money).tolist() == [[1.0]]


def test_a_rare_discontinuity_in_a_bare_function_is_found_from_values():
    rare = sd.Integrand(lambda z: z @ AXIS > 4.5, 16)
    assert np.linalg.norm(ghs_point(rare) - 4.5 * AXIS) < 0.4
    assert rows(LA, rare)[0] @ AXIS > 0.99


def test_pca_gives_the_singular_vectors_of_the_paths_jacobian():
    jacobian = np.exp(0.005 * np.asarray(TIMES))[:, None] * np.tri(12)
    cosines = rows(sd.PCA(3)) @ np.linalg.svd(jacobian)[2][:3].T
    np.testing.assert_allclose(abs(cosines), np.eye(3), atol=1e-7)


class Jumpy(sd.Model):
    """Mostly moved by a jump, of which its Jacobian knows nothing."""

    def dim(self, steps):
        return 2

    def path(self, z, times):
        values = jnp.full(len(times), 0.1 * z[0] + (z[1] > 0.5))
        return sd.Path(times, jnp.zeros(()), values, jnp.ones(len(times)))


def test_pca_sees_a_jump_through_its_pilot():
    assert abs(rows(sd.PCA(), Claim(Jumpy(), sd.European(0, 1)))[0, 1]) > 0.9


def test_the_bridge_halves_uneven_dates():
    times = np.array([0.1, 0.3, 0.6, 1.0])
    found = rows(sd.BrownianBridge(), Claim(MODEL, sd.Asian(50, times)))
    motion = np.tri(4) * np.sqrt(np.diff(times, prepend=0))
    expected = [motion[3], motion[1] - 0.3 * motion[3], motion[0] - motion[1] / 3]
    np.testing.assert_allclose(found[:3], [unit(each) for each in expected], atol=1e-12)


def test_a_bare_function_gets_a_bridge_of_equal_steps_and_its_own_components():
    ridge = sd.Integrand(lambda z: jnp.sin(z @ AXIS), 16)
    np.testing.assert_allclose(rows(sd.BrownianBridge(1), ridge), 0.25)
    np.testing.assert_allclose(rows(sd.PCA(), ridge)[0], AXIS, atol=1e-6)
    found = rows(sd.LinearTransformation(3), ridge)  # it has only one direction to give
    np.testing.assert_allclose(found @ found.T, np.eye(3), atol=1e-12)


@pytest.mark.parametrize(
    ("f", "direction"),
    [
        (lambda z: (z[0] + z[1]) ** 2, [1, 1, 0]),  # gradients cancel
        (lambda z: jnp.maximum(z[1] - z[2] - 1, 0), [0, 1, -1]),  # flat at the origin
        (lambda z: abs(z[0] - z[2]) > 2, [1, 0, -1]),  # flat everywhere, and symmetric
    ],
)
def test_a_vanishing_gradient_still_gives_the_direction(f, direction):
    assert abs(rows(LA, sd.Integrand(f, 3))[0] @ direction) / 2**0.5 > 0.99


def test_the_fall_back_also_works_traced():
    def direction(weights):
        return rows(sd.ActiveSubspace(1), sd.Integrand(lambda z, w: z @ w > 1, 3, weights))[0]

    weights = np.array([[0.6, 0.0, 0.8], [0.0, 1.0, 0.0]])
    assert ((np.asarray(jax.jit(jax.vmap(direction))(weights)) * weights).sum(axis=1) > 0.99).all()


@pytest.mark.parametrize(
    "finder",
    [
        sd.LinearApproximation(2),
        sd.LinearTransformation(2),
        sd.PCA(2),
        sd.GHS(2),
        sd.ActiveSubspace(2),
        sd.BrownianBridge(2),
        sd.Learned(steps=4, pilot=512),
    ],
    ids=lambda finder: finder.name,
)
def test_a_batch_of_problems_gets_the_directions_of_each(finder):
    def directions(vol):
        return rows(finder, Claim(sd.BlackScholes(50, 0.05, vol), sd.Asian(50, sd.grid(1, 4))))

    vols = np.array([0.2, 0.6])
    each = [directions(vol) for vol in vols]
    np.testing.assert_allclose(jax.jit(jax.vmap(directions))(vols), each, atol=1e-6)


@pytest.mark.parametrize("finder", [sd.LinearTransformation, sd.PCA, sd.GHS, sd.Learned])
def test_a_wrong_count_is_named(finder):
    with pytest.raises(ValueError, match="count must be a whole number"):
        finder(0)
    with pytest.raises(ValueError, match="count must be at most 12"):
        rows(finder(13))
