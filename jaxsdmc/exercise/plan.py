"""The plan that carries a fitted exercise policy."""

from dataclasses import replace

import numpy as np
from jaxtyping import PyTree

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.exercise import with_policy
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Wrapper


class ExercisingPlan(Wrapper):
    """A plan for a product with early exercise. Unlike tuning, its policy is part of the price:
    at parameters far from those of the fit, the price is a lower bound that is less tight."""

    policy: PyTree

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return with_policy(integrand, self.policy)

    def conclude(self, estimate: Estimate) -> Estimate:
        estimate = self.inner.conclude(estimate)
        return replace(estimate, lower_bound=np.ones(estimate.value.shape, bool))
