"""The autocallable note, on one asset or the worst of several."""

from typing import ClassVar, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsdmc.core.checks import NON_NEGATIVE, POSITIVE, Domain, Numbers, numbers, optional_numbers
from jaxsdmc.core.dates import Continuously, Dates
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.numerics.types import Array
from jaxsdmc.products.bridge import Bridge, monitored, require_variances
from jaxsdmc.products.option import monitoring_dates, observation_dates
from jaxsdmc.products.terms import count, flag, require_prices, shifted, strictly


class Autocallable(Product):
    """A note of notional 1 that pays conditional coupons, and repays early if its assets do well.

    Performance is the worst of the assets' prices over `initial`. Never called, the note repays 1
    at the last of `times`, or the final performance if that is below `protection`.

    Args:
        times: The observation dates to come.
        initial: The price at which each asset was struck.
        coupon: Paid on each date on which the note is alive and performance is at least
            `coupon_barrier`.
        autocall: The performance at or above which it repays 1 and ends: a number, or one a date.
        coupon_barrier: A number, or one a date. Left out, it is `autocall`.
        protection: The performance below which capital is lost.
        memory: Whether a coupon that is paid brings with it those missed before.
        knock_in: `"continuous"`, or the times at which `protection` is monitored. If it is touched
            then, the note repays the final performance, capped at 1. If not, it repays 1.
        missed_coupons: How many coupons a note with `memory` owes already.
        knocked_in: Whether `protection` has been touched already. `knock_in` is then dropped.
    """

    times: Dates
    initial: Float[Array, "*assets"]
    coupon: Float[Array, ""]
    autocall: Float[Array, "*dates"]
    coupon_barrier: Float[Array, "*#dates"] | None
    protection: Float[Array, ""]
    memory: bool = eqx.field(static=True)
    knock_in: Dates | Continuously | None
    missed_coupons: Int[Array, ""]
    knocked_in: bool = eqx.field(static=True)

    domains: ClassVar[dict[str, Domain]] = {
        "initial": POSITIVE,
        "autocall": NON_NEGATIVE,
        "coupon_barrier": NON_NEGATIVE,
        "protection": NON_NEGATIVE,
    }

    def __init__(
        self,
        times: Numbers,
        initial: Numbers,
        coupon: Numbers,
        autocall: Numbers = 1.0,
        coupon_barrier: Numbers | None = None,
        protection: Numbers = 0.6,
        memory: bool = False,
        knock_in: Numbers | Literal["continuous"] | None = None,
        *,
        missed_coupons: int = 0,
        knocked_in: bool = False,
    ) -> None:
        self.times = observation_dates("times", times)
        self.initial = numbers("initial", initial, (0, 1))
        self.coupon = numbers("coupon", coupon)
        self.autocall = numbers("autocall", autocall, (0, 1))
        self.coupon_barrier = optional_numbers("coupon_barrier", coupon_barrier, (0, 1))
        self.protection = numbers("protection", protection)
        self.memory = flag("memory", memory)
        self.missed_coupons = count("missed_coupons", missed_coupons)
        self.knocked_in = flag("knocked_in", knocked_in)
        if knock_in is not None:
            knock_in = monitoring_dates(knock_in, float(self.times[-1]), "knock_in")
        self.knock_in = None if self.knocked_in else knock_in
        for name, levels in (("autocall", self.autocall), ("coupon_barrier", self.coupon_barrier)):
            if levels is not None and levels.shape not in ((), (len(self.times),)):
                raise ValueError(
                    f"{name} must be one number, or one for each of the {len(self.times)} times, "
                    f"but has {len(levels)}"
                )
        if self.missed_coupons and not self.memory:
            raise ValueError(
                f"missed_coupons is {self.missed_coupons}, but a note without memory owes none: "
                "set memory, or leave missed_coupons out"
            )

    def prepare(self, assets: tuple[int, ...]) -> Self:
        if self.initial.size != (wanted := int(np.prod(assets))):
            raise ValueError(
                f"initial must have one price for each asset, but has {self.initial.size} where "
                f"the model has {wanted}"
            )
        return eqx.tree_at(lambda note: note.initial, self, self.initial.reshape(assets))

    def legs(self, path: Path) -> list[Leg]:
        require_prices(self, path)
        performance = self._performance(path, self.times)
        called = performance >= self.autocall
        not_called = strictly(self.autocall - performance)
        payments = self.coupon * self._coupons(performance) + called
        final = self._performance(path, self.times[-1])  # apart, so that no other date's is ranked
        return [
            Leg(payments, paid=self.times, survival=shifted(not_called, first=1.0)),
            Leg(self._redemption(path, final), not_called, paid=self.times[-1]),
        ]

    def _performance(self, path: Path, dates: Dates) -> Float[Array, "*dates"]:
        each = path.at(dates) / self.initial
        return each.min(axis=-1) if self.initial.ndim else each

    def _coupons(self, performance: Float[Array, " dates"]) -> Float[Array, " dates"]:
        """How many coupons each date pays, if the note is alive."""
        barrier = self.autocall if self.coupon_barrier is None else self.coupon_barrier
        if not self.memory:
            return jnp.where(performance >= barrier, 1.0, 0.0)
        due = self.missed_coupons + jnp.arange(1.0, len(performance) + 1)
        paid_so_far = lax.cummax(jnp.where(performance >= barrier, due, 0.0))
        return paid_so_far - shifted(paid_so_far, first=0.0)

    def _redemption(self, path: Path, final: Float[Array, ""]) -> Float[Array, ""]:
        """What a note that is never called repays."""
        capped = jnp.minimum(final, 1.0)
        if self.knocked_in:
            return capped
        if self.knock_in is None:
            return jnp.where(final < self.protection, final, 1.0)
        when = monitored(self.knock_in, path)
        if isinstance(when, Dates):
            return jnp.where(self._performance(path, when).min() <= self.protection, capped, 1.0)
        require_variances(path, "knock_in")
        levels = (self.protection * self.initial)[..., None]
        untouched = Bridge(path, when).survival(levels, None).prod()
        return capped + untouched * (1 - capped)
