"""The plan that `Auto` will probably make, known before its pilot has compiled.

A kernel depends on a plan's structure, and on none of its numbers. So the kernel of this plan can
compile while the pilot is traced. A wrong guess wastes that time, and changes no result.
"""

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.pilot import on_pilot, pilot_points
from jaxsdmc.methods.auto import Auto, is_cheap_and_smooth
from jaxsdmc.methods.derived import Derived, after_closed_form
from jaxsdmc.methods.preintegration.expansion import affine_version
from jaxsdmc.methods.preintegration.method import Preintegrated
from jaxsdmc.runtime.caches import in_memory, keep


def probable_plan(method: Method, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan | None:
    """For a concrete claim with a smooth closed form, the first time that its structure is seen."""
    if type(method) not in (Auto, Derived) or not isinstance(integrand, Claim):
        return None
    if seen := _seen(type(method), integrand):
        return None
    seen.append(True)
    integrand.check()
    if integrand.dim <= 1 or integrand.jumps() is not None or not is_cheap_and_smooth(integrand):
        return None
    claim = affine_version(integrand)
    assert claim is not None
    return Preintegrated(_AsIfLinear(after_closed_form(claim))).plan(integrand, key)


@in_memory
def _seen(kind: type, claim: Claim) -> list[bool]:
    return []


class _AsIfLinear(Method):
    """`usual`, on the pilot of a linear function."""

    usual: Method

    def plan(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        points = pilot_points(integrand.dim)
        keep(on_pilot, integrand, (points.sum(axis=1), np.ones_like(points)))
        return self.usual.plan(integrand, key)
