"""Moment matching."""

from dataclasses import replace
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.checks import one_of
from jaxsdmc.core.claim import Claim, total
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Method, Plan
from jaxsdmc.methods.batches import BatchPlan
from jaxsdmc.methods.forwards import forwards, is_lognormal
from jaxsdmc.methods.plain import PlainPlan
from jaxsdmc.numerics.slices import map_rows
from jaxsdmc.numerics.types import Array


class MomentMatching(Method):
    """Adjusts each batch of samples until its moments are the known ones.

    The error comes from independent batches. The bias is of order 1 / batch.

    Args:
        match: `"normals"` gives each normal a mean of 0 and a variance of 1. `"forward"` scales the
            paths of a lognormal model to the forward on each date. `"all"` does the first, and then
            the second where the model allows.
    """

    match: str = eqx.field(static=True)

    def __init__(self, match: Literal["all", "normals", "forward"] = "all") -> None:
        self.match = one_of("match", match, "all", "normals", "forward")

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        if integrand.dim == 0:
            return PlainPlan()
        if self.match == "forward" and not is_lognormal(integrand):
            raise ValueError(
                "match='forward' needs a lognormal model that no other method has transformed, "
                "since only there is the forward known exactly: use match='normals'"
            )
        return MomentMatchingPlan(integrand.dim, self.match)


class MomentMatchingPlan(BatchPlan):
    match: str = eqx.field(static=True)

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        z = block.normals(integrand.dim)
        if self.match != "forward":
            z = (z - z.mean(axis=0)) / z.std(axis=0)
        if self.match != "normals" and is_lognormal(integrand):
            return _at_the_forward(integrand, z)
        return map_rows(integrand, z)


def _at_the_forward(claim: Claim, z: Float[Array, "size dim"]) -> Float[Array, " size"]:
    """The payoffs, with each date's values scaled so that their mean is the forward."""
    scales = forwards(claim) / map_rows(claim.path, z).mean(axis=0)

    def payoff(z: Float[Array, " dim"]) -> Float[Array, ""]:
        path = claim.simulate(z)
        assert path.log_growth is not None
        values, log_growth = path.values * scales, path.log_growth + jnp.log(scales)
        return total(claim.discounted_legs(replace(path, values=values, log_growth=log_growth)))

    return map_rows(payoff, z)
