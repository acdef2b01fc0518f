"""The driver's entry point."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import SAMPLING, Plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.eager import run_eagerly
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.traced import run_traced
from jaxsdmc.numerics.random import fold, seed_of
from jaxsdmc.numerics.tracers import is_traced


def run(
    plan: Plan,
    integrand: AbstractIntegrand,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
) -> Estimate:
    """Sample and summarise. A concrete result is in NumPy arrays, until a verb returns it."""
    seed = fold(seed_of(key), SAMPLING)
    with execution.on_platform():
        if is_traced(plan, integrand, seed):
            return run_traced(plan, integrand, seed, budget, execution, integrand.check())
        return run_eagerly(plan, integrand, seed, budget, execution)
