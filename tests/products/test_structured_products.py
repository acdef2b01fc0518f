"""Autocallables, TARFs, cliquets and range accruals: values, term sheets, models and Greeks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim, total
from tests.judging import assert_matches, black_scholes

SOBOL = sd.Sobol(sd.BrownianBridge())
MODEL = sd.BlackScholes(100.0, 0.03, 0.3, dividend=0.02)
TIMES = sd.grid(1.0, 4)

PHOENIX = {"times": sd.grid(3, 12), "coupon": 0.02, "coupon_barrier": 0.7}
THREE = sd.BlackScholes([100, 50, 80], 0.03, [0.25, 0.3, 0.35], dividend=0.02, correlation=0.55)
CURRENCY, MONTHS = sd.BlackScholes(1.05, 0.0, 0.2), sd.grid(600 / 365, 20)
# The range accrual is a closed form. The others are from an independent NumPy simulation, with 48
# replicates of 2^17 scrambled Sobol points, and are right to `accuracy`, four standard errors.
REFERENCES = {
    "phoenix_worst3": (THREE, sd.Autocallable(initial=[100, 50, 80], **PHOENIX), 0.8686564, 2e-4),
    "phoenix_memory": (
        MODEL,
        sd.Autocallable(initial=100, memory=True, **PHOENIX),
        0.9739741,
        8e-5,
    ),
    "tarf_none": (CURRENCY, sd.TARF(1, MONTHS, 0.5, final="none"), 0.328611, 6e-5),
    "tarf_part": (CURRENCY, sd.TARF(1, MONTHS, 0.5, final="part"), 0.3818, 1e-5),
    "tarf_full": (CURRENCY, sd.TARF(1, MONTHS, 0.5, final="full"), 0.4385942, 7e-5),
    "cliquet_floored": (
        sd.BlackScholes(100, 0.03, 0.2),
        sd.Cliquet(np.arange(6), local_floor=0, local_cap=0.08, global_floor=0.16),
        0.174063,
        1e-5,
    ),
    "range_accrual_126": (
        sd.BlackScholes(100, 0.03, 0.25),
        sd.RangeAccrual(sd.grid(1, 126), 90, 115),
        0.5506035599,
        1e-8,
    ),
}


@pytest.mark.parametrize("name", REFERENCES)
def test_reference_values(name, key):
    model, product, value, accuracy = REFERENCES[name]
    estimate = sd.price(model, product, key, method=SOBOL, samples=2**17)
    assert_matches(estimate, value, within=6e-4 * value, accuracy=accuracy)


# Each term sheet again, as a loop over one path. `price(t)` is the path, and it yields payments.


def autocallable(
    price, times, initial, coupon, autocall, coupon_barrier, protection, memory, knock_in,
    missed_coupons, knocked_in,
):  # fmt: skip
    def performance(t):
        return np.min(price(t) / np.asarray(initial))

    calls = np.broadcast_to(autocall, len(times))
    barriers = calls if coupon_barrier is None else np.broadcast_to(coupon_barrier, len(times))
    for t, call, barrier in zip(times, calls, barriers, strict=True):
        if performance(t) >= barrier:
            yield t, coupon * (1 + missed_coupons)
            missed_coupons = 0
        elif memory:
            missed_coupons += 1
        if performance(t) >= call:
            yield t, 1.0
            return
    final = performance(times[-1])
    if knocked_in or (knock_in and any(performance(t) <= protection for t in knock_in)):
        yield times[-1], min(final, 1.0)
    else:
        yield times[-1], final if knock_in is None and final < protection else 1.0


def tarf(price, strike, times, target, kind, leverage, final, past_gains):
    for t in times:
        gain = price(t) - strike if kind == "call" else strike - price(t)
        if gain < 0:
            yield t, leverage * gain
        elif past_gains + gain >= target:
            yield t, {"full": gain, "part": target - past_gains, "none": 0.0}[final]
            return
        else:
            past_gains += gain
            yield t, gain


def cliquet(
    price, times, local_floor, local_cap, global_floor, global_cap, past_returns, last_fixing
):
    def clipped(x, floor, cap):
        x = x if floor is None else max(x, floor)
        return x if cap is None else min(x, cap)

    returns = list(past_returns)
    for t in times:
        if last_fixing is not None:
            returns.append(price(t) / last_fixing - 1)
        last_fixing = price(t)
    summed = sum(clipped(each, local_floor, local_cap) for each in returns)
    yield times[-1], clipped(summed, global_floor, global_cap)


def range_accrual(price, times, lower, upper, cash, past_in_range, past_out_of_range):
    for t in times:
        if (lower is None or price(t) >= lower) and (upper is None or price(t) <= upper):
            past_in_range += 1
        else:
            past_out_of_range += 1
    yield times[-1], cash * past_in_range / (past_in_range + past_out_of_range)


def random_terms(cls, rng):
    """A term sheet and its spot. Levels are round, like the prices, so that ties are common."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    def levels(*choices):
        return pick(pick(*choices), [pick(*choices) for _ in times])

    times = pick([0.25, 0.5, 1.0, 1.5, 2.0], [0.0, 0.5, 1.0, 1.5, 2.0], [2.0])
    if cls is sd.Autocallable:
        spot, memory = pick(64.0, [64.0, 32.0]), pick(False, True)
        return spot, {
            "times": times,
            "initial": np.multiply(spot, pick(0.5, 1, 1, 2)),
            "coupon": rng.uniform(0.01, 0.05),
            "autocall": levels(1.0, 1.25, 1.5),
            "coupon_barrier": pick(None, levels(0.75, 0.875, 1.0)),
            "protection": pick(0.0, 0.625, 0.75),
            "memory": memory,
            "knock_in": pick(None, [0.0, 0.25, 0.75, 2.0], [0.5, 1.0]),
            "missed_coupons": pick(0, 3) * memory,
            "knocked_in": pick(False, False, True),
        }
    if cls is sd.TARF:
        return 64.0, {
            "strike": pick(56, 64, 72),
            "times": times,
            "target": pick(24, 48),
            "kind": pick("call", "put"),
            "leverage": pick(0, 2),
            "final": pick("full", "part", "none"),
            "past_gains": pick(0, 16),
        }
    if cls is sd.Cliquet:
        last_fixing = 60.0 if len(times) == 1 else pick(None, 60.0)
        has_begun = last_fixing is not None or times[0] == 0
        return 64.0, {
            "times": times,
            "local_floor": pick(None, -0.1, 0),
            "local_cap": pick(None, 0.15),
            "global_floor": pick(None, 0.05),
            "global_cap": pick(None, 0.3),
            "past_returns": rng.normal(0, 0.2, pick(0, 3) * has_begun),
            "last_fixing": last_fixing,
        }
    lower, upper = pick((56, 80), (None, 64), (64, None))
    counts = {"past_in_range": pick(0, 7), "past_out_of_range": pick(0, 2)}
    return 64.0, {"times": times, "lower": lower, "upper": upper, "cash": pick(1, -5), **counts}


@pytest.mark.parametrize(
    ("cls", "loop", "sheets"),
    [
        (sd.Autocallable, autocallable, 40),
        (sd.TARF, tarf, 24),
        (sd.Cliquet, cliquet, 16),
        (sd.RangeAccrual, range_accrual, 10),
    ],
)
def test_random_term_sheets_pay_what_a_loop_over_the_path_does(cls, loop, sheets):
    rng = np.random.default_rng(0)
    for _ in range(sheets):
        spot, terms = random_terms(cls, rng)
        claim = Claim(sd.BlackScholes(spot, 0.0, 0.2), cls(**terms))
        times = np.asarray(claim.times)
        paths = rng.integers(4, 14, (64, len(times), *np.shape(spot))) / 8 * np.asarray(spot)

        def paid(values, claim=claim, spot=spot, times=times):
            path = sd.Path(times, jnp.asarray(spot), values, jnp.exp(-0.1 * times))
            return total(claim.discounted_legs(path))

        expected = []
        for values in paths:
            price = dict(zip([0.0, *times], [spot, *values], strict=True)).get
            expected.append(sum(np.exp(-0.1 * t) * amount for t, amount in loop(price, **terms)))
        np.testing.assert_allclose(jax.vmap(paid)(paths), expected, atol=1e-12, err_msg=str(terms))


def note(**terms):
    return sd.Autocallable(**{"times": TIMES, "initial": 100, "coupon": 0.02} | terms)


def never_called(**terms):
    return note(coupon=0.0, autocall=100.0, protection=0.7, knock_in="continuous", **terms)


def untouched_density(x, vol, level, drift):
    """Of the log price after a year, on paths that stay above `level`, by reflection."""
    image = np.exp(2 * drift * level / vol**2) * stats.norm.pdf(x, 2 * level + drift, vol)
    return stats.norm.pdf(x, drift, vol) - image


def untouched_put():
    """Under `MODEL`, per unit, undiscounted: a put at the money that is knocked out at 70%."""
    level = np.log(0.7)
    return integrate.quad(
        lambda x: -np.expm1(x) * untouched_density(x, 0.3, level, 0.01 - 0.3**2 / 2), level, 0
    )[0]


KNOCKED_IN = np.exp(-0.03) - black_scholes(1, 1, 0.03, 0.3, 1, "put", 0.02)


def test_a_continuous_knock_in_is_a_bond_less_a_down_and_in_put(key):
    estimate = sd.price(MODEL, never_called(), key, method=SOBOL, samples=2**15)
    assert_matches(estimate, KNOCKED_IN + np.exp(-0.03) * untouched_put(), within=5e-5)


def test_a_continuous_knock_in_monitors_each_asset_at_its_own_level(key):
    """The second asset stays at 1 in performance, so it changes nothing unless levels are mixed."""
    model = sd.BlackScholes([100, 20], 0.03, [0.3, 0.0], dividend=[0.02, 0.03])
    estimate = sd.price(model, never_called(initial=[100, 20]), key, method=SOBOL, samples=2**16)
    assert_matches(estimate, KNOCKED_IN + np.exp(-0.03) * untouched_put(), within=2e-4)


def test_a_spot_at_the_protection_has_knocked_in(key):
    product = never_called(initial=100 / 0.7)
    estimate = sd.price(MODEL, product, key, method=SOBOL, samples=2**15)
    value = np.exp(-0.03) - black_scholes(0.7, 1, 0.03, 0.3, 1, "put", 0.02)
    assert_matches(estimate, value, within=5e-5)


def test_a_cliquet_is_finite_where_the_price_is_absorbed(key):
    model = sd.CEV(1.0, 0.0, 1.5, 0.3, steps=4)
    assert (sd.simulate(model, TIMES, key, paths=256)[:, 1] == 0).mean() > 0.1
    claim = Claim(model, sd.Cliquet(TIMES, local_floor=-0.1, local_cap=0.1))
    z = np.random.default_rng(0).normal(size=(256, claim.dim))
    assert np.abs(jax.jit(jax.vmap(claim))(z)).max() <= 0.3 + 1e-12


def test_a_range_accrual_on_a_short_rate(key):
    """In a range that holds every rate, it is a bond."""
    model, product = sd.HullWhite(0.03, 0.1, 0.01), sd.RangeAccrual(TIMES, -1, 1)
    estimate = sd.price(model, product, key, method=SOBOL, samples=2**10)
    assert_matches(estimate, np.exp(-0.03), within=1e-4)


def test_greeks_of_a_range_accrual_match_the_closed_form(key):
    def value(spot=100.0, vol=0.3):
        drift, deviations = (0.01 - vol**2 / 2) * TIMES, vol * np.sqrt(TIMES)
        low, high = (stats.norm.cdf((np.log(x / spot) - drift) / deviations) for x in (90, 115))
        return np.exp(-0.03) * (2 + (high - low).sum()) / 7

    product = sd.RangeAccrual(TIMES, 90, 115, past_in_range=2, past_out_of_range=1)
    found = sd.greeks(MODEL, product, key, which=["delta", "vega"], method=SOBOL, samples=2**15)
    assert_matches(found.delta, (value(100.01) - value(99.99)) / 0.02, within=3e-5)
    assert_matches(found.vega, (value(vol=0.3001) - value(vol=0.2999)) / 0.0002, within=0.01)


def test_delta_of_a_note_sees_its_discontinuities(key):
    product = note(coupon_barrier=0.8, protection=0.7, memory=True, missed_coupons=1)
    delta = sd.greeks(MODEL, product, key, which="delta", method=SOBOL, samples=2**15).delta
    up, down = (
        sd.price(sd.BlackScholes(spot, 0.03, 0.3, 0.02), product, key, method=SOBOL, samples=2**18)
        for spot in (101.0, 99.0)
    )
    bumped = (up.replicates - down.replicates) / 2
    error = stats.sem(bumped)
    assert error < 0.02 * abs(bumped.mean())
    assert_matches(delta, bumped.mean(), within=0.01 * abs(bumped.mean()), accuracy=4 * error)


@pytest.mark.parametrize(
    ("build", "complaint"),
    [
        (lambda: note(times=[1, 0.5]), "times must increase"),
        (lambda: note(times=[]), "times must hold at least one"),
        (lambda: note(initial=[100, 0]), r"initial\[1\] must be positive"),
        (lambda: note(coupon=np.nan), "coupon must be finite"),
        (lambda: note(autocall=[1, 0.9]), "autocall must be one number, or one for each of the 4"),
        (lambda: note(coupon_barrier=[0.7]), "coupon_barrier must be one number"),
        (lambda: note(protection=-0.1), "protection must be finite and at least 0"),
        (lambda: note(memory="no"), "memory must be True or False"),
        (lambda: note(knock_in="daily"), "knock_in must be a list of times or 'continuous'"),
        (lambda: note(knock_in=0.6), "knock_in must be a list"),
        (lambda: note(knock_in=[0.5, 2]), "knock_in runs to 2., which is after the maturity"),
        (lambda: note(missed_coupons=2), "missed_coupons is 2, but a note without memory"),
        (lambda: note(memory=True, missed_coupons=0.04), "missed_coupons must be a whole number"),
        (lambda: sd.TARF(1, [1, 1], 0.5), "times must increase"),
        (lambda: sd.TARF(1, TIMES, 0), "target must be positive"),
        (lambda: sd.TARF(1, TIMES, 0.5, past_gains=0.5), "past_gains must be below target"),
        (lambda: sd.TARF(1, TIMES, 0.5, past_gains=-1), "past_gains must be finite and at least"),
        (lambda: sd.TARF(1, TIMES, 0.5, leverage=-2), "leverage must be finite and at least 0"),
        (lambda: sd.TARF(1, TIMES, 0.5, kind="buy"), "kind must be 'call' or 'put'"),
        (lambda: sd.TARF(1, TIMES, 0.5, final=None), "final must be 'full' or 'part' or 'none'"),
        (lambda: sd.Cliquet(TIMES, 0.1, 0.05), "local_floor must not be above local_cap"),
        (lambda: sd.Cliquet(TIMES, None, None, 1, 0), "global_floor must not be above global_cap"),
        (lambda: sd.Cliquet([1.0]), "times must hold the start and the end of a period"),
        (lambda: sd.Cliquet(TIMES, past_returns=[0.1]), "last_fixing is missing"),
        (lambda: sd.Cliquet(TIMES, last_fixing=0), "last_fixing must be positive"),
        (lambda: sd.Cliquet([0, 1], past_returns=[-4]), r"past_returns\[0\] must be"),
        (lambda: sd.RangeAccrual(TIMES), "needs lower or upper"),
        (lambda: sd.RangeAccrual(TIMES, 115, 90), "lower must not be above upper"),
        (lambda: sd.RangeAccrual(TIMES, 90, past_in_range=-1), "past_in_range must be a whole"),
        (lambda: sd.RangeAccrual(TIMES, 90, past_in_range=1e12), "past_in_range must be at most"),
    ],
)
def test_an_impossible_term_sheet_names_the_field(build, complaint):
    with pytest.raises(ValueError, match=complaint):
        build()


class NoBridge(sd.Model):
    def dim(self, steps):
        return steps

    def path(self, z, times):
        return sd.Path(times, jnp.asarray(100.0), 100 + jnp.cumsum(z), jnp.ones_like(times))


@pytest.mark.parametrize(
    ("model", "product", "complaint"),
    [
        (THREE, note(), "initial must have one price for each asset, but has 1 where .* has 3"),
        (THREE, note(initial=[100, 50]), "initial .* has 2 where the model has 3"),
        (MODEL, note(initial=[100, 50]), "initial .* has 2 where the model has 1"),
        (THREE, sd.TARF(1, TIMES, 0.5), "TARF is written on one asset"),
        (THREE, sd.Cliquet(TIMES), "Cliquet is written on one asset"),
        (THREE, sd.RangeAccrual(TIMES, 90), "RangeAccrual is written on one asset"),
        (sd.HullWhite(0.03, 0.1, 0.01), note(), "Autocallable .* is a short rate"),
        (sd.HullWhite(0.03, 0.1, 0.01), sd.Cliquet(TIMES), "Cliquet .* is a short rate"),
        (NoBridge(), never_called(), "give knock_in as a list of times"),
    ],
)
def test_a_model_that_does_not_fit_is_refused(model, product, complaint, key):
    with pytest.raises(ValueError, match=complaint):
        sd.price(model, product, key, method=SOBOL, samples=2**10)
