"""Unconstrained coordinates for a model's free fields: every point maps into their domains."""

import math
from collections.abc import Collection
from operator import attrgetter
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.checks import Domain, as_arrays, domains_of, require_concrete
from jaxsdmc.core.model import Model
from jaxsdmc.greeks.parameters import numeric_fields, with_fields
from jaxsdmc.models.curve import Curve
from jaxsdmc.numerics.linalg import unit
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

_INSIDE = 1e-3  # how far a start on the edge of its domain is moved in
_LEAST_SCALE = 0.1


class Coordinates(eqx.Module):
    """A map from any vector to the model's numeric fields. The vector 0 gives those it began with.

    A step of 1 is a large change in any field: a factor of e in one that must be positive.
    """

    start: list[Float[Array, "..."]]
    free: tuple[int, ...] = eqx.field(static=True)
    domains: tuple[Domain, ...] = eqx.field(static=True)

    def __init__(self, model: Model, free: Collection[str]) -> None:
        require_concrete(
            "calibrate needs concrete numbers: call it outside jit, vmap and grad", model
        )
        names = [free] if isinstance(free, str) else list(free)
        if not names:
            raise ValueError("free must name at least one of the model's fields, but is empty")
        self.start = numeric_fields(model)
        numbered = with_fields(model, [np.array(i) for i in range(len(self.start))])
        self.free = tuple(sorted({i for name in names for i in _fields_named(numbered, name)}))
        self.domains = tuple(domains_of(as_arrays(model)))

    @property
    def size(self) -> int:
        return sum(self.start[i].size for i in self.free)

    def fields(self, point: Float[Array, " size"]) -> list[Float[Array, "..."]]:
        fields, used = list(self.start), 0
        for i in self.free:
            step = point[used : used + fields[i].size].reshape(fields[i].shape)
            fields[i], used = _moved(fields[i], step, self.domains[i]), used + step.size
        return fields


@compiled
def linearised(
    coordinates: Coordinates, point: Float[Array, " size"]
) -> tuple[list[Array], Float[Array, "entries size"]]:
    """The fields at a point, and the Jacobian of their entries laid end to end."""
    slopes = jax.jacfwd(coordinates.fields)(point)
    return coordinates.fields(point), jnp.concatenate([s.reshape(-1, len(point)) for s in slopes])


def _fields_named(numbered: Any, name: str) -> list[int]:
    try:
        field = attrgetter(str(name))(numbered)
    except AttributeError:
        field = None
    found = jax.tree.leaves(
        eqx.filter(field.values if isinstance(field, Curve) else field, eqx.is_array)
    )
    if not found:
        known = (
            jax.tree_util.keystr(path[:1])[1:] for path, _ in jax.tree.leaves_with_path(numbered)
        )
        raise ValueError(
            f"free must name numeric fields of the model, among {', '.join(dict.fromkeys(known))}, "
            f"but has {name!r}"
        )
    return [int(each) for each in found]


def _moved(start: Float[Array, "..."], step: Float[Array, "..."], domain: Domain) -> Array:
    if domain.is_correlation and start.ndim == 2:
        # Rows of unit length have a correlation matrix as their products.
        factor = jnp.linalg.cholesky((1 - _INSIDE) * start + _INSIDE * np.eye(len(start)))
        rows = unit(factor + jnp.tril(step, -1))
        return (rows[:, None] * rows).sum(axis=-1)
    if domain.low == -math.inf:
        return start + jnp.maximum(abs(start), _LEAST_SCALE) * step
    width, above = domain.high - domain.low, start - domain.low
    if width == math.inf:
        return domain.low + jnp.where(above > 0, above, _INSIDE) * jnp.exp(step)
    share = jnp.clip(above / width, _INSIDE, 1 - _INSIDE)
    return domain.low + width * jax.nn.sigmoid(jax.scipy.special.logit(share) + step)
