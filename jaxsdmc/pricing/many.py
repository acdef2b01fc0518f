"""Pricing many unrelated problems, each on its own model and key."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.short import run_short
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics.arrays import is_traced, on_host
from jaxsdmc.numerics.random import seed_of
from jaxsdmc.pricing.lognormal import lognormal
from jaxsdmc.pricing.price import price
from jaxsdmc.products.padding import padded

Problem = tuple[Model, Product, PRNGKeyArray]

_AHEAD = 64  # problems begun before their turn
_THREADS = 4  # Python runs on one at a time, so more of them would only wait
_SHORT = 2**26  # normals: about a second's work, past which a tuned plan earns its cost
_DEFAULT_RTOL, _DEFAULT_NORMALS = 1e-5, 2**24


class _Plan(SobolPlan):
    @property
    def name(self) -> str:
        return "Preintegrated(Sobol(PCA))"


def price_many(
    problems: Iterable[Problem],
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
) -> Iterator[Estimate]:
    """The price of each `(model, product, key)` in turn, with little to compile and to set up.

    Products are `padded` to a few shapes. Europeans, digitals, arithmetic Asians and discrete
    barriers under flat Black-Scholes share a few kernels, and run side by side on several cores.
    Each result depends on its own problem alone. A bad problem raises when its turn comes.

    Args:
        problems: They are read only a little ahead of the results.
        tol: A target for each standard error.
        rtol: The same over the price. With neither, each gets up to about a second's work.
        max_samples: Where each run at a tolerance gives up.
    """
    return _in_turn(iter(problems), Budget(None, tol, rtol, max_samples))


def _in_turn(problems: Iterator[Problem], budget: Budget) -> Iterator[Estimate]:
    settings = jax.enable_x64.value, jax.default_device.value  # each thread has its own

    def attempt(problem: Problem) -> Estimate | None:
        with jax.enable_x64(settings[0]), jax.default_device(settings[1]):
            return _quickly(*problem, budget)

    def finish(problem: Problem, quick: Future[Estimate | None]) -> Estimate:
        model, product, key = problem
        limits = {"tol": budget.tol, "rtol": budget.rtol, "max_samples": budget.max_samples}
        estimate = quick.result()
        if estimate is None:
            return price(model, padded(model, product), key, progress=False, **limits)  # type: ignore[arg-type]
        return estimate

    pool = ThreadPoolExecutor(max(_THREADS, os.cpu_count() or 1), thread_name_prefix="jaxsdmc")
    pending: deque[tuple[Problem, Future[Estimate | None]]] = deque()
    try:
        for problem in problems:
            pending.append((problem, pool.submit(attempt, problem)))
            if len(pending) > _AHEAD:
                yield finish(*pending.popleft())
        while pending:
            yield finish(*pending.popleft())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _quickly(model: Model, product: Product, key: PRNGKeyArray, budget: Budget) -> Estimate | None:
    """The estimate, if the problem has a lognormal form and a short run settles it."""
    if is_traced(model, product, key):
        raise ValueError("price_many needs concrete numbers: under jit, vmap or grad use price")
    model, product = on_host((model, product))
    integrand = lognormal(model, product)
    if integrand is None:
        return None
    model.check(), product.check()
    normals = _SHORT if budget.has_tolerance else _DEFAULT_NORMALS
    rtol = budget.rtol if budget.has_tolerance else _DEFAULT_RTOL
    short = Budget(None, budget.tol, rtol, min(normals // integrand.dim, budget.max_samples))
    shape = (integrand.dim, len(integrand.gain), jax.tree.structure(integrand))
    estimate = run_short(_Plan(), integrand, seed_of(key), short, shape)
    return estimate if estimate.converged and np.all(budget.shortfall(estimate) <= 1) else None
