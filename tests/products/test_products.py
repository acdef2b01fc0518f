"""Each product against its term sheet, written out in NumPy on the same model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import MODEL, TIMES, assert_matches

PATHS = 2**17
PAIR = sd.BlackScholes([50, 45], 0.05, [0.3, 0.2], correlation=-0.4)
DISCOUNTS = np.exp(-0.05 * TIMES)
CALL = sd.European(50, 1)


def plus(x):
    return DISCOUNTS[-1] * np.maximum(x, 0)


def knocked_out(s, hit, rebate):
    at_hit = rebate * DISCOUNTS[hit.argmax(axis=1)]
    return np.where(hit.any(axis=1), at_hit, plus(s[:, -1] - 50))


ONE_ASSET = {
    "average strike": (sd.Asian(None, TIMES, "put"), lambda s: plus(s.mean(1) - s[:, -1])),
    "seasoned, paid late": (
        sd.Asian(50, TIMES[:6], past_fixings=[40, 70], maturity=1),
        lambda s: plus((s[:, :6].sum(1) + 110) / 8 - 50),
    ),
    "lookback call": (
        sd.Lookback(1, TIMES[:-1], "call", running_extreme=48),
        lambda s: plus(s[:, -1] - np.minimum(s[:, :-1].min(1), 48)),
    ),
    "hindsight put": (sd.Lookback(1, TIMES, "put", 45), lambda s: plus(45 - s.min(1))),
    "double knock-out with rebate": (
        sd.Barrier(CALL, TIMES, lower=42, upper=65, rebate=9),
        lambda s: knocked_out(s, (s <= 42) | (s >= 65), 9),
    ),
    "knock-in with rebate": (
        sd.Barrier(CALL, TIMES, lower=45, knock="in", rebate=2),
        lambda s: np.where(s.min(1) <= 45, plus(s[:, -1] - 50), plus(2)),
    ),
    "own payoff": (
        sd.Payoff(lambda s: jnp.where(s[5] > s[2], s[-1], 1.0), TIMES),
        lambda s: plus(np.where(s[:, 5] > s[:, 2], s[:, -1], 1)),
    ),
}
TWO_ASSETS = {
    "worst of": (sd.WorstOf(45, 1, "put"), lambda s: plus(45 - s[:, -1].min(1))),
    "barrier on a basket": (
        sd.Barrier(sd.Basket(95, 1, [1, 1]), TIMES[3::4], upper=120),
        lambda s: (s[:, 3::4].sum(2).max(1) < 120) * plus(s[:, -1].sum(1) - 95),
    ),
}


@pytest.mark.parametrize("name", [*ONE_ASSET, *TWO_ASSETS])
def test_a_product_pays_what_its_term_sheet_says(name, key):
    model, (product, pays) = (
        (MODEL, ONE_ASSET[name]) if name in ONE_ASSET else (PAIR, TWO_ASSETS[name])
    )
    paid = pays(np.asarray(sd.simulate(model, TIMES, jax.random.key(1), paths=PATHS)))
    noise = paid.std() / PATHS**0.5
    found = sd.price(model, product, key, samples=2**15)
    assert noise < 0.01 * paid.mean()
    assert_matches(found, paid.mean(), within=2 * noise, accuracy=4 * noise)


def test_a_barrier_that_leaves_nothing_to_pay_is_worth_exactly_nothing(key):
    found = sd.price(MODEL, sd.Barrier(sd.European(70, 1), TIMES, upper=65), key, samples=2**10)
    assert (found.value, found.stderr, found.converged) == (0, 0, True)


def test_dates_that_differ_by_rounding_are_one_date(key):
    rounded = np.float32(TIMES)
    plan = sd.plan(MODEL, sd.Barrier(sd.Asian(50, TIMES), rounded, upper=70), key)
    assert plan.directions.shape[1] == len(TIMES)
