"""Independent samples."""

import jax
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Block, Method, Plan
from jaxsdmc.numerics.types import Array


class Plain(Method):
    """Independent pseudo-random samples: the baseline for every other method."""

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        return PlainPlan()


class PlainPlan(Plan):
    paired = shareable = True

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        return jax.vmap(integrand)(block.normals(integrand.dim))
