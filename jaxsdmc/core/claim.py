"""A model and a product bound together, as an integrand."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import instance
from jaxsdmc.core.dates import Slots
from jaxsdmc.core.integrand import AbstractIntegrand, normal_like
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.pilot import pilot_points
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.core.timeline import laid_out, outline, resolved
from jaxsdmc.numerics.arrays import float_dtype, on_host
from jaxsdmc.numerics.compiling import briefly_compiled
from jaxsdmc.numerics.programs import by_structure
from jaxsdmc.numerics.ranges import ABOVE_ZERO, Range
from jaxsdmc.numerics.structure import Form, forms
from jaxsdmc.numerics.types import Array


class Claim(AbstractIntegrand):
    """The discounted payoff of a product under a model, as a function of the model's normals."""

    model: Model
    product: Product  # with slots in place of its dates
    times: Float[Array, " steps"]

    def __init__(self, model: Model, product: Product) -> None:
        instance("model", model, Model, "sd.BlackScholes(50, 0.05, 0.3)")
        instance("product", product, Product, "sd.European(50, 1)")
        self.model = resolved(on_host(model), product)
        product = on_host(product).prepare(asset_shape(self.model))
        self.product, self.times = laid_out(self.model, product)
        self.dim = model.dim(len(self.times))

    def check(self) -> Bool[Array, ""]:
        return self.model.check() & self.product.check()

    def simulate(self, z: Float[Array, " dim"]) -> Path:
        return self.model.path(z, self.times)

    def settle(self, path: Path) -> list[Leg]:
        """The product's legs on a path, discounted."""
        legs = self.product.legs(path)
        for leg in legs:
            payments = () if leg.paid is None else np.shape(leg.paid)
            if leg.amount.shape != payments:
                raise ValueError(
                    f"{type(self.product).__name__} pays an amount of shape {leg.amount.shape}, "
                    f"not {payments}: a leg pays one number on each of its dates"
                )
        last = Slots(np.asarray(len(self.times)))
        return [leg.scaled(path.discount(last if leg.paid is None else leg.paid)) for leg in legs]

    def legs(self, z: Float[Array, " dim"]) -> list[Leg]:
        path = self.simulate(z)
        return [leg.scaled(path.weight) for leg in self.settle(path)]

    def path(self, z: Float[Array, " dim"]) -> Float[Array, "steps *assets"]:
        return self.simulate(z).values

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return total(self.legs(z))

    def is_settled(self) -> Bool[Array, ""]:
        """It is where the path stands still, or every leg fails a condition that does not move."""
        return on_host(_is_still_or_dead(self)) | super().is_settled()


@briefly_compiled
def _is_still_or_dead(claim: Claim) -> Bool[Array, ""]:
    paths = jax.vmap(claim.simulate)(jnp.asarray(pilot_points(claim.dim)[:64]))
    still = _agree(paths.values).all() & _agree(paths.discounts).all()
    dead = list(map(_fails_for_good, jax.vmap(claim.settle)(paths), path_forms(claim)))
    return still | jnp.stack(dead).all()


def total(legs: list[Leg]) -> Float[Array, ""]:
    return sum((leg.value().sum() for leg in legs), jnp.zeros((), float_dtype()))


def _agree(samples: Float[Array, "n ..."]) -> Bool[Array, "..."]:
    return (samples == samples[0]).all(axis=0)


def _fails_for_good(samples: Leg, form: Leg) -> Bool[Array, ""]:
    # Only of a smooth condition do a few samples that agree show that it never moves.
    pairs = zip(samples.conditions, form.conditions, strict=True)
    failures = [(_agree(c) & (c[0] < 0)).any() for c, kind in pairs if kind <= Form.SMOOTH]
    return jnp.stack([jnp.asarray(False), *failures]).any()


def asset_shape(model: Model) -> tuple[int, ...]:
    """The shape of one value on the model's path: `()` for one asset."""
    return outline(model).values.shape[1:]


@by_structure
def path_forms(claim: Claim) -> list[Leg]:
    """The claim's legs, with the `Form` of each array in the path's values in its place."""

    def legs(claim: Claim, values: Float[Array, "steps *assets"]) -> list[Leg]:
        path = claim.simulate(jnp.zeros(claim.dim))
        return claim.settle(eqx.tree_at(lambda path: path.values, path, values))

    path = eqx.filter_eval_shape(Claim.simulate, claim, normal_like(claim))
    return forms(legs, claim, path.values, ABOVE_ZERO if path.logarithmic else Range())


def integrand_and_rest(first: Any, second: Any, *rest: Any) -> tuple[AbstractIntegrand, list[Any]]:
    """Read arguments that begin either `model, product` or with one integrand in their place.

    In the second case those given by position sit one place early, and are moved up.
    """
    if not isinstance(first, AbstractIntegrand):
        return Claim(first, second), list(rest)
    given = [second, *rest]
    given.pop(next((i for i, each in enumerate(given) if each is None), -1))
    return first, given
