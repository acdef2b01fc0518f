"""Prices and expectations."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from jaxsdmc.core.checks import instance
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate, stack
from jaxsdmc.core.integrand import Integrand
from jaxsdmc.core.method import Method
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.checkpoint import Filename
from jaxsdmc.driver.execution import Execution
from jaxsdmc.methods.auto import Auto
from jaxsdmc.numerics.hosts import Devices
from jaxsdmc.pricing.evaluate import evaluate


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
        product: A product, or a list of them, which gives the estimate a leading axis. Each is
            planned apart and has the whole budget.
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
        return evaluate(Claim(model, product), how, key, budget, execution)
    pairs = paired_up(product, method)
    return stack([evaluate(Claim(model, each), how, key, budget, execution) for each, how in pairs])


def paired_up(
    products: Sequence[Product], method: Method | Sequence[Method]
) -> list[tuple[Product, Method]]:
    """Each product with its method."""
    if not products:
        raise ValueError("product must be a product or a list of them, but the list is empty")
    methods = method if isinstance(method, Sequence) else [method] * len(products)
    if len(methods) != len(products):
        raise ValueError(f"method has {len(methods)} entries, but product has {len(products)}")
    return list(zip(products, methods, strict=True))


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
    return evaluate(Integrand(f, dim, params), method, key, budget, execution)
