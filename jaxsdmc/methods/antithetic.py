"""Antithetic sampling."""

import jax.numpy as jnp
from jaxtyping import Float, PRNGKeyArray

from jaxsdmc.core.integrand import AbstractIntegrand, Transformed
from jaxsdmc.core.method import Block, Method, Plan, Wrapper
from jaxsdmc.core.product import Leg
from jaxsdmc.methods.plain import Plain
from jaxsdmc.methods.stacking import Layer
from jaxsdmc.numerics.types import Array


class Antithetic(Layer):
    """Averages the payoff at `z` and at `−z`, which cancels the part of it that is odd.

    A pair is one observation, and uses two samples of the budget.

    Args:
        inner: The method that draws `z`.
    """

    inner: Method = Plain()

    stage = 3
    twice = "an antithetic average is even, so averaging it again only doubles the work"

    def plan_layer(self, integrand: AbstractIntegrand, key: PRNGKeyArray) -> Plan:
        return AntitheticPlan(CountedTwice(self.inner.plan(AntitheticAverage(integrand), key)))


class AntitheticAverage(Transformed):
    def __call__(self, z: Float[Array, " dim"]) -> Float[Array, "..."]:
        return (self.base(z) + self.base(-z)) / 2

    def legs(self, z: Float[Array, " dim"]) -> list[Leg]:
        return [leg.scaled(0.5) for leg in self.base.legs(z) + self.base.legs(-z)]

    def smooth_part(self, z: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.base.smooth_part(z)


class AntitheticPlan(Wrapper):
    def transform(self, integrand: AbstractIntegrand) -> AbstractIntegrand:
        return AntitheticAverage(integrand)


class CountedTwice(Wrapper):
    """Charges each antithetic pair two samples of the budget.

    The inner plan's values `a, b` are returned as `2a, 2b, 0, 0`. That changes neither the mean,
    nor the standard error that the driver computes from differences of consecutive samples.
    """

    def sample(self, integrand: AbstractIntegrand, block: Block) -> Float[Array, "size ..."]:
        start, first, points = (each // 2 for each in (block.start, block.first, block.points))
        half = Block(block.seed, block.replicate, start, first, points, max(block.size // 2, 2))
        values = 2 * self.inner.sample(integrand, half)
        pairs = values.reshape(-1, 2, *values.shape[1:])
        places = jnp.concatenate([pairs, jnp.zeros_like(pairs)], axis=1)
        return places.reshape(-1, *values.shape[1:])[: block.size]

    def resolve(self, integrand: AbstractIntegrand) -> tuple[Plan, AbstractIntegrand]:
        sampler, sampled = self.inner.resolve(integrand)
        return CountedTwice(sampler), sampled

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def evaluations(self) -> int:
        return 2 * self.inner.evaluations

    @property
    def first_round(self) -> int:
        return 2 * self.inner.first_round

    def replicates(self, samples: int) -> int:
        if samples < 8:
            raise ValueError(f"samples must be at least 8 for Antithetic, but is {samples}")
        try:
            return self.inner.replicates(samples // 2)
        except ValueError as error:
            raise ValueError(f"{error}. Antithetic has halved the {samples:,} given") from None

    def points(self, wanted: int) -> int:
        return 2 * max(self.inner.points(wanted // 2), 2)

    def batch(self, points: int) -> int | None:
        size = self.inner.batch(points // 2)
        return None if size is None else 2 * size
