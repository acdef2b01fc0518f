"""Systematic sampling along a line, for payoffs whose discontinuities cannot be located."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int, PRNGKeyArray

from jaxsdmc.core.claim import Claim, total
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan, Wrapper
from jaxsdmc.methods.preintegration.line import LineMean, legs_along
from jaxsdmc.methods.preintegration.pilot_differences import pilot_differences
from jaxsdmc.methods.preintegration.tilt import confined
from jaxsdmc.methods.rare_jumps import with_rare_jumps
from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.normal import cdf, normal_from_bits
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import traced_once
from jaxsdmc.tracing.cumulative import as_scan
from jaxsdmc.tracing.hoisting import hoisted
from jaxsdmc.tracing.interpreter import rewritten, through_jaxpr


class SystematicMean(LineMean):
    """The mean of `f(y + x · direction)` over `x = Φ⁻¹((m + u) / count)`, for `m` below `count`.

    `y` is the part of `z` across the direction, and `u` is Φ of the part along it. A discontinuity
    of height `h` leaves a variance of `h² / (12 count²)`. The model runs once if it is affine along
    the line, so each further point costs only a payoff.
    """

    count: Int[Array, ""]  # a power of two above 1

    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        position = matmul(z, self.direction)
        width = jnp.uint32(2**31) // jnp.uint32(self.count // 2)  # of a stratum, in 32-bit words
        value = hoisted(partial(_on_line, self.base, z, self.direction), position)
        offset = jnp.minimum((cdf(position) * width).astype(np.uint32), width - 1)

        def add(stratum: Array, found: Array) -> Array:
            x = normal_from_bits(jnp.uint32(stratum) * width + offset) - position
            return found + value(x)

        return lax.fori_loop(0, self.count, add, jnp.zeros_like(position)) / self.count


@traced_once
def _on_line(
    integrand: AbstractIntegrand,
    start: Float[Array, " dim"],
    direction: Float[Array, " dim"],
    x: Float[Array, ""],
) -> Float[Array, ""]:
    legs = legs_along(integrand, start, direction)
    return through_jaxpr(lambda x: total(legs(x)), partial(rewritten, rule=as_scan))(x)


class Systematic(Method):
    """So many points on each line, and Sobol points across, both guided by central differences."""

    count: int

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        assert isinstance(integrand, Claim)
        direction, inner, spent = pilot_differences(integrand)
        plan = SystematicPlan(inner, direction, np.array(self.count, np.int32), pilot=spent)
        return with_rare_jumps(plan, integrand)


class SystematicPlan(Wrapper):
    direction: Float[Array, " dim"]
    count: Int[Array, ""]

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        if not isinstance(integrand, Claim):  # the plan was carried to a bare function
            return integrand
        return SystematicMean(integrand, confined(integrand, self.direction), self.count)
