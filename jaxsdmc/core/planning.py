"""Making a plan: an exercise policy first, where one is needed, and then the method's tuning."""

from dataclasses import replace

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jaxsdmc.core.checks import instance
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.exercise import fit_policy, training_paths, undecided_claim, with_policy
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import PLANNING, TRAINING, Method, Plan, Wrapper
from jaxsdmc.core.timeline import parts
from jaxsdmc.numerics.arrays import frozen, on_host
from jaxsdmc.numerics.blas import one_blas_thread
from jaxsdmc.numerics.meshes import auto_sharded
from jaxsdmc.numerics.random import fold, key_of, seed_of


class ExercisingPlan(Wrapper):
    """A plan for a product with early exercise. Unlike tuning, its policy is part of the price:
    at parameters far from those of the fit, the price is a lower bound that is less tight."""

    policy: PyTree
    paths: int = eqx.field(static=True)

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return with_policy(integrand, self.policy)

    def conclude(self, estimate: Estimate) -> Estimate:
        estimate = self.inner.conclude(estimate)
        return replace(estimate, lower_bound=np.ones(estimate.value.shape, bool))

    @property
    def evaluations(self) -> int:
        return self.inner.evaluations + self.paths


@auto_sharded
@one_blas_thread()
def make_plan(method: Method, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
    """Fit a plan on its own random stream. No derivative flows into it or out of it."""
    instance("method", method, Method, "sd.Plain()")
    claim = undecided_claim(integrand)
    if claim is not None and not parts(method, ExercisingPlan):
        policy = on_host(fit_policy(frozen(claim), fold(seed_of(key), TRAINING)))
        inner = make_plan(method, with_policy(integrand, policy), key)
        return ExercisingPlan(inner, policy, training_paths(claim))
    pilot_key = key_of(fold(seed_of(key), PLANNING))
    return frozen(on_host(method).plan(frozen(integrand), pilot_key))
