"""The step that every verb shares: from an integrand and a method to an estimate."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.run import run


def evaluate(
    integrand: AbstractIntegrand,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
) -> Estimate:
    return run(integrand, method, key, budget, execution)
