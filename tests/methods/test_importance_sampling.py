import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from tests.judging import assert_matches
from tests.methods.problems import ASIAN, TIMES, asian_price, model

SAMPLES = 2**15


def test_it_finds_the_paying_region_that_no_plain_path_reaches(key):
    far, truth = sd.Asian(170.0, TIMES), asian_price(strike=170.0)
    plain = sd.price(model(), far, key, method=sd.Plain(), samples=SAMPLES)
    assert "no sample paid" in plain.reason
    for shift in (None, sd.GHS()):
        method = sd.ImportanceSampling(shift=shift)
        found = sd.price(model(), far, key, method=method, samples=SAMPLES)
        assert_matches(found, truth, within=0.015 * truth)


def test_strata_run_along_the_shift(key):
    method = sd.ImportanceSampling(sd.Stratified(sd.GHS(), 100))
    plan = sd.plan(model(), ASIAN, key, method=method)
    assert plan.directions[0] @ plan.shift / np.linalg.norm(plan.shift) > 0.99
    assert plan.strata == 100


def beyond_planes(z, planes):
    """Pays 1 beyond any of the planes, with the discontinuity hidden inside the function."""
    normals, distances = planes
    return (normals @ z > distances).any()


AXES = np.eye(6)
REGIONS = {
    "one": (AXES[[0, 0, 0]], [4.5, 9.0, 9.0], 1),
    "both sides": (AXES[[0, 0, 0]] * [[1], [-1], [1]], [4.5, 4.8, 9.0], 2),
    "three at right angles": (AXES[[0, 2, 5]], [4.5, 4.5, 4.6], 3),
}


@pytest.mark.parametrize("name", REGIONS)
def test_each_paying_region_gets_a_shift(name, key):
    normals, distances, count = REGIONS[name]
    planes, truth = (normals, np.array(distances)), stats.norm.sf(distances).sum()
    plan = sd.plan(sd.Integrand(beyond_planes, 6, planes), key, method=sd.ImportanceSampling())
    assert len(plan.law.shifts) == count
    found = sd.expectation(beyond_planes, 6, key, params=planes, method=plan, samples=SAMPLES)
    assert_matches(found, truth, within=0.02 * truth)


def exponential(z):
    return jnp.exp(z[0] - 0.5)


def test_the_exact_shift_leaves_no_error_and_rows_mix(key):
    def run(shift):
        method = sd.ImportanceSampling(shift=shift)
        return sd.expectation(exponential, 1, key, method=method, samples=SAMPLES)

    assert run(1.0).value == pytest.approx(1.0, abs=1e-12)
    assert_matches(run([[-1.0], [0.5], [2.0]]), 1.0, within=0.006)


@pytest.mark.parametrize("inner", [sd.Plain(), sd.Sobol()], ids=["Plain", "Sobol"])
def test_it_warns_when_a_few_weights_dominate(inner, key):
    method = sd.ImportanceSampling(inner, shift=[-5.0])
    found = sd.expectation(exponential, 1, key, method=method, samples=SAMPLES)
    assert not found.converged
    assert "a few samples" in str(found)


def test_it_plans_under_jit_as_it_does_outside(key):
    def run(level):
        def f(z):
            return jnp.maximum(jnp.abs(z[0]) - level, 0.0)

        return sd.expectation(f, 1, key, method=sd.ImportanceSampling(), samples=SAMPLES)

    truth = 2 * (stats.norm.pdf(4.0) - 4.0 * stats.norm.sf(4.0))
    assert_matches(jax.jit(run)(4.0), truth, within=0.015 * truth)


@pytest.mark.parametrize(
    ("message", "shift"),
    [
        ("shift must have length 3", [1.0, 2.0]),
        (r"shift\[1\] must be finite", [1.0, np.nan, 0.0]),
        ("shift must be a number or", "far"),
    ],
)
def test_a_wrong_shift_is_named(message, shift, key):
    with pytest.raises(ValueError, match=message):
        sd.price(model(), ASIAN, key, method=sd.ImportanceSampling(shift=shift))
