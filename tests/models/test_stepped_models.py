import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxsdmc as sd
from tests.judging import assert_matches, black_scholes
from tests.references import case

TIMES = sd.grid(1.0, 8)


@pytest.mark.parametrize(
    "name", ["cev_k10", "cev_absorbed", "heston_lewis_call_k100", "heston_broadie_kaya_k100"]
)
def test_the_default_method_matches_with_steps_left_out(name, key):
    model, product, value, accuracy, _ = case(name)
    estimate = sd.price(model, product, key, rtol=1e-3)
    assert_matches(estimate, value, within=1.01e-3 * value, accuracy=accuracy)
    assert 0 < abs(estimate.bias) <= estimate.stderr


def heston_put(v0, kappa, theta, vol_of_vol, rho):
    """At the money, with spot 1 and no rate, for a year, by Lewis's integral."""

    def integrand(u):
        xi = kappa - vol_of_vol * rho * (0.5 + 1j * u)
        d = np.sqrt(xi**2 + vol_of_vol**2 * (u**2 + 0.25))
        g, decay = (xi - d) / (xi + d), np.exp(-d)
        level = kappa * theta * (xi - d - 2 * np.log((1 - g * decay) / (1 - g)))
        slope = (xi - d) * (1 - decay) / (1 - g * decay)
        return np.exp((level + v0 * slope) / vol_of_vol**2).real / (u**2 + 0.25)

    return 1 - quad(integrand, 0, np.inf, epsabs=1e-12, limit=200)[0] / np.pi


def test_pathwise_heston_derivatives_are_right_with_the_feller_condition_broken(key):
    point = np.array([0.04, 0.5, 0.06, 0.7, -0.7])

    def put(parameters, z):
        return jnp.maximum(1 - sd.Heston(1, 0, *parameters).path(z, sd.grid(1, 24)).values[-1], 0)

    found = sd.expectation(
        lambda z: jax.jacfwd(put)(point, z), 48, key, method=sd.Plain(), samples=2**17
    )
    bumps = 1e-4 * np.eye(5)
    truth = np.array([heston_put(*point + h) - heston_put(*point - h) for h in bumps]) / 2e-4
    assert np.all(found.stderr < 0.04 * abs(truth))
    assert np.all(abs(found.value - truth) < 4 * found.stderr + 0.005 * abs(truth)), (found, truth)


EDGES = {
    sd.Heston: [
        (50, 0.0, 0.04, 1.0, 0.09, 0.0, -0.5),
        (50, 0.0, 0.0, 0.0, 0.0, 1.0, -1.0),
        (1e7, -0.01, 0.04, 0.0, 0.04, 0.5, 1.0),
        (1e-4, 0.0, 0.0, 500.0, 0.04, 0.5, 0.0),
    ],
    sd.CIR: [(0.0, 0.0, 0.0, 0.0, 1.0), (1e7, 0.0, 1.0, 1e7, 0.0), (1e-4, 0.0, 0.5, 1e-4, 0.1)],
    sd.CEV: [
        *[(1.0, 0.0, 0.9, beta) for beta in (-2.0, 0.0, 0.5, 1.0, 1.3)],
        (1e7, 0.0, 0.0, 0.5),
        (1e-4, 0.0, 0.01, 0.5),
    ],
}


@pytest.mark.parametrize("kind", EDGES)
def test_paths_and_gradients_are_finite_on_the_edges_of_the_domain_in_32_bits(kind):
    z = np.random.default_rng(0).standard_normal((4096, kind(*EDGES[kind][0]).dim(8)))

    def mean(parameters):
        paths = jax.vmap(lambda z: kind(*parameters).path(z, TIMES))(z)
        ends = paths.values[:, -1] * paths.discounts[:, -1]
        return ends.mean(), (ends, paths.variances)

    with jax.enable_x64(False):
        points = np.array(EDGES[kind], np.float32)
        found = jax.jit(jax.vmap(jax.grad(mean, has_aux=True)))(points)
    gradients, (ends, variances) = jax.tree.map(lambda x: np.asarray(x, float), found)
    assert np.isfinite(gradients).all()
    assert (ends >= 0).all()
    assert np.isfinite(variances).all()
    spots = points[:, 0]
    assert np.all(abs(ends.mean(axis=1) - spots) <= 4 * ends.std(axis=1) / 64 + 1e-5 * spots)


@pytest.mark.parametrize(
    "model",
    [
        sd.Heston(50, 0.05, 0.09, 2, 0.09, 0, 0),
        sd.Heston(50, 0.05, 0.09, 2, 0.09, 0, 0, scheme=sd.Euler()),
        sd.CEV(50, 0.05, 0.3, 1),
        sd.LocalVol(50, 0.05, lambda t, spot: 0.3),
    ],
)
def test_black_scholes_is_a_special_case_path_by_path(model):
    z = np.cos(np.arange(model.dim(8)) ** 2)
    found, expected = (
        eqx.filter_jit(type(each).path)(each, normals, TIMES)
        for each, normals in ((model, z), (sd.BlackScholes(50, 0.05, 0.3), z[:: model.dim(1)]))
    )
    np.testing.assert_allclose(found.values, expected.values, rtol=1e-7)
    np.testing.assert_allclose(found.variances, expected.variances, rtol=1e-7)


class Ramp(eqx.Module):
    slope: float

    def __call__(self, t, spot):
        return jnp.sqrt(0.04 + self.slope * t)


@pytest.mark.parametrize("wrap", [Ramp, lambda slope: lambda t, spot: Ramp(slope)(t, spot)])
def test_local_vol_has_derivatives_in_its_function_and_in_its_clock(wrap, key):
    def price(slope, elapsed):
        model = sd.LocalVol(50, 0.05, wrap(slope), steps=2).later(elapsed)
        return sd.price(model, sd.European(50, 1), key, method=sd.Sobol(), samples=2**16).value

    def exact(slope, elapsed):
        return black_scholes(50, 50, 0.05, np.sqrt(0.04 + slope * (0.5 + elapsed)), 1)

    found = jax.jit(jax.grad(price, (0, 1)))(0.1, 0.0)
    truth = [(exact(0.1 + a, b) - exact(0.1 - a, -b)) / 2e-5 for a, b in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(found, truth, rtol=2e-3)


def level(t, x, params):
    return x


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: sd.Heston(50, 0, 0.04, 1, 0.04, 0.3, 1.5), "rho must be between -1 and 1"),
        (lambda: sd.Heston(50, 0, -0.04, 1, 0.04, 0.3, 0), "v0 must be finite and at least 0"),
        (lambda: sd.CIR(1, 0, 1, 1, 2, scheme=sd.WeakOrder2()), "needs the Feller condition"),
        (lambda: sd.CIR(1, 0, 1, 1, 1, scheme=sd.Euler), "scheme must be .* the class Euler"),
        (lambda: sd.CEV(1, 0, 1, 1, steps=0), "steps must be a whole number, at least 1"),
        (lambda: sd.LocalVol(1, 0, 0.3), r"vol must be a function vol\(t, spot\), but is 0.3"),
        (lambda: sd.LocalVol(1, 0, lambda t, s: np.sqrt(s)), "written in jax.numpy"),
        (lambda: sd.SDE(1, lambda t, x: x, level), r"drift\(t, x, params\)"),
        (lambda: sd.SDE([1, 2], level, lambda t, x, p: np.eye(3)), r"returns \(3, 3\)"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises(ValueError, match=words):
        build()
