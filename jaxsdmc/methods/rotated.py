"""Plans that use directions, and the rotation of the normals onto them."""

from typing import ClassVar

import equinox as eqx
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.directions import Directions, DirectionsLike, Found, as_directions
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.core.trees import changed
from jaxsdmc.numerics.linalg import Rotation, orthonormal
from jaxsdmc.numerics.types import Array


class DirectedPlan(Wrapper):
    """Keeps a finder's result outside the inner plan, so finders share one compiled sampler."""

    found: Found
    finder: str = eqx.field(static=True)

    @property
    def directions(self) -> Float[Array, "count dim"]:
        return self.found.rows

    @property
    def losses(self) -> Float[Array, " steps"] | None:
        """The training curve of learned directions."""
        return self.found.losses

    @property
    def evaluations(self) -> int:
        return super().evaluations + self.found.evaluations


class RotatedPlan(DirectedPlan):
    """Coordinate `j` of the inner plan's points runs along direction `j`, made orthogonal."""

    rotation: Rotation

    def __init__(self, inner: Plan, found: Found, finder: str) -> None:
        rows = orthonormal(found.rows[: found.rows.shape[1]])
        self.inner = inner
        self.found = changed(found, rows=rows)
        self.rotation = Rotation.onto(rows)
        self.finder = finder

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return integrand.rotated(self.rotation)

    @property
    def name(self) -> str:
        return f"{self.inner.name}({self.finder})"


class Rotatable(Method):
    """A point set whose first coordinates run along `directions`, if any are given."""

    directions: Directions | None = None

    sampler: ClassVar[type[Plan]]

    def __init__(self, directions: DirectionsLike | None = None) -> None:
        self.directions = None if directions is None else as_directions(directions)

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if self.directions is None or integrand.dim == 0:
            return self.sampler()
        found = self.directions.search(integrand, key)
        return RotatedPlan(self.sampler(), found, self.directions.name)
