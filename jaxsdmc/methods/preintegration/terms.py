"""Legs that are affine in the path, as plain arrays of coefficients.

The coefficients come from differentiating the product's own `legs`. From then on the product is
not needed, so all products of one shape share their compiled code.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsdmc.core.claim import Claim, path_forms
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.methods.preintegration.entries import entries_of, path_of, steps_read
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.arrays import certainly, matmul
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.smoothness import Form

HUGE = 1e25
"""Stands for no cap on the growth."""


class Terms(Module):
    """`constant + Σ weights · growth[entries]`, where `growth` is the path over the spot.

    A sum reads every entry, and has no `entries`. Otherwise each element reads one entry, or none.
    """

    constant: Float[Array, "*shape"]
    weights: Float[Array, "*shape read"]
    entries: Int[Array, "*shape read"] | None
    in_order: bool = eqx.field(static=True, default=False)

    @property
    def is_sum(self) -> bool:
        return self.entries is None

    def aligned(self, size: int) -> "Terms":
        """Itself, marked if element `k` is known to read entry `k`, which spares a slow gather."""
        if self.entries is None or self.entries.shape != (size, 1):
            return self
        in_order = (self.entries[:, 0] == np.arange(size)) | (self.weights[:, 0] == 0)
        return Terms(self.constant, self.weights, self.entries, certainly(in_order.all()))

    def dense(self, size: int) -> Float[Array, "elements size"]:
        """Each element's weights on the whole path."""
        if self.entries is None:
            return self.weights.reshape(-1, size)
        chosen = self.entries[..., None] == np.arange(size)
        return (self.weights[..., None] * chosen).sum(axis=-2).reshape(-1, size)

    def read(self, path: Float[Array, " entries"]) -> Float[Array, "*#shape read"]:
        """The entries that each element reads, of anything laid out like the path."""
        if self.in_order:
            return path[:, None]
        return path if self.entries is None else xp.take(path, self.entries, axis=0, mode="clip")

    def weigh(self, read: Float[Array, "*#shape read"]) -> Float[Array, "*shape"]:
        """The random part, given what `read` returned."""
        if self.is_sum and read.ndim == 1:
            return matmul(self.weights, read)
        return (self.weights * read).sum(axis=-1)

    def at(self, growth: Float[Array, " entries"]) -> Float[Array, "*shape"]:
        return self.constant + self.weigh(self.read(growth))


class AffineLeg(Module):
    """A discounted `Leg`, with `Terms` in place of its arrays."""

    amount: Terms
    conditions: tuple[Terms, ...]
    survival: tuple[Terms, ...]
    weight: Float[Array, "*payments"]
    floor: int | None = eqx.field(static=True)

    @property
    def boundaries(self) -> int:
        return sum(each.constant.size for each in self.conditions + self.survival)

    @property
    def is_monitored(self) -> bool:
        """Whether it has an array of conditions, as a barrier does."""
        return any(each.constant.ndim for each in self.conditions)

    def at(self, growth: Float[Array, " entries"]) -> Leg:
        amount = self.amount.at(growth)
        conditions = [
            amount if i == self.floor else c.at(growth) for i, c in enumerate(self.conditions)
        ]
        return Leg(
            amount, conditions, None, [each.at(growth) for each in self.survival], self.weight
        )

    def bounds(self, size: int) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """The least and the most growth of each entry that conditions on single entries allow."""
        single = [c for c in self.conditions if not c.is_sum]
        weights = xp.concatenate([np.zeros((1, size)), *(c.dense(size) for c in single)])
        constants = xp.concatenate([np.zeros(1), *(c.constant.reshape(-1) for c in single)])
        levels = -constants[:, None] / xp.where(weights == 0, 1.0, weights)
        floors, caps = xp.where(weights > 0, levels, 0.0), xp.where(weights < 0, levels, HUGE)
        return floors.max(axis=0), caps.min(axis=0)


def sums_in(legs: list[AffineLeg]) -> list[Terms]:
    """The conditions that read the whole path, and so need a search for their root."""
    return [each for leg in legs for each in leg.conditions + leg.survival if each.is_sum]


def affine_legs(claim: Claim, path: Path) -> list[AffineLeg]:
    """`path` is any of the claim's, and supplies all but the values, such as the discounts."""
    steps = steps_read(claim)
    ones = jnp.ones_like(entries_of(path.values, steps))

    def legs(growth: Float[Array, " entries"]) -> list[Leg]:
        values = path.spot * path_of(growth, steps, path.values.shape)
        return claim.discounted_legs(eqx.tree_at(lambda path: path.values, path, values))

    constants, linear = jax.linearize(legs, 0 * ones)
    forms, probes = (
        path_forms(claim),
        [linear(ones), linear(jnp.arange(ones.size, dtype=ones.dtype))],
    )

    def terms(part: Callable[[list[Leg]], Array]) -> Terms:
        constant = part(constants)
        if part(forms) == Form.AFFINE:
            return Terms(constant, jax.jacrev(lambda growth: part(linear(growth)))(ones), None)
        # Probing with each entry's own number shows which one is read.
        weights, numbered = map(part, probes)
        entries = jnp.round(numbered / jnp.where(weights == 0, 1.0, weights)).astype(np.int32)
        read = slice(0 if part(forms) == Form.CONSTANT else 1)
        entries = jnp.clip(entries, 0, ones.size - 1)
        return Terms(constant, weights[..., None][..., read], entries[..., None][..., read])

    def convert(i: int, leg: Leg) -> AffineLeg:
        amount = terms(lambda legs: legs[i].amount)

        def condition(j: int) -> Terms:
            return amount if j == leg.floor else terms(lambda legs: legs[i].conditions[j])

        def rows(j: int) -> Terms:
            return terms(lambda legs: legs[i].survival[j])

        conditions = tuple(map(condition, range(len(leg.conditions))))
        survival = tuple(map(rows, range(len(leg.survival))))
        return AffineLeg(amount, conditions, survival, leg.weight, leg.floor)

    return [convert(i, leg) for i, leg in enumerate(constants)]
