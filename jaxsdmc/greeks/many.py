"""The Greeks of many unrelated problems, each on its own model and key."""

from collections.abc import Collection, Iterable, Iterator
from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
from jaxtyping import Float

from jaxsdmc.core.checks import one_of, require_concrete
from jaxsdmc.core.claim import Claim
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.method import Plan
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Leg, Product
from jaxsdmc.core.trees import parts
from jaxsdmc.driver.budget import MAX_SAMPLES, Budget
from jaxsdmc.driver.execution import Execution
from jaxsdmc.greeks.padded_terms import in_own_fields, parameterised, terms_of
from jaxsdmc.greeks.parameters import ParameterisedClaim, with_fields, without_dropped
from jaxsdmc.greeks.result import NAMES, Greeks
from jaxsdmc.methods.auto import Auto
from jaxsdmc.numerics.random import Seed
from jaxsdmc.numerics.types import Array
from jaxsdmc.pricing.batch import SHORT, on_one_date, rebate_due, short_run, start_batches
from jaxsdmc.pricing.stream import Problem, Started, in_turn
from jaxsdmc.products.padding import padded
from jaxsdmc.runtime.compiling import briefly_compiled
from jaxsdmc.runtime.hosts import Devices

Found = dict[str, Any]
"""The fields of `Greeks`, with lists of estimates for the model and the product. A padded product
has `terms` instead, by name."""

_USUAL_NORMALS = 64  # a stepped model's are not known before it has run


def greeks_many(
    problems: Iterable[Problem],
    *,
    which: Collection[str] = ("delta", "gamma", "vega", "rho", "theta"),
    tol: float | None = None,
    rtol: float | None = None,
    max_samples: int = MAX_SAMPLES,
    devices: Devices = None,
) -> Iterator[Greeks]:
    """The Greeks of each `(model, product, key)` in turn, with little to compile and to set up.

    Products are padded and batched as by `price_many`, and problems of different structures compile
    side by side. Padding does not show in the results: `.model` and `.product` have the shapes of
    the problem's own, with a derivative in each numeric field, as they do from `greeks`. Each result
    depends on its own problem alone. A bad problem raises when its turn comes.

    Args:
        problems: They are read only a little ahead of the results.
        which: The named Greeks that are wanted, as for `greeks`.
        tol: A target for the standard error of each price. The derivatives take the same samples.
        rtol: The same over the price. With neither, each gets up to a few seconds' work.
        max_samples: Where each run at a tolerance gives up.
        devices: As for `price`. Hosts take the short runs in turn, and all get every result.
    """
    names = [
        one_of("which", each, *NAMES) for each in ([which] if isinstance(which, str) else which)
    ]
    verb = _Differentiating(tuple(sorted(set(names))), Budget(None, tol, rtol, max_samples))
    return (_as_greeks(*pair) for pair in in_turn(iter(problems), verb, devices))


@dataclass
class _Differentiating:
    which: tuple[str, ...]
    budget: Budget
    refusal: str = "greeks_many needs concrete numbers: under jit or vmap use greeks"

    def start(
        self, problems: dict[int, Problem], execution: Execution, pool: Executor
    ) -> Started[Found]:
        exact, sampled = partial(_exactly, self.which), partial(self._sampled, execution=execution)
        runs = start_batches(problems, exact, sampled, self._settles, pool)
        others = {number: problem for number, problem in problems.items() if number not in runs}
        return runs | {
            n: pool.submit(self._briefly, p, execution).result for n, p in others.items()
        }

    def in_full(self, problem: Problem, execution: Execution) -> Found:
        return self._unbatched(problem, self.budget, execution)

    def _sampled(self, plan: Plan, claim: Claim, seed: Seed, execution: Execution) -> Found | None:
        price = short_run(plan, claim, seed, self.budget, execution)
        if price is None or not self.budget.judged(price).converged:
            return None
        found = _door(parameterised(claim), plan, seed, self.budget, execution, self.which, price)
        return _flat(found, claim)

    def _briefly(self, problem: Problem, execution: Execution) -> Found | None:
        """A thread cannot be interrupted, so a long run is left to its turn, and so is a bad one."""
        with suppress(ValueError):
            require_concrete(self.refusal, problem)
            most = SHORT // max(Claim(*problem[:2]).dim, _USUAL_NORMALS)
            found = self._unbatched(problem, self.budget.capped(most), execution)
            return found if self._settles(found) or not self.budget.has_tolerance else None
        return None

    def _unbatched(self, problem: Problem, budget: Budget, execution: Execution) -> Found:
        model, product, key = problem
        rebate = rebate_due(model, product)
        common = padded(model, product) if rebate is None else _Rebate(rebate, Dates(0.0))
        claim = None if common is product else Claim(model, common)
        own = ParameterisedClaim.of(model, product) if claim is None else parameterised(claim)
        return _flat(_door(own, Auto(), key, budget, execution, self.which), claim)

    def _settles(self, found: Found) -> bool:
        return bool(self.budget.judged(found["price"]).converged)


class _Rebate(Product):
    """What is left of a knock-out whose spot is a hit."""

    rebate: Float[Array, ""]
    today: Dates

    def legs(self, path: Path) -> list[Leg]:
        return [Leg(self.rebate, paid=self.today)]


@briefly_compiled
def _exactly(which: tuple[str, ...], claims: Claim, seeds: Seed) -> Found:
    def one(claim: Claim, seed: Seed) -> Found:
        plan, price = on_one_date(claim, seed)
        found = _door(
            parameterised(claim), plan, seed, Budget(price.samples), Execution(), which, price
        )
        return _flat(found, claim)

    return jax.vmap(one)(claims, seeds)


def _flat(found: Greeks, claim: Claim | None) -> Found:
    """`claim` is the padded one, if there is one."""
    flat = {name: each for name, each in vars(found).items() if name != "product"}
    flat["model"], fields = parts(found.model, Estimate), parts(found.product, Estimate)
    if claim is None:
        return flat | {"product": fields}
    return flat | {"terms": dict(zip(terms_of(claim), fields, strict=True))}


def _as_greeks(problem: Problem, found: Found) -> Greeks:
    model, product, _ = problem
    if (terms := found.get("terms")) is None:
        shaped = with_fields(without_dropped(product, model), found["product"])
    else:
        shaped = in_own_fields(product, terms)
    named = {name: found[name] for name in ("price", *NAMES)}
    return Greeks(**named, model=with_fields(model, found["model"]), product=shaped)


def _door(problem, method, key, budget, execution, which, price=None):
    from jaxsdmc.greeks.naming import name_greeks
    from jaxsdmc.greeks.policy_error import with_policy_error
    from jaxsdmc.greeks.selection import EstimatorSelection

    if price is None:
        selection = EstimatorSelection.begin(problem, method, key, budget, execution)
    else:
        selection = EstimatorSelection(problem, method, price, key, execution, None, 0.0)
    name = partial(name_greeks, model=problem.fixed.model, product=None, which=which)
    return with_policy_error(name(selection), selection, name)
