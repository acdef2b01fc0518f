"""Making a plan, to study it or to use it again."""

from typing import Any

from jaxtyping import PRNGKeyArray

from jaxsdmc.core.claim import integrand_and_rest
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Method, make_plan
from jaxsdmc.core.model import Model
from jaxsdmc.methods.auto import Auto
from jaxsdmc.pricing.price import paired_up


def plan(
    model: Model | AbstractIntegrand,
    product: Any = None,
    key: PRNGKeyArray | None = None,
    *,
    method: Method = Auto(),
) -> Any:
    """The `Plan` that `method` makes for a problem. It is accepted wherever a method is.

    Call it as `plan(model, product, key)` or `plan(integrand, key)`. A list of products gets a list
    of plans. Pricing with the plan and the same key gives what pricing with the method does.
    """
    if isinstance(product, list | tuple):
        return [plan(model, each, key, method=how) for each, how in paired_up(product, method)]
    integrand, (key,) = integrand_and_rest(model, product, key)
    integrand.check()
    return make_plan(method, integrand, key)
