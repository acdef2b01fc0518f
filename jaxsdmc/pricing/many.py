"""Pricing many unrelated problems, each on its own model and key."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial

import jax

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.estimate import Estimate, as_jax, exactly
from jaxsdmc.core.model import Model
from jaxsdmc.core.product import Product
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.exercise.padding import with_idle_dates
from jaxsdmc.methods.auto import Auto
from jaxsdmc.numerics.random import Seed
from jaxsdmc.pricing.batch import (
    Pad,
    batched_runs,
    on_one_date,
    rebate_due,
    short_run,
    with_the_rest,
)
from jaxsdmc.pricing.pipeline import evaluate
from jaxsdmc.pricing.stream import Problem, Runs, in_turn
from jaxsdmc.products.padding import padded, shareable
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.runtime.hosts import Devices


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
    barriers under Black-Scholes are planned in batches. Short runs of any kind compile and run side
    by side on several cores. Each result depends on its own problem alone. A bad problem raises
    when its turn comes.

    Args:
        problems: They are read only a little ahead of the results.
        tol: A target for each standard error.
        rtol: The same over the price. With neither, each gets up to about a second's work.
        max_samples: Where each run at a tolerance gives up.
        devices: As for `price`. Hosts take the short runs in turn, and all get every result.
    """
    verb = _Pricing(Budget(None, tol, rtol, max_samples))
    return (estimate for _, estimate in in_turn(iter(problems), verb, devices))


@dataclass
class _Pricing:
    budget: Budget
    refusal: str = "price_many needs concrete numbers: under jit, vmap or grad use price"

    def short_runs(
        self, problems: dict[int, Problem], execution: Execution
    ) -> list[Runs[Estimate]]:
        sampled = partial(short_run, budget=self.budget, execution=execution)
        batched = batched_runs(problems, _priced, sampled, self._settles)
        attempt = partial(self._briefly, execution)
        return with_the_rest(batched, problems, self.budget, _shareable, attempt)

    def in_full(self, problem: Problem, execution: Execution) -> Estimate:
        return as_jax(_unbatched(problem, padded, self.budget, execution))

    def _briefly(self, execution: Execution, problem: Problem, budget: Budget) -> Estimate | None:
        estimate = _unbatched(problem, _shareable, budget, execution)
        return as_jax(estimate) if estimate.converged else None

    def _settles(self, estimate: Estimate) -> bool:
        return bool(self.budget.judged(estimate).converged)


def _shareable(model: Model, product: Product) -> Product:
    return with_idle_dates(model, shareable(model, product))


def _unbatched(problem: Problem, pad: Pad, budget: Budget, execution: Execution) -> Estimate:
    model, product, key = problem
    if (rebate := rebate_due(model, product)) is not None:
        return exactly(rebate)
    return evaluate(Claim(model, pad(model, product)), Auto(), key, budget, execution)[1]


@compiled
@jax.vmap
def _priced(claim: Claim, seed: Seed) -> Estimate:
    return on_one_date(claim, seed)[1]
