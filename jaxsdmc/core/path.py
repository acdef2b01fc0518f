"""What a model hands to a product: one simulated path."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.dates import Dates, Slots
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array

Level = Float[Array, "..."] | None
"""A barrier, or the lack of one."""


class Path(Module):
    """One simulated path. A model fills it in; a product reads it through `at`.

    Attributes:
        times: The timeline: the distinct times after today.
        spot: Today's value.
        values: The value at each time.
        discounts: The discount factor from each time to today.
        log_growth: `log(values / spot)`, from a model that has `affine_normals`.
        weight: A factor on all that the path pays. A model with a discrete draw, such as a count of
            jumps, holds the draw fixed with `stop_gradient` and sets this to
            `exp(log_p - stop_gradient(log_p))`: it is 1, but carries the draw's derivative.
        variances: The variance of the log price's diffusion over each step, from a model whose
            log path is close to a Brownian bridge between its times.
        logarithmic: False where `variances` are those of the values, which may then be negative.
        correlation: With `variances` of several assets, their correlation, unless they have none:
            one matrix, or one for each step.
        bridge_order: From an exact model that is no Brownian bridge between its times, as one with
            jumps is not: the order at which what is missed there falls with the step's length.
            Continuous monitoring then takes time steps, and reports its bias.
        shocks: For each step, standard normals that are independent of all earlier steps: first
            the one that moves each asset, then any others. Early exercise is hedged with them.
        hidden: What else the future depends on, such as a stochastic variance. An exercise policy
            reads it.
        bond_price: From a model of the short rate: `bond_price(rate, start, end)` is the price at
            `start`, where the short rate is `rate`, of 1 paid at `end`.
        corridor: Not for a model to set: the levels between which a continuous barrier has confined
            the path, for the product inside it.
        carry: `log(forward / spot)`, from a model with known discounts in which each value over its
            forward is a martingale. An exercise policy bounds the European's value with it.
        exact_carry: Whether the simulated values are such a martingale too, on steps of any length.
        lognormal: Whether each step's log return is normal and independent of the past: its
            `shocks` times the root of its `variances`, about the mean that `carry` implies.
    """

    times: Float[Array, " steps"]
    spot: Float[Array, "*assets"]
    values: Float[Array, "steps *assets"]
    discounts: Float[Array, " steps"]
    log_growth: Float[Array, "steps *assets"] | None = None
    weight: Float[Array, ""] | float = 1.0
    variances: Float[Array, "steps *assets"] | None = None
    logarithmic: bool = eqx.field(static=True, default=True)
    correlation: Float[Array, "*steps assets assets"] | None = None
    bridge_order: int | None = eqx.field(static=True, default=None)
    shocks: Float[Array, "steps factors"] | None = None
    hidden: Float[Array, "steps states"] | None = None
    bond_price: Callable[[Array, Array, Array], Array] | None = None
    corridor: tuple[Level, Level] = (None, None)
    carry: Float[Array, "steps *#assets"] | None = None
    exact_carry: bool = eqx.field(static=True, default=False)
    lognormal: bool = eqx.field(static=True, default=False)

    def at(self, dates: Dates) -> Float[Array, "..."]:
        """The values on a product's dates. A time of 0 observes the spot."""
        return _pick(self.spot, self.values, dates)

    def discount(self, dates: Dates) -> Float[Array, "*dates"]:
        return _pick(1.0, self.discounts, dates)

    def time(self, dates: Dates) -> Float[Array, "*dates"]:
        """A product's dates, in years."""
        return _pick(0.0, self.times, dates)


def _pick(today: Array | float, later: Array, dates: Dates) -> Array:
    if not isinstance(dates, Slots):
        raise ValueError(
            f"a path is read at a field of the product that holds sd.Dates, not at {dates!r}"
        )
    slots = np.asarray(dates, int)
    if not slots.any():  # read apart from the rest, so that it is seen not to be random
        return jnp.broadcast_to(jnp.asarray(today, later.dtype), slots.shape + later.shape[1:])
    if 0 in slots:
        later = jnp.concatenate([jnp.asarray(today, later.dtype)[None], later])
    else:
        slots = slots - 1
    if dates.single:
        return later[int(slots)]
    in_a_row = len(slots) > 0 and (np.diff(slots) == 1).all()
    return later[slots[0] : slots[-1] + 1] if in_a_row else later[slots]
