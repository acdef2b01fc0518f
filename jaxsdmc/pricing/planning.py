"""Making a plan, to study it or to use it again."""

from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import Claim, integrand_and_rest
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, Plan
from jaxsdmc.core.model import Model
from jaxsdmc.core.planning import make_plan
from jaxsdmc.core.refinement import has_open_steps
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.methods.auto import Auto
from jaxsdmc.pricing.price import paired_up
from jaxsdmc.pricing.steps import plan_steps


def plan(
    model: Model | AbstractIntegrand,
    product: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    method: Method = Auto(),
    samples: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
) -> Any:
    """The `Plan` that `method` makes for a problem. It is accepted wherever a method is.

    Call it as `plan(model, product, key)` or `plan(integrand, key)`. A list of products gets a list
    of plans. Pricing with the plan and the same key gives what pricing with the method does.

    The budget, as in `price`, matters only to a model whose `steps` are left out. They are chosen
    for that budget, by spending it, and kept as `plan.steps`.
    """
    budget = Budget(samples, tol, rtol, max_samples)
    if isinstance(product, list | tuple):
        single = instance("model", model, Model, "sd.BlackScholes(50, 0.05, 0.3)")
        return [
            _plan(Claim(single, each), how, key, budget) for each, how in paired_up(product, method)
        ]
    integrand, (key,) = integrand_and_rest(model, product, key)
    return _plan(integrand, method, key, budget)


def _plan(integrand: AbstractIntegrand, method: Method, key: Any, budget: Budget) -> Plan:
    integrand.check()
    if has_open_steps(integrand):
        return plan_steps(integrand, method, key, budget, Execution())
    return make_plan(method, integrand, key)
