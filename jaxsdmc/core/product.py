"""What a product is: legs, each an amount paid where its conditions hold."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float

from jaxsdmc.core.checks import Checked
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.trees import changed
from jaxsdmc.numerics.annotations import continuous
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array


class Leg(Module):
    """Pays `weight · amount` where every entry of every condition is at least 0.

    Keeping the conditions apart from the amount is what lets a method see the kinks and
    discontinuities of a payoff. Pass the very same array as amount and as a condition to pay its
    positive part.

    Attributes:
        amount: A number, or one for each of several payment dates.
        conditions: An array, or a list of arrays of any shapes.
        paid: The payment date or dates. Left out, it is the product's last date.
        survival: For several payments, arrays with a row for each: payment `k` needs all the rows
            up to and including `k` to be at least 0.
        weight: A factor, such as −1 for a leg that is owed.
        fading: Further conditions, at whose boundary the payment has already fallen to 0. They make
            a kink, and no discontinuity.
    """

    amount: Float[Array, "*payments"]
    conditions: tuple[Float[Array, "..."], ...]
    paid: Dates | None
    survival: tuple[Float[Array, "payments ..."], ...]
    weight: Float[Array, "*#payments"]
    floor: int | None = eqx.field(static=True)  # the condition that is the amount itself
    sharp: int = eqx.field(static=True)  # how many conditions come before the fading ones

    def __init__(
        self,
        amount: ArrayLike,
        conditions: ArrayLike | Sequence[ArrayLike] = (),
        paid: Dates | None = None,
        survival: ArrayLike | Sequence[ArrayLike] = (),
        weight: ArrayLike = 1.0,
        fading: ArrayLike | Sequence[ArrayLike] = (),
    ) -> None:
        given = _as_tuple(conditions) + _as_tuple(fading)
        self.sharp = len(_as_tuple(conditions))
        self.floor = next((i for i, each in enumerate(given) if each is amount), None)
        self.amount = jnp.asarray(amount, float)
        self.conditions = tuple(jnp.asarray(each, float) for each in given)
        self.paid = paid
        self.survival = tuple(jnp.asarray(each, float) for each in _as_tuple(survival))
        self.weight = jnp.asarray(weight, float)

    def only_if(
        self,
        conditions: Sequence[Float[Array, "..."]] = (),
        survival: Sequence[Float[Array, "payments ..."]] = (),
        fading: Sequence[Float[Array, "..."]] = (),
    ) -> "Leg":
        """This leg with further conditions."""
        own = [self.amount if i == self.floor else c for i, c in enumerate(self.conditions)]
        return Leg(
            self.amount,
            [*own[: self.sharp], *conditions],
            self.paid,
            [*self.survival, *survival],
            self.weight,
            [*own[self.sharp :], *fading],
        )

    def scaled(self, factor: ArrayLike) -> Self:
        return changed(self, weight=self.weight * factor)

    def value(self) -> Float[Array, "*payments"]:
        """What the leg pays on this path."""
        paid = self.amount if self.floor is None else jnp.maximum(self.amount, 0.0)
        for i, condition in enumerate(self.conditions):
            if i != self.floor:
                with nullcontext() if i < self.sharp else continuous():
                    paid = _where_met(condition.min(initial=jnp.inf), paid)
        for rows in self.survival:
            paid = _where_met(lax.cummin(rows.reshape(len(rows), -1).min(axis=1)), paid)
        return self.weight * paid


def _where_met(margin: Float[Array, "*#payments"], paid: Float[Array, "*payments"]) -> Array:
    # A NaN in a condition must show in the price, and not pass for a path that pays nothing.
    return jnp.where(margin >= 0, paid, jnp.where(jnp.isnan(margin), jnp.nan, 0.0))


def _as_tuple(arrays: Any) -> tuple[ArrayLike, ...]:
    return tuple(arrays) if isinstance(arrays, list | tuple) else (arrays,)


class Product(Checked):
    """Dates and legs.

    A subclass holds its dates in fields of type `Dates` and writes `legs`. It then works with
    every model and method.
    """

    @abstractmethod
    def legs(self, path: Path) -> list[Leg]:
        """What is paid on this path, undiscounted."""

    def prepare(self, assets: tuple[int, ...]) -> "Product":
        """This product as it is simulated, where a value on the path has the shape `assets`.

        It runs once, on the host, with the real dates: the place to refuse a wrong number of
        assets, or to drop a part that is known to pay nothing.
        """
        return self

    def brought_forward(self, years: Float[Array, ""]) -> Self:
        """Its terms when it is exercised so long before its maturity. Most do not change."""
        return self

    def underlying(self, values: Float[Array, "dates *assets"]) -> Float[Array, "dates ..."]:
        """What a barrier on this product monitors: each asset, unless a subclass says otherwise."""
        return values
