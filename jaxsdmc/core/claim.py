"""A model and a product bound together, as an integrand."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsdmc.core.checks import as_arrays, instance
from jaxsdmc.core.dates import Slots
from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms, normal_like
from jaxsdmc.core.jumps import Jumps
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.pilot import pilot_points
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.core.timeline import laid_out, outline, resolved
from jaxsdmc.core.trees import changed
from jaxsdmc.numerics.arrays import certainly, float_dtype
from jaxsdmc.numerics.feasibility import is_infeasible
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure, traced_once
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.ranges import ABOVE_ZERO, Range
from jaxsdmc.tracing.smoothness import Form, forms

_MOST_ENTRIES = 2048  # in a path whose conditions are tested for feasibility, by a dense matrix


class Claim(AbstractIntegrand):
    """The discounted payoff of a product under a model, as a function of the model's normals."""

    model: Model
    product: Product  # with slots in place of its dates
    times: Float[Array, " steps"]

    def __init__(self, model: Model, product: Product) -> None:
        instance("model", model, Model, "sd.BlackScholes(50, 0.05, 0.3)")
        instance("product", product, Product, "sd.European(50, 1)")
        self.model = resolved(as_arrays(model), product)
        product = as_arrays(product).prepare(asset_shape(self.model))
        self.product, self.times = laid_out(self.model, product)
        self.dim = model.dim(len(self.times))

    def replaced(self, **fields: Any) -> Self:
        """A copy with other values in these fields. Nothing is bound or checked again."""
        return changed(self, **fields)

    def check(self) -> Bool[Array, ""]:
        return self.model.check() & self.product.check()

    def simulate(self, z: Float[Array, " dim"]) -> Path:
        return self.model.path(z, self.times)

    def discounted_legs(self, path: Path) -> list[Leg]:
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
        return [leg.scaled(path.weight) for leg in self.discounted_legs(path)]

    def path(self, z: Float[Array, " dim"]) -> Float[Array, "steps *assets"]:
        return self.simulate(z).values

    @traced_once
    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return total(self.legs(z))

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        """True if the payoff is smooth or deterministic: the path has no variance, or every leg is
        constant, has a constant condition that fails, or has contradictory conditions."""
        path_is_constant, constant_legs = _constant_parts(self)
        if certainly(~(path_is_constant | constant_legs.all())):
            constant_legs = constant_legs | _contradictory(self)
        return path_is_constant | constant_legs.all() | super().zero_variance_is_exact()

    def jumps(self) -> Jumps | None:
        return Jumps.of(self, self.model, self.times)


def claims_of(model: Model, products: Sequence[Product]) -> list[Claim]:
    """`Claim(model, product)` for each. Those that differ in numbers alone are laid out once."""
    claims = [Claim(model, products[0])]
    assets, like = asset_shape(claims[0].model), {}
    for product in products[1:]:
        instance("product", product, Product, "sd.European(50, 1)")
        leaves, prepared = jax.tree.flatten(as_arrays(product).prepare(assets))
        if (terms := (jax.tree.structure(product), prepared)) not in like:
            like[terms] = Claim(model, product)
        placed = jax.tree.unflatten(jax.tree.structure(like[terms].product), leaves)
        claims.append(like[terms].replaced(product=placed))
    return claims


@compiled
def _constant_parts(claim: Claim) -> tuple[Bool[Array, ""], Bool[Array, " legs"]]:
    """Whether the path is deterministic, and whether each leg is."""
    paths = jax.vmap(claim.simulate)(jnp.asarray(pilot_points(claim.dim)[:64]))
    path_is_constant = _agree(paths.values).all() & _agree(paths.discounts).all()
    if (jumps := claim.jumps()) is not None:  # the pilot may have missed them all
        path_is_constant &= ~jumps.chances.any()
    never_paid = map(_always_fails, jax.vmap(claim.discounted_legs)(paths), path_forms(claim))
    constant = [not any(jax.tree.leaves(form)) for form in leg_forms(claim)]
    return path_is_constant, jnp.stack(list(never_paid)) | np.array(constant)


def _contradictory(claim: Claim) -> Bool[np.ndarray, " legs"]:
    """The legs whose affine conditions are infeasible, as for a call struck above its knock-out."""
    has_any = any(form <= Form.AFFINE for leg in path_forms(claim) for form in leg.conditions)
    if not has_any or len(claim.times) * np.prod(asset_shape(claim.model)) > _MOST_ENTRIES:
        return np.zeros(len(path_forms(claim)), bool)
    return np.array([is_infeasible(*rows) for rows in _affine_conditions(claim)])


@compiled
def _affine_conditions(claim: Claim) -> list[tuple[Float[Array, " rows"], Float[Array, "rows n"]]]:
    """For each leg, the constants and slopes of its conditions that are affine in the path."""
    path = claim.simulate(jnp.zeros(claim.dim))

    def margins(values: Float[Array, " n"]) -> list[Float[Array, " rows"]]:
        legs = claim.discounted_legs(replace(path, values=values.reshape(path.values.shape)))
        return list(map(affine, legs, path_forms(claim), forms_beside_path(claim)))

    def affine(*legs: Leg) -> Float[Array, " rows"]:
        rows = zip(*(leg.conditions for leg in legs), strict=True)
        kept = [c.reshape(-1) for c, form, beside in rows if form <= Form.AFFINE and not beside]
        return jnp.concatenate([jnp.zeros(0), *kept])

    zero = jnp.zeros(path.values.size)
    return list(zip(margins(zero), jax.jacfwd(margins)(zero), strict=True))


def total(legs: list[Leg]) -> Float[Array, ""]:
    return sum((leg.value().sum() for leg in legs), jnp.zeros((), float_dtype()))


def _agree(samples: Float[Array, "n ..."]) -> Bool[Array, "..."]:
    return (samples == samples[0]).all(axis=0)


def _always_fails(samples: Leg, form: Leg) -> Bool[Array, ""]:
    # Equal samples show that a condition is constant only if it is smooth.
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
        return claim.discounted_legs(replace(path, values=values))

    path = eqx.filter_eval_shape(Claim.simulate, claim, normal_like(claim))
    return forms(legs, claim, path.values, ABOVE_ZERO if path.logarithmic else Range())


@by_structure
def forms_beside_path(claim: Claim) -> list[Leg]:
    """The legs' `Form` in `z` at fixed path values: through the discount factors, for example."""

    def legs(claim: Claim, z: Float[Array, " dim"]) -> list[Leg]:
        path = claim.simulate(z)
        return claim.discounted_legs(replace(path, values=jnp.ones_like(path.values)))

    return forms(legs, claim, normal_like(claim))


def integrand_and_rest(first: Any, second: Any, *rest: Any) -> tuple[AbstractIntegrand, list[Any]]:
    """Read arguments that begin either `model, product` or with one integrand in their place.

    In the second case the other positional arguments come one place early, and are shifted back.
    """
    if not isinstance(first, AbstractIntegrand):
        return Claim(first, second), list(rest)
    given = [second, *rest]
    given.pop(next((i for i, each in enumerate(given) if each is None), -1))
    return first, given


def is_stepped(integrand: AbstractIntegrand) -> TypeGuard[Claim]:
    """Whether it is a claim that depends on the length of its steps."""
    return isinstance(integrand, Claim) and bool(integrand.dim and integrand.model.stepping)


def has_open_steps(integrand: AbstractIntegrand) -> TypeGuard[Claim]:
    """Whether the model leaves `steps` out, so the library chooses them and reports the bias."""
    stepping = integrand.model.stepping if is_stepped(integrand) else None
    return stepping is not None and not stepping.fixed
