"""Only plain real numbers pass for numbers, wherever one is taken."""

import datetime
import re

import jax
import numpy as np
import pytest

import jaxsdmc as sd
from tests.judging import MODEL

KEY, CALL = jax.random.key(0), sd.European(50, 100)
TODAY = datetime.date(2030, 1, 1)

TAKERS = {
    "maturity": [
        lambda x: sd.European(50, x),
        lambda x: sd.Asian(50, [0.1], maturity=x),
        lambda x: sd.ZeroCouponBond(x),
        lambda x: sd.grid(x, 4),
    ],
    "times": [
        lambda x: sd.Asian(50, [x]),
        lambda x: sd.Payoff(np.sum, np.array([x])),
        lambda x: sd.Bermudan(CALL, [x]),
        lambda x: sd.Curve([x], [0.05]),
        lambda x: sd.Dates([0, x]),
        lambda x: sd.simulate(MODEL, [x], KEY, paths=1),
    ],
    "monitoring": [lambda x: sd.Barrier(CALL, [x], upper=60)],
    "bond_maturity": [lambda x: sd.BondOption(0.9, 0.1, x)],
    "until": [sd.Continuously],
    "strike": [lambda x: sd.European(x, 1)],
    "rate": [lambda x: sd.BlackScholes(50, x, 0.3)],
    "kappa": [lambda x: sd.HullWhite(0.05, x, 0.01)],
    "tol": [lambda x: sd.price(MODEL, CALL, KEY, tol=x)],
}
DURATIONS = [
    np.timedelta64(90, "D"),
    np.timedelta64(90 * 86400 * 10**9, "ns"),
    datetime.timedelta(90),
]
DATES = [np.datetime64("2030-04-01"), datetime.date(2030, 4, 1), datetime.datetime(2030, 4, 1)]


class Quantity(np.ndarray):
    unit = "day"


@pytest.mark.parametrize("value", [*DURATIONS, *DATES, "0.25", 0.25 + 0j], ids=repr)
def test_what_is_no_real_number_is_refused_by_name(value):
    for name, takers in TAKERS.items():
        for take in takers:
            with pytest.raises(ValueError, match=f"^{name} must be a (list of )?number"):
                take(value)


@pytest.mark.parametrize("value", [*DURATIONS, *DATES], ids=repr)
@pytest.mark.parametrize("listed", [False, True])
def test_the_advice_converts_a_time(value, listed):
    given = [value] if listed else value
    with pytest.raises(ValueError, match="in years") as refusal:
        sd.Dates(given)
    advice = re.search("pass (.*)$", str(refusal.value))[1]
    years = eval(advice, {"np": np, "durations": given, "dates": given, "today": TODAY})
    assert sd.Dates(years).values == (90 / 365,)


@pytest.mark.parametrize(
    "times",
    [
        np.array([90.0]).view(Quantity),
        [np.array(90.0).view(Quantity)],
        np.ma.array([0.5, 1.0], mask=[False, True]),
    ],
    ids=["a unit", "a list with a unit", "a mask"],
)
def test_an_array_is_not_stripped_of_its_meaning(times):
    with pytest.raises(ValueError, match="times must be a list of numbers"):
        sd.Asian(50, times)


def test_a_duration_among_params_is_refused():
    params = {"tenor": DURATIONS[0]}
    with pytest.raises(ValueError, match=r"params must hold numbers.*in years"):
        sd.expectation(lambda z, params: z[0], 1, KEY, params=params)
    with pytest.raises(ValueError, match=r"params must hold numbers.*in years"):
        sd.SDE(1.0, lambda t, x, params: x, lambda t, x, params: x, params)


def test_a_duration_is_no_count():
    with pytest.raises(ValueError, match="n must be a whole number"):
        sd.grid(1, np.timedelta64(12, "M"))


@pytest.mark.parametrize("times", [range(1, 3), np.uint8([1, 2]), np.ma.array([1.0, 2.0])])
def test_plain_numbers_of_any_type_are_years(times):
    assert sd.Dates(times).values == (1.0, 2.0)
