"""The Greeks of many unrelated problems, each on its own model and key."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
from jaxtyping import Float

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.method import Plan
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.greeks.naming import in_fields
from jaxsdmc.greeks.padded_terms import in_own_fields, parameterised, terms_of
from jaxsdmc.greeks.parameters import ParameterisedClaim, with_fields
from jaxsdmc.greeks.pipeline import differentiate
from jaxsdmc.greeks.result import USUAL, Greeks
from jaxsdmc.greeks.verb import checked_names, stated_or_usual
from jaxsdmc.methods.auto import Auto
from jaxsdmc.numerics.random import Seed
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.batch import (
    Pad,
    batched_runs,
    on_one_date,
    rebate_due,
    short_run,
    with_the_rest,
)
from jaxsdmc.pricing.stream import Problem, Runs, in_turn
from jaxsdmc.products.padding import padded, shareable
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.runtime.hosts import Devices

Found = dict[str, Any]
"""The fields of `Greeks`, with lists of estimates for the model and the product. That of a padded
product is a dictionary, by the name of each term."""

# A sample of a barrier's Greeks costs about six of its price, and a few long runs are most of a
# book's work. So past `_ALL_SAMPLES`, derivatives take the first quarter of the price's samples.
_THINNING, _ALL_SAMPLES = 4, 2**14


def greeks_many(
    problems: Iterable[Problem],
    *,
    which: Collection[str] = USUAL,
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
    devices: Devices = None,
) -> Iterator[Greeks]:
    """The Greeks of each `(model, product, key)` in turn, with little to compile and to set up.

    Products are padded and batched as by `price_many`, and problems of different structures compile
    side by side. Padding does not show in the results: `.model` and `.product` are shaped as the
    problem's own, with a derivative in each numeric field, as from `greeks`. Each result
    depends on its own problem alone. A bad problem raises when its turn comes.

    Args:
        problems: They are read only a little ahead of the results.
        which: The named Greeks that are wanted, as for `greeks`.
        tol: A target for the standard error of each price. The derivatives take its samples;
            in a batch, the first 16,384 or the first quarter, whichever are more.
        rtol: The same over the price. With neither, each gets up to a few seconds' work.
        max_samples: Where each run at a tolerance gives up.
        devices: As for `price`. Hosts take the short runs in turn, and all get every result.
    """
    verb = _Differentiating(
        tuple(sorted(checked_names(which))), Budget(None, tol, rtol, max_samples)
    )
    return (_as_greeks(*pair) for pair in in_turn(iter(problems), verb, devices))


@dataclass
class _Differentiating:
    which: tuple[str, ...]
    budget: Budget
    refusal: str = "greeks_many needs concrete numbers: under jit or vmap use greeks"

    def short_runs(self, problems: dict[int, Problem], execution: Execution) -> list[Runs[Found]]:
        exact, sampled = partial(_exactly, self.which), partial(self._sampled, execution=execution)
        batched = batched_runs(problems, exact, sampled, self._is_complete)
        attempt = partial(self._briefly, execution)
        return with_the_rest(batched, problems, self.budget, shareable, attempt)

    def in_full(self, problem: Problem, execution: Execution) -> Found:
        return self._unbatched(problem, padded, self.budget, execution)

    def _sampled(self, plan: Plan, claim: Claim, seed: Seed, execution: Execution) -> Found | None:
        price = short_run(plan, claim, seed, self.budget, execution)
        if price is None or not self.budget.judged(price).converged:
            return None
        return _from_price(plan, claim, seed, price, self.which, execution)

    def _briefly(self, execution: Execution, problem: Problem, budget: Budget) -> Found | None:
        found = self._unbatched(problem, shareable, budget, execution)
        return found if found["price"].converged else None

    def _unbatched(
        self,
        problem: Problem,
        pad: Pad,
        stated: Budget,
        execution: Execution,
    ) -> Found:
        model, product, key = problem
        rebate = rebate_due(model, product)
        common = pad(model, product) if rebate is None else _Rebate(rebate, Dates(0.0))
        claim = None if common is product else Claim(model, common)
        own = ParameterisedClaim.of(model, product) if claim is None else parameterised(claim)
        budget = stated_or_usual(stated, self.which, own)
        return _flat(differentiate(own, Auto(), key, budget, self.which, execution), claim)

    def _is_complete(self, found: Found) -> bool:
        """Under `vmap` no second estimator takes over from one that fails."""
        estimates = [self.budget.judged(found["price"]), *parts(found, Estimate)]
        return all(each.converged.all() for each in estimates)


class _Rebate(Product):
    """What is left of a knock-out whose spot is a hit."""

    rebate: Float[Array, ""]
    today: Dates

    def legs(self, path: Path) -> list[Leg]:
        return [Leg(self.rebate, paid=self.today)]


@compiled
def _exactly(which: tuple[str, ...], claims: Claim, seeds: Seed) -> Found:
    def one(claim: Claim, seed: Seed) -> Found:
        plan, price = on_one_date(claim, seed)
        return _from_price(plan, claim, seed, price, which, Execution())

    return jax.vmap(one)(claims, seeds)


def _from_price(
    plan: Plan,
    claim: Claim,
    seed: Seed,
    price: Estimate,
    which: tuple[str, ...],
    execution: Execution,
) -> Found:
    samples = max(price.samples // _THINNING, min(price.samples, _ALL_SAMPLES))
    problem, priced = parameterised(claim), (plan, replace(price, samples=samples))
    found = differentiate(problem, plan, seed, Budget(samples), which, execution, priced=priced)
    return _flat(replace(found, price=price), claim)


def _flat(found: Greeks, claim: Claim | None) -> Found:
    """`claim` is the padded one, if there is one."""
    if claim is None:
        return dict(vars(found))
    return vars(found) | {"product": dict(zip(terms_of(claim), found.product, strict=True))}


def _as_greeks(problem: Problem, found: Found) -> Greeks:
    (model, product, _), flat = problem, Greeks(**found)
    if isinstance(flat.product, list):
        return in_fields(flat, model, product)
    shaped = in_own_fields(product, flat.product)
    return replace(flat, model=with_fields(model, flat.model), product=shaped)
