"""The user's own controls."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import finite_numbers
from jaxsdmc.core.claim import Claim, asset_shape
from jaxsdmc.core.dates import is_after, placed, timeline
from jaxsdmc.core.integrand import AbstractIntegrand, Integrand, normal_like
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.methods.controls.control import Control
from jaxsdmc.methods.importance.mixture import Shifted
from jaxsdmc.numerics.arrays import stop_gradient
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.smoothness import Form

ControlsLike = Sequence[Any] | None
"""A list of pairs `(control, mean)`, in which `"auto"` stands for the automatic controls."""


class StatedControl(eqx.Module):
    """A control and its mean, as the user gave them."""

    control: Product | AbstractIntegrand | Callable[[Array], Array]
    mean: Float[Array, "..."] | Callable[[Model], Array]

    def __init__(self, pair: Any) -> None:
        if not (_is_pair(pair) and len(pair) == 2):
            raise ValueError(
                "controls must be a list of pairs (product or function of z, its mean), but holds "
                f"{pair!r}"
            )
        self.control, mean = pair
        if callable(mean) and not isinstance(self.control, Product):
            raise ValueError("the mean of a control that is a function of z must be numbers")
        self.mean = mean if callable(mean) else _checked_mean(mean)

    def bound(self, integrand: AbstractIntegrand) -> Control:
        """The control on the integrand's own normals."""
        control: AbstractIntegrand
        if isinstance(self.control, Product):
            control = _on_the_path_of(_unshifted(integrand), self.control)
        elif isinstance(self.control, AbstractIntegrand):
            control = self.control
        else:
            control = Integrand(self.control, integrand.dim)
        if isinstance(control, Claim) and callable(self.mean):
            return ModelControl(control, self.mean)
        return FixedControl(control, self.mean)


class Requested(eqx.Module):
    """The user's controls, and whether the automatic ones are wanted."""

    stated: tuple[StatedControl, ...]
    automatic: bool = eqx.field(static=True)

    def __init__(self, controls: ControlsLike) -> None:
        controls = "auto" if controls is None else controls
        is_list = isinstance(controls, list | tuple) and not _is_pair(controls)
        entries = controls if is_list else [controls]
        if not entries:
            raise ValueError("controls is empty: leave it out to have them found automatically")
        own = [each for each in entries if not (isinstance(each, str) and each == "auto")]
        self.stated, self.automatic = tuple(map(StatedControl, own)), len(own) < len(entries)


def _is_pair(entry: Any) -> bool:
    first = entry[0] if isinstance(entry, list | tuple) and entry else None
    return isinstance(first, Product) or callable(first)


def _checked_mean(mean: Any) -> Float[Array, "..."]:
    return finite_numbers("a control's mean", mean, (0, 1, 2))


def _unshifted(integrand: AbstractIntegrand) -> AbstractIntegrand:
    return integrand.base if isinstance(integrand, Shifted) else integrand


def _on_the_path_of(claim: AbstractIntegrand, product: Product) -> Claim:
    if not isinstance(claim, Claim):
        raise ValueError(
            "a control that is a product needs the model's path, which a bare function or a "
            "preintegrated payoff does not have: give a function of z, or leave controls out"
        )
    product = product.prepare(asset_shape(claim.model))
    for date in timeline(product):
        if (is_after(date, claim.times) | is_after(claim.times, date)).all():
            raise ValueError(
                f"a control must use only the dates of the product priced, but its "
                f"{type(product).__name__} needs {date:g}"
            )
    return claim.replaced(product=placed(product, claim.times))


class FixedControl(Control):
    """A function of `z` alone. A product stays bound to the model at which its mean was stated."""

    control: AbstractIntegrand
    mean: Float[Array, "..."]

    def __init__(self, control: AbstractIntegrand, mean: Float[Array, "..."]) -> None:
        shape = eqx.filter_eval_shape(type(control).__call__, control, normal_like(control)).shape
        if mean.shape not in ((), shape):
            raise ValueError(f"a control has shape {shape}, but its mean has shape {mean.shape}")
        self.control, self.mean = control, mean + np.zeros(shape)

    def values(self, integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        if isinstance(integrand, Shifted):
            return Shifted(self.control, integrand.proposal)(z).reshape(-1)
        return self.control(z).reshape(-1)

    def means(self, integrand: AbstractIntegrand) -> Float[Array, " n"]:
        return jnp.reshape(self.mean, -1)

    def prepare(self, integrand: AbstractIntegrand) -> Control:
        if self.control.dim != integrand.dim:
            raise ValueError(
                f"a control takes {self.control.dim} normals, but this problem has {integrand.dim}"
            )
        return self


class ModelControl(Control):
    """A product whose mean is a function of the model, so it is rebound to the model priced."""

    claim: Claim
    mean: Callable[[Model], Array] = eqx.field(static=True)

    def values(self, integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        return self.prepare(integrand).values(integrand, z)

    def means(self, integrand: AbstractIntegrand) -> Float[Array, " n"]:
        return self.prepare(integrand).means(integrand)

    def prepare(self, integrand: AbstractIntegrand) -> Control:
        priced, model = _unshifted(integrand), self.claim.model
        if isinstance(priced, Claim) and type(priced.model) is type(model):
            model = priced.model
        # Differentiate the control only if it is continuous, and no rougher than the payoff.
        if self.claim.form > min(max(priced.form, Form.SMOOTH), Form.KINKED):
            model = stop_gradient(model)
        claim = self.claim.replaced(model=model)
        return FixedControl(claim, _checked_mean(self.mean(model))).prepare(integrand)
