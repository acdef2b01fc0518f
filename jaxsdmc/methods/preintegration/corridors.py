"""A leg's conditions on single dates, as the levels between which each step must end."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsdmc.core.claim import Claim, path_forms
from jaxsdmc.core.product import Leg
from jaxsdmc.methods.preintegration.terms import HUGE
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.smoothness import Form


class Corridor(NamedTuple):
    """Where a leg is paid.

    Attributes:
        low: The least value at the end of each step, or `-HUGE`.
        high: The most, or `HUGE`.
        last: For each payment, the last step that it must survive, or −1.
        factor: For each payment: 0 if a condition on no random value fails, NaN if the steps up to
            `last` have levels that are not its own, and otherwise 1.
    """

    low: Float[Array, " steps"]
    high: Float[Array, " steps"]
    last: Int[Array, "*#payments"]
    factor: Float[Array, "*#payments"]


class _Levels(NamedTuple):
    """An entry for each condition: the step that it reads or −1, and the first payment it binds."""

    step: Int[Array, " conditions"]
    payment: Int[np.ndarray, " conditions"]
    low: Float[Array, " conditions"]
    high: Float[Array, " conditions"]
    fails: Bool[Array, " conditions"]


def in_corridor(leg: Leg, form: Leg) -> list[bool]:
    """Which of a leg's conditions the corridor holds: those whose entries each read one date.

    The positive part of several amounts is taken payment by payment, so it is not among them.
    """
    floor = leg.floor if leg.amount.ndim else None
    return [kind == Form.POINTWISE and i != floor for i, kind in enumerate(form.conditions)]


def legs_at(claim: Claim, values: Float[Array, " steps"]) -> list[Leg]:
    """The discounted legs on a path with these values, if they read nothing else that is random."""
    return claim.discounted_legs(replace(claim.simulate(jnp.zeros(claim.dim)), values=values))


def corridors(claim: Claim, empty: Bool[Array, " steps"]) -> list[Corridor]:
    """One for each leg. A condition on an `empty` step bounds the last step that has a length."""
    steps = np.arange(len(empty))
    zero, moved = jnp.zeros(len(steps)), lax.cummax(jnp.where(empty, -1, steps))
    spot = claim.simulate(jnp.zeros(claim.dim)).spot

    def margins(values: Float[Array, " steps"]) -> list[Float[Array, " conditions"]]:
        legs = legs_at(claim, jnp.where(moved < 0, spot, values))
        return [_margins(*each)[0] for each in zip(legs, path_forms(claim), strict=True)]

    constants, linear = jax.linearize(margins, zero)
    # Probing with each step's own number shows which one a condition reads.
    rows = zip(constants, linear(zero + 1), linear(zero + moved), strict=True)
    found = []
    for (constant, weight, numbered), leg, form in zip(
        rows, legs_at(claim, zero), path_forms(claim), strict=True
    ):
        divisor = jnp.where(weight == 0, 1.0, weight)
        level = jnp.clip(-constant / divisor, -HUGE, HUGE)
        levels = _Levels(
            jnp.where(weight == 0, -1, jnp.round(numbered / divisor)).astype(np.int32),
            _margins(leg, form)[1],
            jnp.where(weight > 0, level, -HUGE),
            jnp.where(weight < 0, level, HUGE),
            (weight == 0) & (constant < 0),
        )
        corridor = _corridor(levels, len(steps), len(leg.amount) if leg.survival else 0)
        known = jnp.where(jnp.isnan(level).any(), jnp.nan, 1.0)
        found.append(corridor._replace(factor=known * corridor.factor))
    return found


def _margins(leg: Leg, form: Leg) -> tuple[Float[Array, " n"], Int[np.ndarray, " n"]]:
    """The corridor's conditions, and the first payment that each binds."""
    held = [c for c, is_held in zip(leg.conditions, in_corridor(leg, form), strict=True) if is_held]
    payments = [np.zeros(each.size, int) for each in held]
    payments += [np.arange(len(each)).repeat(each[0].size) for each in leg.survival]
    flat = [each.reshape(-1) for each in (*held, *leg.survival)]
    return jnp.concatenate([jnp.ones(1), *flat]), np.concatenate([np.zeros(1, int), *payments])


def _corridor(levels: _Levels, steps: int, payments: int) -> Corridor:
    """`payments` counts the rows of the leg's survival, if it has any."""
    low, high = _tightest(levels, levels.step >= 0, steps)
    if not payments:
        return Corridor(low, high, jnp.asarray(steps - 1), jnp.where(levels.fails.any(), 0.0, 1.0))

    def so_far(each: Int[Array, " conditions"]) -> Int[Array, " payments"]:
        return lax.cummax(jnp.full(payments, -1, each.dtype).at[levels.payment].max(each))

    last, failed = so_far(levels.step), so_far(levels.fails.astype(np.int32)) > 0
    # A step serves every payment that must survive it only if later rows leave its levels alone.
    is_new = levels.step > jnp.append(-1, last)[levels.payment]
    own_low, own_high = _tightest(levels, is_new, steps)
    in_order = (own_low == low).all() & (own_high == high).all()
    return Corridor(low, high, last, jnp.where(in_order, jnp.where(failed, 0.0, 1.0), jnp.nan))


def _tightest(
    levels: _Levels, counted: Bool[Array, " conditions"], steps: int
) -> tuple[Float[Array, " steps"], Float[Array, " steps"]]:
    step = jnp.where(counted, levels.step, steps)
    low = jnp.full(steps, -HUGE).at[step].max(levels.low, mode="drop")
    return low, jnp.full(steps, HUGE).at[step].min(levels.high, mode="drop")
