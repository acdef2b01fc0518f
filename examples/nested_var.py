"""Ten-day value-at-risk of an option book, by simulation within simulation.

Each scenario moves the spot and the volatility, and the book is priced again in it. One plan for
each trade serves all the scenarios: it holds tuning only, so it is unbiased in every one.
"""

import jax
import jax.numpy as jnp

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)

SPOT, RATE, VOL = 100.0, 0.03, 0.25
HORIZON, SCENARIOS, LEVEL = 10 / 252, 2000, 0.99
QUANTITIES = jnp.array([-400.0, 250.0])


def book(elapsed):
    months = sd.grid(1.0, 12) - elapsed
    knock_out = sd.Barrier(sd.European(95.0, months[-1], "put"), months, lower=60.0)
    return [sd.Asian(100.0, months), knock_out]


outer, inner = jax.random.split(jax.random.key(0))
market = sd.BlackScholes(SPOT, RATE, VOL)
today = sd.price(market, book(0.0), inner, samples=2**14)

later = book(HORIZON)
plans = sd.plan(market, later, inner)


def revalue(shocks):
    """The book's value in one scenario, and its error. The volatility rises as the spot falls."""
    spot = SPOT * jnp.exp(VOL * HORIZON**0.5 * shocks[0])
    vol = VOL * jnp.exp(0.8 * HORIZON**0.5 * (0.8 * shocks[1] - 0.6 * shocks[0]))
    prices = sd.price(sd.BlackScholes(spot, RATE, vol), later, inner, method=plans, samples=2**8)
    replicates = QUANTITIES @ prices.replicates
    return QUANTITIES @ prices.value, replicates.std(ddof=1) / len(replicates) ** 0.5


values, errors = jax.jit(jax.vmap(revalue))(jax.random.normal(outer, (SCENARIOS, 2)))
losses = QUANTITIES @ today.value - values

# The number of scenarios beyond the true quantile is binomial, which gives it an interval.
margin = 2 * (LEVEL * (1 - LEVEL) / SCENARIOS) ** 0.5
low, at_risk, high = jnp.quantile(losses, jnp.array([LEVEL - margin, LEVEL, LEVEL + margin]))
print(f"value today         {QUANTITIES @ today.value:9,.0f}")
print(f"{LEVEL:.0%} value-at-risk   {at_risk:9,.0f}   between {low:,.0f} and {high:,.0f}")
print(f"expected shortfall  {losses[losses >= at_risk].mean():9,.0f}")
print(f"inner error         {errors.mean():9,.0f}   in a typical scenario")
