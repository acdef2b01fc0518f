"""Pricing many unrelated problems, each on its own model and key."""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import cycle
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsdmc.core.estimate import Estimate, as_jax, exactly
from jaxsdmc.core.method import SAMPLING
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.eager import run_eagerly
from jaxsdmc.driver.execution import Execution
from jaxsdmc.driver.sharing import from_host
from jaxsdmc.methods.sobol import SobolPlan
from jaxsdmc.numerics.arrays import float_dtype
from jaxsdmc.numerics.random import fold, seed_of
from jaxsdmc.numerics.tracers import is_traced, on_host
from jaxsdmc.pricing.lognormal.coefficients import lognormal
from jaxsdmc.pricing.price import price
from jaxsdmc.products.barrier import Barrier, is_knocked_out
from jaxsdmc.products.padding import padded
from jaxsdmc.runtime.hosts import Devices, Hosts

Problem = tuple[Model, Product, PRNGKeyArray]

_AHEAD = 64  # problems begun before their turn
_THREADS = 4  # Python runs on one at a time, so more of them would only wait
_SHORT = 2**26  # normals: about a second's work, past which a tuned plan earns its cost
_BLOCK = 256  # a first round has no more samples in a replicate
_DEFAULT_RTOL, _DEFAULT_NORMALS = 1e-5, 2**24


class _Plan(SobolPlan):
    @property
    def name(self) -> str:
        return "Preintegrated(Sobol(PCA))"

    def batch(self, points: int) -> int:
        return _BLOCK


class _Lenient(Budget):
    """It stops at its tolerance, but leaves it to the user's own budget to judge the result."""

    def judged(self, estimate: Estimate) -> Estimate:
        return estimate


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
    barriers under flat Black-Scholes share a few kernels, and run side by side on several cores.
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
    hosts = Hosts(devices)
    limits: dict[str, Any] = {
        name: getattr(budget, name) for name in ("tol", "rtol", "max_samples")
    }
    x64 = jax.enable_x64.value  # each thread has its own settings
    alone = Execution(progress=False, devices=hosts.local[0])

    def attempt(problem: Problem) -> Estimate | None:
        with jax.enable_x64(x64):
            return _quickly(*problem, budget, alone)

    def finish(problem: Problem, rank: int, quick: Future[Estimate | None]) -> Estimate:
        if (estimate := from_host(hosts, rank, problem, quick.result)) is not None:
            return estimate
        model, product, key = problem
        return price(model, padded(model, product), key, progress=False, devices=devices, **limits)

    pool = ThreadPoolExecutor(max(_THREADS, os.cpu_count() or 1), thread_name_prefix="jaxsdmc")
    pending: deque[tuple[Problem, int, Future[Estimate | None]]] = deque()
    try:
        for problem, rank in zip(problems, cycle(range(len(hosts)))):
            quick = pool.submit(attempt, problem) if rank == hosts.rank else Future()
            pending.append((problem, rank, quick))
            if len(pending) > _AHEAD * len(hosts):
                yield finish(*pending.popleft())
        while pending:
            yield finish(*pending.popleft())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _quickly(
    model: Model, product: Product, key: PRNGKeyArray, budget: Budget, execution: Execution
) -> Estimate | None:
    """The estimate, of a dead trade, or of one with a lognormal form that a short run settles."""
    if is_traced(model, product, key):
        raise ValueError("price_many needs concrete numbers: under jit, vmap or grad use price")
    model, product = on_host((model, product))
    if (rebate := _rebate_due(model, product)) is not None:
        return rebate
    integrand = lognormal(model, product)
    if integrand is None:
        return None
    model.check(), product.check()
    normals = _SHORT if budget.has_tolerance else _DEFAULT_NORMALS
    rtol = budget.rtol if budget.has_tolerance else _DEFAULT_RTOL
    short = _Lenient(None, budget.tol, rtol, min(normals // integrand.dim, budget.max_samples))
    estimate = run_eagerly(_Plan(), integrand, fold(seed_of(key), SAMPLING), short, execution)
    return estimate if budget.judged(estimate).converged else None


def _rebate_due(model: Model, product: Product) -> Estimate | None:
    """The exact value of a knock-out whose spot is already a hit."""
    spot = getattr(model, "spot", None)
    if type(product) is not Barrier or not isinstance(spot, np.ndarray):
        return None
    model.check(), product.check(), product.prepare(spot.shape)
    if not is_knocked_out(product, spot):
        return None
    return as_jax(exactly(np.asarray(product.rebate or 0.0, float_dtype())))
