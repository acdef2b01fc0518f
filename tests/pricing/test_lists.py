"""Lists of products that share a plan and their paths. One shape of array serves most tests."""

import hashlib
import json

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from benchmarks.closed_forms import Market, heston
from jaxsdmc.core.claim import claims_of
from jaxsdmc.core.trees import parts
from jaxsdmc.driver import run
from jaxsdmc.pricing import lists, pipeline
from jaxsdmc.pricing.claim_array import SharedPlan, layouts
from tests.judging import MODEL, assert_matches, black_scholes

VARIANCE = (1.5, 0.04, 0.5, -0.7)  # kappa, theta, vol_of_vol, rho
HESTON = sd.Heston(100.0, 0.03, 0.04, *VARIANCE)
CALLS = [sd.European(k, t) for k in (80.0, 95.0, 100.0, 110.0, 125.0) for t in (0.25, 1.0, 2.0)]
del CALLS[4]  # so that one row is short
SAMPLES = 2**12

# A cheap problem with a bias: Euler's scheme on a lognormal price.
EULER = sd.SDE(50.0, lambda t, s, _: 0.3 * s, lambda t, s, _: 0.1 * s, rate=0.3, scheme=sd.Euler())
STRIKES = np.linspace(35.0, 70.0, 8)
STRIP = [sd.European(strike, 1.0) for strike in STRIKES]
BRIDGE = sd.Sobol(sd.BrownianBridge())

TIMES = sd.grid(1.0, 64)
ASIANS = [sd.Asian(strike, TIMES) for strike in STRIKES]
PLAIN = {"method": sd.Plain(), "samples": SAMPLES}


@pytest.fixture(scope="module")
def truth():
    markets = [Market(100.0, 0.03, 0.2, 0.0, float(call.maturity)) for call in CALLS]
    pairs = zip(markets, CALLS, strict=True)
    return np.array([heston(m, float(call.strike), 1, *VARIANCE) for m, call in pairs], float)


@pytest.fixture(scope="module")
def plans():
    return sd.plan(HESTON, CALLS, jax.random.key(0), samples=SAMPLES)


@pytest.fixture
def runs(monkeypatch):
    """How many claims each run of the driver samples."""
    sizes, eagerly = [], run.run_eagerly

    def counted(*arguments):
        sizes.append((estimate := eagerly(*arguments)).value.size)
        return estimate

    monkeypatch.setattr(run, "run_eagerly", counted)
    return sizes


def are_shared(plans):
    return [bool(parts(plan, SharedPlan)) for plan in plans]


def test_heston_calls_are_planned_twice_and_sampled_at_once(truth, plans, runs, monkeypatch, key):
    made = []
    for module in lists, pipeline:
        make = module.make_plan
        monkeypatch.setattr(
            module, "make_plan", lambda *a, f=make, **k: made.append(f(*a, **k)) or made[-1]
        )
    found = sd.price(HESTON, CALLS, key, samples=SAMPLES)
    assert_matches(found, truth, within=0.004 * truth)
    assert len(made) == 2
    assert runs[:2] == [15, 1]  # the pilots
    assert runs[2:] in ([15] * 2, [15] * 3)  # the price, and its bias

    again = sd.price(HESTON, CALLS, key, method=plans, samples=SAMPLES)
    for name in "value", "stderr", "bias", "replicates":
        np.testing.assert_array_equal(getattr(again, name), getattr(found, name))


def test_intervals_cover_and_are_about_as_narrow_as_alone(truth, plans):
    keys = [jax.random.key(seed) for seed in range(40)]
    found = [sd.price(HESTON, CALLS, key, method=plans, samples=SAMPLES) for key in keys]
    low, high = np.stack([each.interval() for each in found], axis=1)
    # A true 95% interval misses over 8 of 40 once in 8,000 times, and there are 14 of them.
    assert ((truth < low) | (truth > high)).sum(axis=0).max() <= 8
    for n in 0, 2, 11, 13:  # the corners
        alone = [sd.price(HESTON, CALLS[n], key, samples=SAMPLES).stderr for key in keys[:8]]
        assert np.mean([each.stderr[n] for each in found]) < 2 * np.mean(alone)


def test_steps_are_refined_for_a_tolerance_and_kept_in_the_plans(key):
    budget = {"method": BRIDGE, "tol": 0.025}
    found = sd.price(EULER, STRIP, key, **budget)
    truth = black_scholes(50.0, STRIKES, 0.3, 0.1, 1.0)
    assert_matches(found, truth, within=0.025)
    assert np.all(abs(found.bias) <= found.stderr)
    plans = sd.plan(EULER, STRIP, key, **budget)
    assert all(are_shared(plans))
    assert min(plan.steps for plan in plans) > 64
    again = sd.price(EULER, STRIP, key, **budget | {"method": plans})
    np.testing.assert_array_equal((again.value, again.stderr), (found.value, found.stderr))


def test_a_method_that_is_tied_to_its_normals_keeps_its_steps(key):
    found = sd.price(EULER, STRIP, key, method=sd.Sobol(np.ones(64)), tol=0.025)
    assert "bias" in found.reason
    assert found.bias[0] == pytest.approx(50 * ((1 + 0.3 / 64) ** 64 / np.exp(0.3) - 1), rel=0.1)


def test_what_cannot_share_is_priced_as_it_is_alone(key):
    others = [sd.Asian(200.0, TIMES), sd.Asian(50.0, TIMES, kind="put"), sd.European(50.0, 0.0)]
    products = [*others[:2], *ASIANS, others[2]]
    plans = sd.plan(MODEL, products, key, method=sd.Plain())
    assert are_shared(plans) == [False] * 2 + [True] * 8 + [False]
    found = sd.price(MODEL, products, key, **PLAIN)
    for n, product in enumerate(products):
        alone = sd.price(MODEL, product, key, **PLAIN)
        np.testing.assert_allclose(found.value[n], alone.value, rtol=1e-12)
        np.testing.assert_allclose(found.stderr[n], alone.stderr, rtol=1e-9)
        assert found.status[n] == alone.status


def test_a_product_that_needs_other_directions_keeps_its_own_plan(key):
    model = sd.BlackScholes([100.0] * 64, 0.03, [0.3] * 64, correlation=0.0)
    first = 3 / 16 * (np.arange(64) < 16)
    baskets = [sd.Basket(strike, 1.0, first) for strike in np.linspace(290, 330, 8)]
    baskets.append(sd.Basket(320.0, 1.0, first[::-1]))
    method = sd.Sobol(sd.LinearApproximation())
    assert are_shared(sd.plan(model, baskets, key, method=method)) == [True] * 8 + [False]


def test_shared_plans_work_under_transformations(key):
    plans = sd.plan(MODEL, ASIANS, key, method=sd.Plain())

    def value(spot):
        model = sd.BlackScholes(spot, 0.05, 0.3)
        found = sd.price(model, ASIANS[:2], key, method=plans[:2], samples=SAMPLES)
        return found.value.sum(), found

    delta, found = jax.jit(jax.grad(value, has_aux=True))(50.0)
    np.testing.assert_allclose(found.value, sd.price(MODEL, ASIANS, key, **PLAIN).value[:2])
    assert 1.7 < delta < 2  # both are deep in the money


def test_a_checkpoint_resumes_and_knows_every_product(tmp_path, key):
    call = {"key": key, "checkpoint": tmp_path / "run.ckpt", **PLAIN}
    first, second = (sd.price(MODEL, ASIANS, **call) for _ in range(2))
    np.testing.assert_array_equal(first.replicates, second.replicates)
    with pytest.raises(ValueError, match=r"another problem: .*strike"):
        sd.price(MODEL, [*ASIANS[:-1], sd.Asian(69.0, TIMES)], **call)


def test_a_checkpoint_of_a_release_that_priced_one_by_one_is_set_aside(tmp_path, key):
    file = tmp_path / "run.ckpt"
    sd.price(MODEL, ASIANS[:2], key, checkpoint=file, **PLAIN)
    header, *saved = map(json.loads, file.read_text().splitlines())
    body = "".join(json.dumps(each | {"release": "earlier"}) + "\n" for each in saved)
    header["sha256"] = hashlib.sha256(body.encode()).hexdigest()
    file.write_text(json.dumps(header) + "\n" + body)

    with pytest.raises(ValueError, match=r"another problem: .*spot"):
        sd.price(sd.BlackScholes(51.0, 0.05, 0.3), ASIANS, key, checkpoint=file, **PLAIN)
    with pytest.warns(RuntimeWarning, match="drew other samples"):
        found = sd.price(MODEL, ASIANS, key, checkpoint=file, **PLAIN)
    np.testing.assert_array_equal(found.value, sd.price(MODEL, ASIANS, key, **PLAIN).value)


def test_random_lists_are_laid_out_in_one_shape():
    rng = np.random.default_rng(0)
    for count, dates in rng.integers(1, (120, 30), (10, 2)):
        calls = [sd.European(rng.uniform(40, 60), 1 + rng.integers(dates)) for _ in range(count)]
        claims = dict(enumerate(claims_of(MODEL, calls)))
        found = layouts(claims)
        assert len({np.shape(layout.cells) for layout in found}) == 1
        assert sorted(n for layout in found for n in layout.places) == list(claims)
        for row in (row for layout in found for row in layout.cells):
            assert {float(calls[n].maturity) for n in row} == {claims[row[0]].times[-1]}
            assert all(claims[n].product.strike == calls[n].strike for n in row)
