"""Pricing many unrelated problems, each on its own model and key."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import starmap

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.checks import require_concrete
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate, as_jax, exactly
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.core.protocols import HasSpot
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.sharing import from_host
from jaxsdmc.methods.auto import Auto
from jaxsdmc.methods.preintegration.pca import PreintegratedPCA
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.random import seed_of
from jaxsdmc.pricing.batch import Bound, start_runs
from jaxsdmc.pricing.pipeline import evaluate
from jaxsdmc.products.barrier import Barrier, is_knocked_out
from jaxsdmc.products.padding import batchable, padded
from jaxsdmc.runtime.dispatch import batches
from jaxsdmc.runtime.hosts import Devices, Hosts

Problem = tuple[Model, Product, PRNGKeyArray]

_AHEAD = 128  # problems that each host sorts into batches at a time
_THREADS = 4  # Python runs on one at a time, so more of them would only wait
_TRACED = "price_many needs concrete numbers: under jit, vmap or grad use price"


def price_many(
    problems: Iterable[Problem],
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
    devices: Devices = None,
) -> Iterator[Estimate]:
    """The price of each `(model, product, key)` in turn, with little to compile and to set up.

    Products are `padded` to a few shapes. Europeans, digitals, arithmetic Asians and discrete
    barriers under Black-Scholes are planned in batches, and run side by side on several cores.
    Each result depends on its own problem alone. A bad problem raises when its turn comes.

    Args:
        problems: They are read only a little ahead of the results.
        tol: A target for each standard error.
        rtol: The same over the price. With neither, each gets up to about a second's work.
        max_samples: Where each run at a tolerance gives up.
        devices: As for `price`. Hosts take the short runs in turn, and all get every result.
    """
    return _in_turn(iter(problems), Budget(None, tol, rtol, max_samples), devices)


def _in_turn(problems: Iterator[Problem], budget: Budget, devices: Devices) -> Iterator[Estimate]:
    hosts, x64 = Hosts(devices), jax.enable_x64.value
    alone = Execution(progress=False, devices=hosts.local[0])
    runs: dict[int, Callable[[], Estimate | None]] = {}

    def finish(number: int, problem: Problem) -> Estimate:
        require_concrete(_TRACED, problem)
        result = runs.pop(number, lambda: None)
        model, product, key = problem
        if (found := from_host(hosts, number % len(hosts), problem, result)) is not None:
            return found
        if (rebate := _rebate(model, product)) is not None:
            return as_jax(rebate)
        claim = Claim(model, padded(model, product))
        return as_jax(evaluate(claim, Auto(), key, budget, Execution(False, devices))[1])

    def set_precision() -> None:  # each thread has its own settings
        jax.enable_x64(x64).__enter__()

    pool = ThreadPoolExecutor(max(_THREADS, os.cpu_count() or 1), "jaxsdmc", set_precision)
    waiting: list[tuple[int, Problem]] = []
    try:
        for window in batches(enumerate(problems), _AHEAD * len(hosts)):
            mine = window[hosts.rank :: len(hosts)]
            bound = {number: each for number, problem in mine if (each := _bind(*problem))}
            runs |= start_runs(bound, budget, alone, pool)
            yield from starmap(finish, waiting)
            waiting = window
        yield from starmap(finish, waiting)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _bind(model: Model, product: Product, key: PRNGKeyArray) -> Bound | None:
    """The problem in a shape that a batch can take. A bad one is left to raise in its turn."""
    with suppress(ValueError):
        require_concrete(_TRACED, model, product, key)
        common = batchable(model, product)
        if common is not None and _rebate(model, product) is None:
            claim = Claim(model, common)
            if PreintegratedPCA.suits(claim) and model.check():
                return claim, seed_of(key)
    return None


def _rebate(model: Model, product: Product) -> Estimate | None:
    """The exact value of a knock-out whose spot is already a hit."""
    if not (type(product) is Barrier and isinstance(model, HasSpot)):
        return None
    if not is_knocked_out(product, model.spot):
        return None
    model.check(), product.check()
    return exactly(np.asarray(product.rebate or 0.0, float_dtype()))
