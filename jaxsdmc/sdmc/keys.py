"""The sort keys of a database's paths."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.decomposition import decomposed, has_boundaries
from jaxsdmc.core.exercise import Exercisable
from jaxsdmc.core.integrand import AbstractIntegrand, leg_forms, normal_like
from jaxsdmc.core.pilot import pilot_points, values_and_gradients
from jaxsdmc.core.trees import parts
from jaxsdmc.numerics.linalg import principal_directions, unit, usual_count
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.program import Program
from jaxsdmc.tracing.smoothness import Form

MOST_KEYS = 3

OrderBy = Callable[[Array], Any] | Sequence[Callable[[Array], Any]] | None
"""A function of the path that returns one key or a few, or a list of such functions."""


class Keys(eqx.Module):
    """A path's keys. Paths are sorted by the first, within bands of the others."""

    integrand: AbstractIntegrand
    given: Program | None

    def __init__(self, integrand: AbstractIntegrand, order_by: OrderBy) -> None:
        self.integrand = integrand
        self.given = None if order_by is None else _traced(order_by, integrand)

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, " keys"]:
        if self.given is not None:
            return self.given(self.integrand.path(z))
        # The smooth part does not tie at 0, as the payoff does. Where it is an amount, it says
        # nothing of the conditions, so the distance to the nearest of them is a second key.
        integrand = with_conditions(self.integrand)
        keys = [integrand.smooth_part(z)]
        margins = [
            each.reshape(-1)
            for leg in integrand.legs(z)
            for i, each in enumerate(leg.conditions + leg.survival)
            if i != leg.floor and each.size
        ]
        if margins and any(leg.amount != Form.CONSTANT for leg in leg_forms(integrand)):
            keys.append(jnp.concatenate(margins).min())
        return jnp.stack(keys)

    @property
    @by_structure
    def count(self) -> int:
        return eqx.filter_eval_shape(Keys.__call__, self, normal_like(self.integrand)).size

    def directions(self) -> Float[np.ndarray, "count dim"] | None:
        """The directions of `z` that move the keys most, if the keys have a gradient."""
        dim = self.integrand.dim
        try:
            gradients = [
                unit(values_and_gradients(_one_key, (self, axis), pilot_points(dim))[1].ravel())
                for axis in np.eye(self.count)
            ]
        except (ValueError, NotImplementedError):  # a callback, or a loop of unknown length
            return None
        rows = np.concatenate(gradients).reshape(-1, dim).astype(np.float64)
        return principal_directions(rows, usual_count(dim)) if rows.any() else None


def with_conditions(integrand: AbstractIntegrand) -> AbstractIntegrand:
    """The integrand, or its payoff decomposition if it declares no conditions, as a `Payoff`."""
    legs = leg_forms(integrand)
    declared = any(leg.conditions or leg.survival for leg in legs) or parts(integrand, Exercisable)
    rough = any(leg.amount >= Form.KINKED for leg in legs)
    found = rough and not declared and has_boundaries(integrand)
    return decomposed(integrand) if found else integrand


def _one_key(chosen: tuple[Keys, Float[Array, " keys"]], z: Float[Array, " dim"]) -> Array:
    keys, axis = chosen
    return (keys(z) * axis).sum()


def _traced(order_by: Any, integrand: AbstractIntegrand) -> Program:
    functions = order_by if isinstance(order_by, list | tuple) else [order_by]
    if not functions or not all(map(callable, functions)):
        raise ValueError(
            "order_by must be a function of the path, such as jnp.mean, or a list of them, but is "
            f"{order_by!r}"
        )
    path = eqx.filter_eval_shape(type(integrand).path, integrand, normal_like(integrand))
    program = Program.trace(
        lambda path: jnp.concatenate([jnp.asarray(f(path), float).ravel() for f in functions]), path
    )
    if not 1 <= program.shape[0] <= MOST_KEYS:
        raise ValueError(
            f"order_by must give 1 to {MOST_KEYS} numbers for a path of shape {path.shape}, but "
            f"gives {program.shape[0]}"
        )
    return program
