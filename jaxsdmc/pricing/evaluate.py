"""The step that every verb shares: from an integrand and a method to an estimate."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method
from jaxsdmc.core.refinement import has_open_steps
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run
from jaxsdmc.pricing.steps import settle


def evaluate(
    integrand: AbstractIntegrand,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
) -> Estimate:
    if has_open_steps(integrand):
        return settle(integrand, method, key, budget, execution)[1]
    return run(integrand, method, key, budget, execution)
