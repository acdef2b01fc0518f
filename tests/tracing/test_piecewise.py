"""Programs along a line, against the same programs at many points of it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

from jaxsdmc.tracing.piecewise import crossings
from jaxsdmc.tracing.piecewise.pieces import Piece
from jaxsdmc.tracing.piecewise.rules import along_line
from jaxsdmc.tracing.piecewise.values import NotPiecewiseError

RANDOM = np.random.default_rng(0)
SLOPES = RANDOM.uniform(0.05, 0.15, (4, 2)).cumsum(axis=0)
LEVELS = RANDOM.normal(0, 0.12, (6, 4, 2))  # a line each
CALLS = np.array([1.1, 1.0, 0.95, 0.9])
X = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)


def worst(s):
    return s.min(axis=1)


def gains(s):
    return jnp.maximum(s[:, 0] - 1, 0)


def memory_by_loop(s):
    paid, owed, alive = 0.0, 0.0, True
    for level, call in zip(worst(s), CALLS, strict=True):
        owed += 0.1
        paid += jnp.where(alive & (level >= 0.8), owed, 0.0)
        owed = jnp.where(level >= 0.8, 0.0, owed)
        alive &= ~(level > call)
    return paid


def first_call_by_scan(s):
    def step(state, row):
        (paid, done), (level, call) = state, row
        now = ~done & (level >= call)
        return (jnp.where(now, level, paid), done | now), None

    return lax.scan(step, (0.0, False), (s[:, 0], CALLS))[0][0]


PAYOFFS = {
    "a sum of digitals": lambda s: ((s > 0.9) & (s <= 1.2)).sum() * 1.0,
    "outside a range": lambda s: jnp.where((s < 0.9) | (s > 1.2), s, 0.5).sum(),
    "running survival": lambda s: jnp.cumprod(1.0 - (worst(s) >= CALLS)) @ CALLS,
    "a running maximum": lambda s: (lax.cummax(worst(s)) < 1.05).sum() * s[-1, 0],
    "a count that has left 0": lambda s: (jnp.cumsum(s[:, 1] > 1) == 0) @ s[:, 0],
    "levels for a slice": lambda s: (worst(s)[1:] >= CALLS[:-1]).sum() * 1.0,
    "a knocked-in put": lambda s: (s.min() < 0.8) * jnp.maximum(1 - worst(s)[-1], 0),
    "the best less the worst": lambda s: s[-1].max() - s[-1].min(),
    "an outperformance": lambda s: (s[:, 0] / s[:, 1] > 1).sum() + abs(s[0, 0] - s[0, 1]),
    "a target": lambda s: jnp.where(gains(s).cumsum() < 0.3, gains(s), 0).sum(),
    "a floored cliquet": lambda s: jnp.maximum(
        jnp.clip(s[:, 0] / jnp.append(1.0, s[:-1, 0]) - 1, -0.05, 0.08).sum(), 0.02
    ),
    "a log return": lambda s: (-2 * jnp.log(worst(s)) > 0.1).sum() * s[0, 0] ** 2,
    "a gain that is not 0": lambda s: (gains(s) > 0).sum() + 0.5 * (gains(s) >= 0).sum(),
    "no cap": lambda s: jnp.minimum(s, jnp.inf + CALLS[:, None]).sum(),
    "a branch": lambda s: lax.cond(s.mean() > 1, lambda: s[1, 1], lambda: 2.0),
    "a memory, in a loop": memory_by_loop,
    "a first call, in a scan": first_call_by_scan,
}


def pieces(payoff, levels, slopes=SLOPES):
    found, sets = along_line(jax.make_jaxpr(payoff)(levels), 1.0, levels, jnp.asarray(slopes))
    return found, jnp.stack([False, *sets.missed]).any()


@pytest.mark.parametrize("name", PAYOFFS)
def test_the_pieces_are_the_payoff_and_their_mean_is_its_mean(name):
    def both(levels):
        found, missed = pieces(PAYOFFS[name], levels)
        values = jax.vmap(lambda x: sum(each.at(x)[0].sum() for each in found))(X)
        wanted = jax.vmap(PAYOFFS[name])(jnp.exp(levels + SLOPES * X[:, None, None]))
        return values, wanted, sum(each.mean().sum() for each in found), missed

    values, wanted, means, missed = jax.jit(lambda: lax.map(both, LEVELS))()
    assert np.ptp(np.asarray(wanted)) > 0.1
    assert not missed.any()
    assert (abs(values - wanted) > 1e-6).mean() < 5e-4  # beside a root that was searched for
    np.testing.assert_allclose(means, wanted.mean(axis=1), atol=2e-3)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda s: s[(worst(s) > 1).argmax(), 0],
        lambda s: jnp.log(s).sum(),
        lambda s: jnp.sort(s[:, 0])[1],
        lambda s: 1.0 * ((s > 1).sum() >= 3),
    ],
)
def test_what_has_no_rule_is_refused(payoff):
    with pytest.raises(NotPiecewiseError):
        jax.eval_shape(lambda levels: pieces(payoff, levels), LEVELS[0])


def test_a_comparison_that_the_line_does_not_cross_is_reported():
    def missed(payoff):
        return jax.jit(lambda: pieces(payoff, LEVELS[0], SLOPES[:, [0, 0]])[1])()

    assert missed(lambda s: 1.0 * (s[-1, 0] > s[-1, 1]))
    assert not missed(lambda s: (jnp.append(1.0, s[:, 0]) > 0.9).sum() * 1.0)


def test_the_lowest_entry_need_not_tie_with_itself(monkeypatch):
    """A compiler may contract a product and a sum in one use of a value, and not in another."""
    exact = crossings.sum_positive

    def rounded(first, second, strict):
        return exact((first[0], first[1] - 1e-16, first[2]), second, strict)

    piece = Piece(weight=np.ones((1, 2)), level=np.array([[0.0, 0.1]]), slope=np.full((1, 2), 0.2))
    monkeypatch.setattr(crossings, "sum_positive", rounded)
    low, high = crossings.lowest(piece, (2,), 0).interval()
    assert low[0] < -8 < 8 < high[0]
    assert high[1] <= low[1]
