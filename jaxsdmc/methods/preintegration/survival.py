"""One-step survival (Glasserman and Staum), for legs whose conditions each read one date."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsdmc.core.claim import asset_shape, path_forms
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Wrapper
from jaxsdmc.methods.preintegration.expansion import affine_version, expand
from jaxsdmc.methods.preintegration.line import affine_normals
from jaxsdmc.methods.preintegration.terms import AffineLeg
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.normal import FAR, mass, truncated
from jaxsdmc.numerics.roots import single_crossing
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.smoothness import Form

_MOST_STEPS = 1024
_REMOTE = 8.0  # a step of so many standard deviations has no weight to speak of


def can_survive(integrand: AbstractIntegrand) -> bool:
    """Whether it is a claim on one lognormal asset, with conditions on several single dates."""
    claim = affine_version(integrand)
    if claim is None or asset_shape(claim.model) or not np.all(affine_normals(claim)):
        return False
    legs = path_forms(claim)
    single = all(not leg.survival and Form.AFFINE not in leg.conditions for leg in legs)
    several = any(len(leg.conditions) > 1 for leg in legs)
    return single and several and 1 < claim.dim == len(claim.times) <= _MOST_STEPS


class SurvivalPlan(Wrapper):
    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        claim = affine_version(integrand)
        assert claim is not None
        return Surviving(claim.dim, *expand(claim))


class Surviving(AbstractIntegrand):
    """Each step is drawn given that its date's conditions hold, and weighted by their chance.

    No boundary is left, so it is smooth to all orders, in the normals and in the parameters.
    """

    affine_legs: list[AffineLeg]
    origin: Float[Array, " dim"]
    loadings: Float[Array, "dim dim"]

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        with smooth():
            value = sum(self._leg(leg, z) for leg in self.affine_legs)
            in_order = (jnp.tril(self.loadings, -1) == 0).all()  # no normal reaches back in time
            return value * jnp.where(in_order, 1.0, jnp.nan)

    def _leg(self, leg: AffineLeg, z: Float[Array, " dim"]) -> Float[Array, ""]:
        def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Array, Array]:
            (levels, chance), (k, low, high, loadings, normal) = state, row
            low, high = ((each - levels[k]) / loadings[k] for each in (low, high))
            near = (
                jnp.where(low > _REMOTE, _REMOTE, low),
                jnp.where(high < -_REMOTE, -_REMOTE, high),
            )
            return levels + loadings * truncated(*near, normal), chance * mass(low, high)

        rows = (np.arange(self.dim), *self._corridor(leg), self.loadings, z)
        start = (jnp.asarray(self.origin), jnp.ones(()))
        (levels, chance), _ = lax.scan(lambda *both: (step(*both), None), start, rows)
        return chance * (leg.weight * leg.amount.at(jnp.exp(levels))).sum()

    def _corridor(self, leg: AffineLeg) -> tuple[Float[Array, " dim"], Float[Array, " dim"]]:
        """Between which log growths the leg's conditions hold on each date."""
        low, high = jnp.full(self.dim, -FAR), jnp.full(self.dim, FAR)
        for each in leg.conditions:
            assert each.entries is not None
            date, weight = each.entries.sum(axis=-1), each.weights.sum(axis=-1)
            root, side = single_crossing(each.constant, weight, jnp.zeros(()), jnp.ones(()))
            low = low.at[date].max(jnp.where(side > 0, root, -FAR))
            high = high.at[date].min(jnp.where(side > 0, FAR, root))
        return low, jnp.maximum(low, high)
