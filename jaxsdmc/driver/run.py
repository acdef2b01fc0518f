"""The driver's entry point."""

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate, as_jax
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import SAMPLING, Method
from jaxsdmc.core.planning import make_plan
from jaxsdmc.driver.budget import Budget
from jaxsdmc.driver.eager import run_eagerly
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.traced import run_traced
from jaxsdmc.numerics.arrays import is_traced
from jaxsdmc.numerics.random import fold, seed_of


def run(
    integrand: AbstractIntegrand,
    method: Method,
    key: PRNGKeyArray,
    budget: Budget,
    execution: Execution = Execution(),
) -> Estimate:
    """Plan, sample and summarise."""
    valid = integrand.check()
    with execution.on_platform():
        plan = make_plan(method, integrand, key)
        seed = fold(seed_of(key), SAMPLING)
        if is_traced(plan, integrand, seed):
            return run_traced(plan, integrand, seed, budget, execution, valid)
        return as_jax(run_eagerly(plan, integrand, seed, budget, execution))
