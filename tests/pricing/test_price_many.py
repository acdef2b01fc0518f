"""`price_many` and `padded`, against each product's own legs."""

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import jaxsdmc as sd
from jaxsdmc.core.claim import Claim, total
from tests.exercise import lattice
from tests.judging import ASIAN, MODEL, assert_errors_match_spread, assert_matches, black_scholes

CARRY = sd.BlackScholes(50.0, 0.08, 0.3, dividend=0.02)
PUT = sd.European(52, 1.5, "put")
SEVEN = sd.grid(1.5, 7)
QUICK = {
    "asian put, seasoned": sd.Asian(50, SEVEN, "put", past_fixings=[45, 47], maturity=2),
    "average strike": sd.Asian(None, SEVEN, past_fixings=[52]),
    "down and out": sd.Barrier(PUT, SEVEN, lower=38),
    "up and in": sd.Barrier(PUT, SEVEN, upper=58, knock="in"),
    "down and in, digital": sd.Barrier(sd.Digital(48, 1.5), SEVEN[1:-1], 44, None, "in", 0.5),
    "up and out, far": sd.Barrier(PUT, SEVEN, upper=68, rebate=2),
    "double, watched early": sd.Barrier(PUT, [0.1, 0.2, 0.5, 0.6], lower=40, upper=65),
    "double digital in": sd.Barrier(sd.Digital(50, 1.5, cash=3), SEVEN, 40, 65, "in"),
    "rebate at the hit": sd.Barrier(PUT, SEVEN[:-2], lower=42, upper=60, rebate=5),
    "rebate at maturity": sd.Barrier(PUT, SEVEN, lower=42, knock="in", rebate=5),
    "asian and out": sd.Barrier(sd.Asian(48, sd.grid(1.5, 3)), sd.grid(1.5, 6), upper=70),
}
PADDED = QUICK | {
    "geometric": sd.Asian(50, SEVEN, "put", "geometric", past_fixings=[45]),
    "fixed today": sd.Barrier(sd.Asian(50, [0, 0.5, 0.7, 1]), [0, 0.25], lower=45),
    "lookback": sd.Lookback(1.5, SEVEN, running_extreme=55),
    "hindsight from today": sd.Lookback(1.5, [0, 1, 1.5], "put", strike=50),
}


@eqx.filter_jit
def settled(claim, values):
    def one(values):
        path = claim.simulate(np.zeros(claim.dim))
        return total(claim.discounted_legs(eqx.tree_at(lambda path: path.values, path, values)))

    return jax.vmap(one)(values)


def paths(times, count):
    steps = np.random.default_rng(0).normal(size=(count, len(times)))
    brownian = np.cumsum(steps * np.sqrt(np.diff(times, prepend=0)), axis=1)
    return 50 * np.exp((0.06 - 0.3**2 / 2) * times + 0.3 * brownian)


def quote(model, product, key=None, **options):
    key = jax.random.key(0) if key is None else key
    return next(sd.price_many([(model, product, key)], **options))


@pytest.mark.parametrize("name", PADDED)
def test_a_padded_product_pays_the_same_on_every_path(name):
    own, filled = Claim(CARRY, PADDED[name]), Claim(CARRY, sd.padded(CARRY, PADDED[name]))
    values = paths(filled.times, 200)
    shared = np.abs(filled.times - own.times[:, None]).argmin(axis=1)
    expected = settled(own, values[:, shared])
    assert len(filled.times) > len(own.times)
    assert np.std(expected) > 0
    np.testing.assert_allclose(settled(filled, values), expected, atol=1e-11)


@pytest.mark.parametrize("name", QUICK)
def test_the_shared_kernels_price_what_the_legs_pay(name):
    claim = Claim(CARRY, QUICK[name])
    payoffs = np.asarray(settled(claim, paths(claim.times, 1_000_000)))
    estimate = quote(CARRY, QUICK[name], tol=1e-3)
    assert estimate.method == "Preintegrated(Sobol(PCA))"
    assert_matches(estimate, payoffs.mean(), within=1e-3, accuracy=4 * payoffs.std() / 1000)


def test_one_date_is_exact():
    exact = black_scholes(50, 52, 0.08, 0.3, 1.5, "put", dividend=0.02)
    assert_matches(quote(CARRY, PUT), exact, within=1e-12)


@pytest.mark.parametrize("product", [ASIAN, QUICK["down and out"], QUICK["up and in"]])
def test_error_bars_match_the_spread_over_keys(product):
    problems = [(MODEL, product, np.array([1, seed], np.uint32)) for seed in range(100)]
    assert_errors_match_spread(list(sd.price_many(problems, rtol=1e-3)))


def test_a_knock_out_sees_a_barrier_that_few_paths_come_back_from():
    model = sd.BlackScholes(100.0, 0.0, 0.2)
    out = sd.Barrier(sd.European(100, 1, "put"), [0.5, 1], upper=150)
    # On two dates the loss to the barrier is one integral, over the price on the first.
    halfway = stats.lognorm(0.2 * 0.5**0.5, scale=100 * np.exp(-0.01))
    lost = halfway.expect(lambda spot: black_scholes(spot, 100, 0, 0.2, 0.5, "put"), lb=150, ub=400)
    exact = black_scholes(100, 100, 0, 0.2, 1, "put") - lost
    assert_matches(quote(model, out, rtol=1e-3), exact, within=lost / 10)


def survivors_value(model, option, dates, level, kind):
    """A knock-out on equal steps, by Gauss-Legendre quadrature in the log price on each date."""
    rate, vol, step = float(model.rate), float(model.vol), float(option.maturity) / dates
    mean, deviation = (rate - vol**2 / 2) * step, vol * step**0.5
    barrier, strike, far = (
        np.log(level / 50),
        np.log(option.strike / 50),
        10 * deviation * dates**0.5,
    )
    alive = (barrier, far) if level < 50 else (-far, barrier)
    paid = np.clip((strike, far) if kind == "call" else (-far, strike), *alive)
    nodes, weights = np.polynomial.legendre.leggauss(300)
    x, mass = np.zeros(1), np.ones(1)
    for low, high in [alive] * (dates - 1) + [paid]:
        y = low + (high - low) * (nodes + 1) / 2
        x, mass = (
            y,
            (high - low) / 2 * weights * (stats.norm.pdf(y[:, None], x + mean, deviation) @ mass),
        )
    return np.exp(-rate * step * dates) * mass @ abs(50 * np.exp(x) - option.strike)


def test_random_barriers_match_quadrature():
    rng, problems, truths = np.random.default_rng(0), [], []
    for number in range(60):
        vol, maturity, dates = rng.uniform(0.05, 0.6), rng.uniform(0.1, 4), rng.integers(1, 20)
        kind, knock = str(rng.choice(["call", "put"])), str(rng.choice(["in", "out"]))
        strike, level = 50 * np.exp(vol * maturity**0.5 * rng.uniform([-1, -2], [1, 2]))
        model, option = sd.BlackScholes(50.0, 0.03, vol), sd.European(strike, maturity, kind)
        side = {"lower" if level < 50 else "upper": level}
        barrier = sd.Barrier(option, sd.grid(maturity, dates), knock=knock, **side)
        problems.append((model, barrier, np.array([2, number], np.uint32)))
        out = survivors_value(model, option, dates, level, kind)
        plain = black_scholes(50, strike, 0.03, vol, maturity, kind)
        truths.append(out if knock == "out" else plain - out)
    for estimate, truth in zip(sd.price_many(problems, tol=1e-4, rtol=1e-3), truths, strict=True):
        assert estimate.method == "Preintegrated(Sobol(PCA))"
        assert_matches(estimate, truth, within=max(1e-4, 1.01e-3 * truth), accuracy=1e-9)


def test_a_remote_knock_in_is_not_lost_in_rounding():
    model = sd.BlackScholes(100.0, 0.0, 0.1)
    remote = sd.Barrier(sd.European(100, 1), [0.5, 1], lower=60, knock="in")
    halfway = stats.lognorm(0.1 * 0.5**0.5, scale=100 * np.exp(-0.0025))
    spots = np.linspace(55, 60, 2001)
    exact = np.trapezoid(halfway.pdf(spots) * black_scholes(spots, 100, 0, 0.1, 0.5), spots)
    assert exact < 1e-20
    assert_matches(quote(model, remote, rtol=1e-3), exact, within=exact / 1e3, accuracy=exact / 1e4)


def test_term_structures_are_batched_too(key):
    model = sd.BlackScholes(50.0, 0.05, sd.Curve([0.5, 1.5], [0.4, 0.2]))
    exact = sd.price(model, QUICK["up and in"], key, method=sd.Sobol(), samples=2**18)
    estimate = quote(model, QUICK["up and in"], tol=1e-3)
    assert estimate.method == "Preintegrated(Sobol(PCA))"
    assert_matches(estimate, exact.value, within=1e-3, accuracy=4 * exact.stderr)


def test_a_varied_book_has_few_shapes():
    def shapes(products):
        claims = [Claim(MODEL, sd.padded(MODEL, each)) for each in products]
        return len({jax.tree.structure(claim) for claim in claims})

    terms = [(sd.grid(2, n), kind) for n in range(5, 65, 7) for kind in ("call", "put")]
    assert shapes(sd.Asian(50, times, kind) for times, kind in terms) == 2
    levels = [{"lower": 40}, {"upper": 70}]
    barriers = (sd.Barrier(sd.European(50, 2, k), t, **at) for t, k in terms for at in levels)
    assert shapes(barriers) == 2


def test_other_dates_and_kinds_compile_nothing(compiles, key):
    for product in ASIAN, PUT, QUICK["down and out"], QUICK["up and in"]:
        quote(MODEL, product, tol=1e-3)
    compiles.clear()
    products = [sd.European(50, 1), *(sd.Asian(45, sd.grid(2, n), "put") for n in range(2, 17))]
    products += [
        sd.Barrier(sd.European(50, 2, kind), sd.grid(2, 12), knock=knock, **level)
        for level in ({"lower": 40}, {"upper": 70})
        for kind in ("call", "put")
        for knock in ("in", "out")
    ]
    assert all(each.converged for each in sd.price_many((CARRY, p, key) for p in products))
    assert not compiles


def test_a_result_does_not_depend_on_its_neighbours(key):
    crowd = [(CARRY, QUICK["up and in"], key), (MODEL, ASIAN, key), (MODEL, PUT, key)] * 30
    values = [each.value for each in sd.price_many(crowd, rtol=1e-3)]
    assert set(values[1::3]) == {quote(MODEL, ASIAN, key, rtol=1e-3).value}


def test_what_a_short_run_cannot_settle_goes_to_the_general_method():
    never_pays = sd.Barrier(sd.European(60, 1), sd.grid(1, 4), upper=55)
    assert_matches(quote(MODEL, never_pays, tol=1e-3, max_samples=2**12), 0.0, within=0.0)


def test_given_steps_are_left_alone():
    assert sd.padded(sd.CIR(50, 0.05, 1, 50, 2, steps=24), ASIAN) is ASIAN


def test_a_bad_problem_raises_in_its_turn(key):
    estimates = sd.price_many([(MODEL, PUT, key), (MODEL, sd.BestOf(50, 1), key)], tol=1e-3)
    assert next(estimates).converged
    with pytest.raises(ValueError, match="several assets"):
        next(estimates)


def test_32_bits_reach_the_other_threads():
    exact = quote(CARRY, QUICK["down and out"], tol=1e-4)
    with jax.enable_x64(False):
        rough = quote(CARRY, QUICK["down and out"], tol=1e-3)
    assert_matches(rough, exact.value, within=1e-3, accuracy=4e-4)


def test_bermudans_on_any_few_dates_share_their_code_and_match_a_lattice(compiles, key):
    random, problems, truths = np.random.default_rng(0), [], []
    for count in (1, 2, 3, 5, 9, 16):
        times = np.sort(random.choice(np.arange(1, 40), count, replace=False)) / 20
        strike, rate, vol = random.uniform([45, 0.03, 0.15], [60, 0.1, 0.4])
        put = sd.Bermudan(sd.European(strike, times[-1], "put"), times)
        problems.append((sd.BlackScholes(50, rate, vol), put, key))
        truths.append(lattice.bermudan(50, strike, rate, vol, times))
    list(sd.price_many(problems[:2], tol=2e-4))
    compiles.clear()
    for estimate, truth in zip(sd.price_many(problems, tol=2e-4), truths, strict=True):
        assert_matches(estimate, truth, within=2e-4, accuracy=1e-5)
    assert not compiles


def test_continuous_barriers_share_their_code_between_kinds_and_knocks(compiles, key):
    products = [
        sd.Barrier(sd.European(50, 1, kind), "continuous", lower=42, knock=knock)
        for kind in ("call", "put")
        for knock in ("in", "out")
    ]
    quote(MODEL, products[0], tol=1e-3)
    compiles.clear()
    found = list(sd.price_many(((MODEL, each, key) for each in products), tol=1e-3))
    assert "jit(job)" not in compiles
    for kind, (knocked_in, knocked_out) in {"call": found[:2], "put": found[2:]}.items():
        gap = knocked_in.value + knocked_out.value - black_scholes(50, 50, 0.05, 0.3, 1, kind)
        assert min(knocked_in.value, knocked_out.value) > 0.1
        assert abs(gap) <= 4 * (knocked_in.stderr + knocked_out.stderr) <= 8e-3
