"""The line through `z` in one direction. An affine log path is `levels + slopes · x` along it."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed, normal_like
from jaxsdmc.core.jumps import Jumps
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg
from jaxsdmc.core.protocols import MixtureModel
from jaxsdmc.methods.preintegration.entries import entries_of
from jaxsdmc.numerics.annotations import as_rough_as, smooth
from jaxsdmc.numerics.arrays import matmul, running_sum
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.smoothness import forms


class Section(NamedTuple):
    levels: Float[Array, " entries"]
    slopes: Float[Array, " entries"]
    position: Float[Array, ""]  # the `x` of the point itself
    weight: Float[Array, ""] | float = 1.0  # the path's, which is the same all along the line
    path: Path | None = None  # the point's own, if the model was run


class Line(Module):
    direction: Float[Array, " dim"]

    @abstractmethod
    def through(self, z: Float[Array, " dim"]) -> Section: ...


class DenseLine(Line):
    """For a small model that is affine in all its normals. One matrix does the model's work, the
    projection, and any rotation."""

    origin: Float[Array, " entries"]
    loadings: Float[Array, "dim entries"]
    slopes: Float[Array, " entries"]

    def through(self, z: Float[Array, " dim"]) -> Section:
        return Section(
            self.origin + matmul(z, self.loadings), self.slopes, matmul(z, self.direction)
        )


class ModelLine(Line):
    """For any other: the model runs once, with its derivative along the direction."""

    model: Model
    times: Float[Array, " steps"]
    steps: tuple[int, ...] = eqx.field(static=True)  # those that are read

    def through(self, z: Float[Array, " dim"]) -> Section:
        is_mixture = isinstance(self.model, MixtureModel)
        if not is_mixture or (mixture := self.model.mixture(z, self.times)) is None:
            path, slopes = _path_and_slopes(self.model, self.times, z, self.direction)
            position = matmul(z, self.direction)
        else:
            # For a payoff on one date this leaves no affine normal to sample: the mixing formula.
            path, deviations, normals = mixture
            leaning = self.direction[self.model.affine_normals(len(self.times))] * deviations
            with smooth():  # no deviation is 0
                leaning = leaning * lax.rsqrt((leaning * leaning).sum())
            slopes, position = running_sum(leaning * deviations), (leaning * normals).sum()
        log_growth, slopes = (entries_of(each, self.steps) for each in (path.log_growth, slopes))
        return Section(log_growth - slopes * position, slopes, position, path.weight, path)


def affine_normals(integrand: AbstractIntegrand) -> Bool[np.ndarray, " dim"] | None:
    """The normals in which the log path is affine, if there are any."""
    if not isinstance(integrand, Claim):
        return None
    return _affine_normals(integrand.model, len(integrand.times))


@by_structure
def _affine_normals(model: Model, steps: int) -> Bool[np.ndarray, " dim"] | None:
    affine = model.affine_normals(steps)
    return affine if affine is not None and affine.any() else None


class LineMean(Transformed):
    """An estimate of `base`'s mean on the line through `z` in a unit direction."""

    direction: Float[Array, " dim"]

    def jumps(self) -> Jumps | None:
        found = self.base.jumps()
        return found and found._replace(integrand=self)


class PathLine(NamedTuple):
    """The paths at `start + x · direction`, of a claim whose log path is affine in `x`."""

    claim: Claim
    start: Path
    slopes: Float[Array, "steps *assets"]

    @classmethod
    def through(
        cls, claim: Claim, start: Float[Array, " dim"], direction: Float[Array, " dim"]
    ) -> "PathLine":
        return cls(claim, *_path_and_slopes(claim.model, claim.times, start, direction))

    def legs(self, x: Float[Array, ""]) -> list[Leg]:
        path, log_growth = self.start, self.start.log_growth + x * self.slopes
        moved = replace(path, values=path.spot * jnp.exp(log_growth), log_growth=log_growth)
        return [leg.scaled(path.weight) for leg in self.claim.discounted_legs(moved)]


def legs_along(
    integrand: AbstractIntegrand, start: Float[Array, " dim"], direction: Float[Array, " dim"]
) -> Callable[[Float[Array, ""]], list[Leg]]:
    """The legs at `start + x · direction`. A model that is affine along it runs only once."""
    if isinstance(integrand, Claim) and log_path_suffices(integrand):
        return PathLine.through(integrand, start, direction).legs
    return lambda x: integrand.legs(start + x * direction)


@by_structure
def log_path_suffices(claim: Claim) -> bool:
    """Whether the log path is affine along the line, and the legs read nothing else that moves."""

    def legs(claim: Claim, z: Float[Array, " dim"]) -> list[Leg]:
        path = claim.simulate(jnp.zeros(claim.dim))
        return claim.discounted_legs(replace(path, shocks=claim.simulate(z).shocks))

    if affine_normals(claim) is None:
        return False
    return not any(jax.tree.leaves(forms(legs, claim, normal_like(claim))))


def _path_and_slopes(
    model: Model, times: Array, z: Float[Array, " dim"], direction: Float[Array, " dim"]
) -> tuple[Path, Float[Array, "steps *assets"]]:
    # The derivative of a maximum looks discontinuous, but an affine path's slope is a mere
    # difference of two paths.
    with smooth():
        found = model.path_along(z, times, jnp.asarray(direction, z.dtype))
    return as_rough_as(found, model.path(z, times).log_growth)
