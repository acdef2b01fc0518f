"""What every method and stack promises: no bias, true error bars, and `jit`, `vmap` and `grad`.

Each is planned at one set of parameters and run at another, where a plan must still be unbiased.
"""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.runtime.compiling import compiled
from tests.methods.problems import ASIAN, asian_delta, asian_price, model

KEYS, SAMPLES = 800, 2**12
SPOT, VOL = 52.0, 0.27
PLAIN_ERROR = 0.13  # at that many samples; no method may be much worse
LA, SHIFT = sd.LinearApproximation(), [1.0, 0.6, 0.3]

METHODS = {
    "Antithetic": sd.Antithetic(),
    "Auto": sd.Auto(),
    "ControlVariates": sd.ControlVariates(),
    "DetrendedSobol": sd.DetrendedSobol(),
    "ImportanceSampling": sd.ImportanceSampling(),
    "LatinHypercube": sd.LatinHypercube(LA),
    "MomentMatching": sd.MomentMatching(),
    "Multilevel": sd.Multilevel(),
    "Plain": sd.Plain(),
    "Preintegrated": sd.Preintegrated(),
    "Richardson": sd.Richardson(sd.Plain()),
    "SDMC": None,  # built in its test, since it needs a database
    "Sobol": sd.Sobol(),
    "Stratified": sd.Stratified(LA, 32, "optimal"),
    "Weighted": sd.Weighted(),
}
STACKS = {
    "shifted strata": sd.ImportanceSampling(sd.Stratified(sd.GHS(), 32)),
    "controlled Sobol": sd.ControlVariates(sd.Sobol(sd.PCA())),
    "antithetic strata": sd.Antithetic(sd.Stratified(LA, 32)),
    "controlled strata": sd.ControlVariates(sd.Stratified(LA, 32)),
    "antithetic Sobol": sd.Antithetic(sd.Sobol()),
    "antithetic controls": sd.Antithetic(sd.ControlVariates()),
    "antithetic moments": sd.Antithetic(sd.MomentMatching("normals")),
    "controlled shift": sd.ControlVariates(sd.ImportanceSampling(shift=SHIFT)),
    "two shifts on a hypercube": sd.ImportanceSampling(sd.LatinHypercube(), [SHIFT, [0, 0, 0]]),
    "shifted weights": sd.ImportanceSampling(sd.Weighted("least_squares"), SHIFT),
    "preintegrated, antithetic": sd.Antithetic(sd.Preintegrated(sd.Plain())),
    "preintegrated, controlled": sd.Preintegrated(sd.ControlVariates()),
}

# In standard errors: the documented bias of a batch at this budget, and that of 12 Milstein steps.
BIAS = dict.fromkeys(("MomentMatching", "Weighted", "antithetic moments", "shifted weights"), 0.3)
BIAS["Multilevel"] = 0.2


def stepped_model(spot=50.0, vol=0.3):
    drift, diffusion = (lambda t, x, vol: 0.05 * x), (lambda t, x, vol: vol * x)
    return sd.SDE(spot, drift, diffusion, vol, rate=0.05, steps=12, scheme=sd.Milstein())


@compiled
def over_keys(plan, market, reverse, spot, keys):
    """The derivative in the spot, and the estimate, for each key."""

    def run(spot, key):
        found = sd.price(market(spot, VOL), ASIAN, key, method=plan, samples=SAMPLES)
        return found.value, found

    derivative = (jax.grad if reverse else jax.jacfwd)(run, has_aux=True)
    return jax.vmap(derivative, (None, 0))(spot, keys)


def keeps_the_contract(method, market=model, bias=0.0, reverse=False):
    plan = sd.plan(market(), ASIAN, jax.random.key(KEYS), method=method)
    keys = np.arange(2 * KEYS, dtype=np.uint32).reshape(KEYS, 2)
    deltas, runs = jax.device_get(over_keys(plan, market, reverse, np.array(SPOT), keys))

    assert runs.converged.all(), runs.reason
    assert runs.samples <= SAMPLES <= 2 * runs.samples
    assert runs.stderr.mean() < 1.5 * PLAIN_ERROR, "the price is too noisy to judge"
    assert is_centred(runs.value, asian_price(SPOT, VOL), bias), "the price is biased"
    assert deltas.std() < 0.02, "the derivative is too noisy to judge"
    assert is_centred(deltas, asian_delta(SPOT, VOL), bias), "the derivative is biased"
    # Replicates measure a run's variance four times as closely as runs do, if they are independent.
    reported = runs.stderr**2 - runs.fixed_stderr**2
    within = runs.replicates.var(axis=1, ddof=1) / runs.replicates.shape[1]
    between = (runs.value - runs.value.mean()) ** 2
    assert have_one_mean(reported, within), "the error bar is not the replicates' spread"
    assert have_one_mean(reported, between), "the error bar is not the runs' spread"
    low, high = runs.interval()
    misses = np.count_nonzero((asian_price(SPOT, VOL) < low) | (asian_price(SPOT, VOL) > high))
    assert stats.binomtest(misses, KEYS, 0.05).pvalue > 1e-5, "the intervals do not cover 95%"

    alone = sd.price(market(SPOT, VOL), ASIAN, keys[1], method=plan, samples=SAMPLES)
    assert alone.value == pytest.approx(runs.value[1], rel=1e-10)
    assert alone.stderr == pytest.approx(runs.stderr[1], rel=1e-5)


def is_centred(values, truth, bias):
    return abs(values.mean() - truth) <= (4 / KEYS**0.5 + bias) * values.std(ddof=1)


def have_one_mean(first, second):
    """Within four standard errors, or rounding."""
    gaps = first - second
    return abs(gaps.mean()) <= 4 * gaps.std(ddof=1) / KEYS**0.5 + 1e-3 * first.mean()


def test_every_public_method_is_under_contract():
    classes = [each for each in map(vars(sd).get, sd.__all__) if isinstance(each, type)]
    methods = {each.__name__ for each in classes if issubclass(each, sd.Method)}
    assert methods - {"Method", "Plan"} == set(METHODS)


@pytest.mark.parametrize("name", METHODS)
def test_a_method_keeps_the_contract(name, key):
    method = METHODS[name] or sd.SDMC(sd.Database.build(model(), ASIAN, key, 2**17, noise="sobol"))
    market = stepped_model if name in ("Multilevel", "Richardson") else model
    keeps_the_contract(method, market, BIAS.get(name, 0.0), reverse=True)


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_keeps_the_contract(name):
    # Forward mode compiles faster, and each layer has been through reverse mode by itself.
    keeps_the_contract(STACKS[name], bias=BIAS.get(name, 0.0))


class Narrow(sd.Plan):
    """Normals that are 3% too narrow: a bias of one standard error."""

    paired = True

    def sample(self, integrand, block):
        return jax.vmap(integrand)(0.97 * block.normals(integrand.dim))


class Repetitive(sd.Plan):
    """Claims that all its samples are independent, but uses each pair twice."""

    paired = True

    def sample(self, integrand, block):
        half = jax.vmap(integrand)(block.normals(integrand.dim)[: block.size // 2])
        return jax.numpy.tile(half, 2)


class Overconfident(PlainPlan):
    """Error bars that are 5% too small."""

    def conclude(self, estimate):
        return eqx.tree_at(lambda each: each.stderr, estimate, 0.95 * estimate.stderr)


class Entangled(PlainPlan):
    """Error bars that are 15% too small, since all replicates share an error that they hide."""

    def conclude(self, estimate):
        shared = (1 / 0.85 - 1) * (estimate.value - asian_price(SPOT, VOL))
        shared = jax.lax.stop_gradient(shared)
        moved = estimate.value + shared, estimate.replicates + shared
        return eqx.tree_at(lambda each: (each.value, each.replicates), estimate, moved)


@pytest.mark.parametrize(
    ("method", "fault"),
    [
        (Narrow(), "the price is biased"),
        (Repetitive(), "not the replicates' spread"),
        (Overconfident(), "not the replicates' spread"),
        (Entangled(), "not the runs' spread"),
    ],
    ids=lambda each: getattr(each, "name", ""),
)
def test_a_faulty_method_breaks_it(method, fault):
    with pytest.raises(AssertionError, match=fault):
        keeps_the_contract(method)
