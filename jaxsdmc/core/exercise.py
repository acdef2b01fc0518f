"""Products with early exercise, and how their policy is fitted and carried by a plan."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.claim import Claim
from jaxsdmc.core.dates import Dates
from jaxsdmc.core.estimate import Estimate
from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.core.method import Wrapper
from jaxsdmc.core.path import Path
from jaxsdmc.core.product import Product
from jaxsdmc.core.trees import map_parts, parts
from jaxsdmc.numerics import xp
from jaxsdmc.numerics.random import Seed, normals
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.compiling import compiled
from jaxsdmc.tracing.hoisting import hoisted

T = TypeVar("T")

_BLOCK = 256  # paths simulated at once; only what the policy observes of them is kept


class Choices(NamedTuple):
    """One path under a policy, at today and each exercise date. Amounts are discounted to today."""

    exercise: Float[Array, " dates"]  # what exercising pays
    european: Float[Array, " dates"]  # the value of holding to maturity, as a control; or all 0
    stops: Bool[Array, " dates"]  # whether the policy exercises, if it has not yet
    hedges: Float[Array, " dates"]  # martingale increments until the next date

    def after(self, date: Array | int = -1) -> Float[Array, ""]:
        """The policy's payoff, less its control variates, if it may exercise only after `date`."""
        index = np.arange(len(self.stops))
        stop = jnp.where(self.stops & (index > date), index, index[-1]).min()
        gains = jnp.where((date <= index) & (index < stop), self.hedges, 0.0)
        premium = (jnp.where(index == stop, self.exercise - self.european, 0.0) - gains).sum()
        return self.european[xp.maximum(date, 0)] + premium


class Exercisable(Product):
    """A product that needs an exercise policy. Planning fits one, and the plan keeps it."""

    dates: Dates  # today, and each later date on which it may be exercised
    policy: PyTree  # `None` until a plan puts its own here

    @abstractmethod
    def observe(self, path: Path) -> PyTree:
        """The state on which the policy is fitted and evaluated."""

    @abstractmethod
    def training_paths(self, observed: PyTree) -> int:
        """How many paths a fit needs, given the shapes of what is observed on one."""

    @abstractmethod
    def fit(self, observed: PyTree) -> PyTree:
        """The policy, from what is observed on many paths, which are on the leading axis."""

    @abstractmethod
    def choices(self, path: Path) -> Choices: ...


def exercisable(claim: Claim) -> Exercisable:
    assert isinstance(claim.product, Exercisable)
    return claim.product


def undecided_claim(integrand: PyTree) -> Claim | None:
    """The first claim within an integrand whose product still lacks its policy."""
    claims = (each for each in parts(integrand, Claim) if isinstance(each.product, Exercisable))
    return next((each for each in claims if exercisable(each).policy is None), None)


def with_policy(integrand: T, policy: PyTree) -> T:
    def decided(product: Exercisable) -> Exercisable:
        return eqx.tree_at(lambda each: each.policy, product, policy, is_leaf=lambda x: x is None)

    return map_parts(decided, Exercisable, integrand)


class ExercisingPlan(Wrapper):
    """A plan for a product with early exercise. Unlike tuning, its policy is part of the price:
    at parameters far from those of the fit, the price is a lower bound that is less tight."""

    policy: PyTree

    shareable = False

    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return with_policy(integrand, self.policy)

    def conclude(self, estimate: Estimate) -> Estimate:
        estimate = self.inner.conclude(estimate)
        return replace(estimate, lower_bound=np.ones(estimate.value.shape, bool))


@by_structure
def training_paths(claim: Claim) -> int:
    observed = eqx.filter_eval_shape(_observe, claim, np.zeros(claim.dim))
    return -(-exercisable(claim).training_paths(observed) // _BLOCK) * _BLOCK


@compiled
def fit_policy(claim: Claim, seed: Seed) -> PyTree:
    def block(numbers: Array) -> PyTree:
        return jax.vmap(lambda z: _observe(claim, z))(normals(seed, numbers, claim.dim))

    numbers = jnp.arange(training_paths(claim), dtype=np.uint32).reshape(-1, _BLOCK)
    blocks = lax.map(hoisted(block, numbers[0]), numbers)
    return exercisable(claim).fit(jax.tree.map(lambda x: lax.collapse(x, 0, 2), blocks))


def _observe(claim: Claim, z: Float[Array, " dim"]) -> PyTree:
    return exercisable(claim).observe(claim.simulate(z))
