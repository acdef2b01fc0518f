"""Prices and expectations."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import Claim, integrand_and_rest
from jaxsdmc.core.estimate import Estimate, as_jax, stack
from jaxsdmc.core.integrand import AbstractIntegrand, Integrand
from jaxsdmc.core.method import Method
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.checkpoint import Filename
from jaxsdmc.driver.execution import Execution
from jaxsdmc.methods.auto import Auto
from jaxsdmc.pricing.lists import plan_list, price_list
from jaxsdmc.pricing.pipeline import evaluate, paired_up, plan_only
from jaxsdmc.runtime.hosts import Devices


def price(
    model: Model,
    product: Product | Sequence[Product],
    key: PRNGKeyArray,
    *,
    method: Method | Sequence[Method] = Auto(),
    samples: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
    progress: bool | None = None,
    devices: Devices = None,
    checkpoint: Filename | None = None,
) -> Estimate:
    """The product's discounted expected payoff under the model.

    With neither `samples` nor a tolerance, it does about a second's work. Without a tolerance it
    works under `jit`, `vmap` and `grad`.

    Args:
        model: The model.
        product: A product, or a list of them, which gives the estimate a leading axis. Each has
            the whole budget. Those that differ only in numbers and dates share their planning
            and their paths, where a pilot shows that to cost little accuracy.
        key: A JAX key. The same key and arguments give the same result.
        method: A method or a plan; for a list of products, also a list with one for each.
        samples: The budget over all replicates. A method may round it down.
        tol: A target for the standard error.
        rtol: A target for the standard error over the price. Given both, either will do.
        max_samples: Where a run at a tolerance gives up, with `converged` false.
        progress: Whether to show a progress bar. Left out: on long runs in a terminal.
        devices: The JAX devices to sample on. Left out: all of them, on every host of the job;
            but under `jit`, `vmap` or `grad`, wherever the caller's program runs.
        checkpoint: A file in which to keep the work done. The same call resumes from it.
    """
    budget = Budget(samples, tol, rtol, max_samples)
    execution = Execution(progress, devices, checkpoint)
    if not isinstance(product, Sequence):
        how = instance("method", method, Method, "sd.Plain()")
        return as_jax(evaluate(Claim(model, product), how, key, budget, execution)[1])
    return stack(price_list(model, paired_up(product, method), key, budget, execution))


def expectation(
    f: Callable[..., Any],
    dim: int,
    key: PRNGKeyArray,
    *,
    params: PyTree = None,
    method: Method = Auto(),
    samples: int | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
    progress: bool | None = None,
    devices: Devices = None,
    checkpoint: Filename | None = None,
) -> Estimate:
    """The mean of `f(z)`, or of `f(z, params)`, over `dim` standard normals.

    `f` returns an array of any shape, and a tolerance applies to each of its entries. The other
    arguments are those of `price`.
    """
    budget = Budget(samples, tol, rtol, max_samples)
    execution = Execution(progress, devices, checkpoint)
    return as_jax(evaluate(Integrand(f, dim, params), method, key, budget, execution)[1])


def plan(
    model: Model | AbstractIntegrand,
    product: Any = None,
    key: Any = None,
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
        return plan_list(single, paired_up(product, method), key, budget)
    integrand, (given,) = integrand_and_rest(model, product, key)
    return plan_only(integrand, method, given, budget)
