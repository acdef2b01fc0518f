"""Turning the space of normals, so that a sampler's best coordinates meet the best directions."""

import equinox as eqx
from jaxtyping import Float

from jaxsdmc.core.directions import Found
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Plan, Wrapper
from jaxsdmc.numerics.linalg import Rotation, orthonormal
from jaxsdmc.numerics.types import Array


class RotatedPlan(Wrapper):
    """Coordinate `j` of the inner plan's points runs along direction `j`, made orthogonal."""

    found: Found
    rotation: Rotation
    finder: str = eqx.field(static=True)

    def __init__(self, inner: Plan, found: Found, finder: str) -> None:
        rows = orthonormal(found.rows[: found.rows.shape[1]])
        self.inner = inner
        self.found = eqx.tree_at(lambda found: found.rows, found, rows)
        self.rotation = Rotation.onto(rows)
        self.finder = finder

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return integrand.rotated(self.rotation)

    @property
    def name(self) -> str:
        return f"{self.inner.name}({self.finder})"

    @property
    def directions(self) -> Float[Array, "count dim"]:
        return self.found.rows

    @property
    def losses(self) -> Float[Array, " steps"] | None:
        return self.found.losses

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations + self.found.evaluations
