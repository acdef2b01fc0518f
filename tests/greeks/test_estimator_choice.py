"""Which estimator a Greek gets, and that its error bar is true."""

import sys

import numpy as np
import pytest

import jaxsdmc as sd
from benchmarks.greek_coverage import CELLS, is_low, knock_out, scores, truths
from tests.judging import ASIAN, MODEL, TIMES, assert_agree, assert_matches

BARRIER = sd.Barrier(sd.European(50, 1), TIMES, lower=40, upper=70)


def exact():
    terms = np.asarray(TIMES), 50, 40, 70
    return truths(lambda *market: knock_out(*market, *terms), 50, 0.05, 0.3, 1e-2)


def bumped_gamma(key, step, samples):
    plan, spots = sd.plan(MODEL, BARRIER, key), 50 + step * np.array([-1, 0, 1])
    models = [sd.BlackScholes(spot, 0.05, 0.3) for spot in spots]
    prices = [sd.price(each, BARRIER, key, method=plan, samples=samples) for each in models]
    return np.diff([each.replicates for each in prices], 2, axis=0)[0] / step**2


def test_a_barriers_gamma_is_a_difference_on_a_long_step(key):
    found = sd.greeks(MODEL, BARRIER, key, samples=2**16)
    assert found.gamma.method == f"finite difference on {found.price.method}"
    assert found.vega.method == f"pathwise on {found.price.method}"
    for name, within in {"delta": 6e-4, "gamma": 3e-4, "vega": 0.05, "rho": 0.02}.items():
        assert_matches(getattr(found, name), exact()[name], within)
    assert found.gamma.stderr < bumped_gamma(key, 0.25, 2**16).std(ddof=1) / 4 / 2
    assert found.delta.value == found.model.spot.value


def test_the_price_comes_from_the_reverse_pass(key, monkeypatch):
    price = sd.price(MODEL, ASIAN, key, samples=2**12)
    barrier = sd.price(MODEL, BARRIER, key, samples=2**16)
    monkeypatch.delattr(sys.modules["jaxsdmc.greeks.pipeline"], "evaluate")
    found = sd.greeks(MODEL, ASIAN, key, samples=2**12).price
    np.testing.assert_allclose(found.replicates, price.replicates, rtol=1e-12)
    np.testing.assert_allclose(found.stderr, price.stderr, rtol=1e-5)
    assert found.samples == price.samples
    assert_agree(sd.greeks(MODEL, BARRIER, key, samples=2**16).price, barrier, 2 * barrier.stderr)


def test_a_long_run_takes_the_estimator_that_wins_a_pilot(key, monkeypatch):
    """The usual order is reversed, so that the pilot has to undo it."""
    modules = {name: sys.modules[f"jaxsdmc.greeks.{name}"] for name in ("selection", "efficiency")}
    usual = modules["selection"].first_order
    monkeypatch.setattr(modules["selection"], "first_order", lambda *x: [*usual(*x)][1::-1])

    def vega():
        return sd.greeks(MODEL, ASIAN, key, which="vega", samples=2**12).vega

    short = vega()
    monkeypatch.setattr(modules["efficiency"], "_SHORT", 0)
    monkeypatch.setattr(modules["efficiency"], "_COMPILING", 1.0)
    long = vega()
    assert "Preintegrated" in long.method
    assert "Preintegrated" not in short.method
    assert_agree(short, long, within=0.02)
    assert long.stderr < short.stderr / 3


@pytest.mark.parametrize(
    ("cell", "estimators"),
    [
        (("barrier", 12, {}), {"pathwise", "finite difference"}),
        (("barrier", 2, {}), {"pathwise"}),
        (CELLS["range accrual, 3 dates, Plain"], {"likelihood ratio"}),
    ],
    ids=["differences", "survival", "likelihood ratio"],
)
def test_intervals_cover_on_random_problems(cell, estimators):
    found = scores(*cell, runs=40, samples=2**12, which=("delta", "gamma", "vega"))
    assert estimators <= {estimator for _, estimator in found}
    assert sum(len(covered) for covered, _ in found.values()) >= 110
    for row, (covered, gaps) in found.items():
        assert not is_low(covered, len(found)), row
        assert gaps.max() < 6, row
    assert np.concatenate([gaps for _, gaps in found.values()]).mean() > 0.4  # 0.8 is exact
