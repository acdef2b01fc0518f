"""What methods work on: a pure function of a standard normal vector."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.checks import as_arrays, whole, without_times
from jaxsdmc.core.jumps import Jumps
from jaxsdmc.core.product import Leg
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.linalg import Rotation
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.program import Program
from jaxsdmc.tracing.smoothness import Form, forms


class AbstractIntegrand(Module):
    """A function `f` whose mean `E f(z)` is wanted, and what is known of its structure."""

    dim: int = eqx.field(static=True)

    @abstractmethod
    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]: ...

    def legs(self, z: Float[Array, " dim"]) -> list[Leg]:
        """The discounted legs that add up to the value."""
        return [Leg(self(z))]

    def path(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        """The state that `z` drives: the model's path, or else `z` itself."""
        return z

    def smooth_part(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        """The first random amount, without its conditions, or else the smallest condition."""
        legs = self.legs(z)
        for leg, form in zip(legs, leg_forms(self), strict=True):
            if form.amount != Form.CONSTANT:
                return leg.amount.sum()
        margins = [each.reshape(-1) for leg in legs for each in leg.conditions + leg.survival]
        return jnp.concatenate(margins).min() if margins else self(z).sum()

    def rotated(self, rotation: Rotation) -> "AbstractIntegrand":
        """This function of rotated normals. A subclass may fold the rotation into its own work."""
        return Rotated(self, rotation)

    def check(self) -> Bool[Array, ""]:
        """Raise `ValueError` if a concrete requirement fails. Return whether traced ones hold."""
        return np.True_

    @property
    def stated(self) -> "AbstractIntegrand":
        """The problem as the caller stated it, by which a checkpoint knows its own."""
        return self

    @property
    @by_structure
    def form(self) -> Form:
        """The function's smoothness class in `z`, read from its jaxpr."""
        return forms(type(self).__call__, self, normal_like(self))

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        """Whether a sample variance of 0 means an exact value, and not a missed rare event."""
        return np.bool_(self.form <= Form.SMOOTH)

    def may_be_discontinuous(self) -> Bool[Array, ""]:
        """Whether the function may be discontinuous in `z`."""
        return np.bool_(self.form > Form.KINKED)

    def jumps(self) -> Jumps | None:
        """The jumps of the model that it simulates, if that has any."""
        return None


def normal_like(integrand: AbstractIntegrand) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((integrand.dim,), float_dtype())


@by_structure
def leg_forms(integrand: AbstractIntegrand) -> list[Leg]:
    """The integrand's legs, with the `Form` in `z` of each array in its place."""
    return forms(type(integrand).legs, integrand, normal_like(integrand))


class Integrand(AbstractIntegrand):
    """A bare function `f(z)`, or `f(z, params)`, of `dim` standard normals, returning an array."""

    f: Program
    params: PyTree

    def __init__(self, f: Callable[..., Any], dim: int, params: PyTree = None) -> None:
        if not callable(f):
            raise ValueError(f"f must be a function of a normal vector, but is {f!r}")
        self.dim = whole("dim", dim)
        self.params, fixed = eqx.partition(as_arrays(without_times("params", params)), eqx.is_array)

        def call(z: Float[Array, " dim"], arrays: PyTree) -> Array:
            return f(z) if params is None else f(z, eqx.combine(arrays, fixed))

        self.f = Program.trace(call, normal_like(self), self.params)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.f(z, self.params)


class Transformed(AbstractIntegrand):
    """An integrand with the mean of `base`, and less variance. By default it is `base` itself."""

    dim: int = eqx.field(static=True, init=False)
    base: AbstractIntegrand

    def __post_init__(self) -> None:
        self.dim = self.base.dim

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.base(z)

    def path(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.base.path(z)

    def zero_variance_is_exact(self) -> Bool[Array, ""]:
        return self.base.zero_variance_is_exact()

    def may_be_discontinuous(self) -> Bool[Array, ""]:
        return self.base.may_be_discontinuous()

    def jumps(self) -> Jumps | None:
        return self.base.jumps()


class Rotated(Transformed):
    rotation: Rotation

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.base(self.rotation(z))

    def path(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return self.base.path(self.rotation(z))
