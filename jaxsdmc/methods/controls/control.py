"""The interface of a control variate, and a concatenation of several."""

from abc import abstractmethod
from typing import Self

import jax.numpy as jnp
from jaxtyping import Float

from jaxsdmc.core.integrand import AbstractIntegrand
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array


class Control(Module):
    """Functions of `z` whose means are known exactly, at whatever parameters the integrand has."""

    @abstractmethod
    def values(self, integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        """The controls at `z`."""

    @abstractmethod
    def means(self, integrand: AbstractIntegrand) -> Float[Array, " n"]:
        """Their means."""

    def prepare(self, integrand: AbstractIntegrand) -> "Control":
        """This control as it is sampled. It runs once for each call, outside compiled code."""
        return self


class Controls(Control):
    """Several controls, side by side."""

    parts: tuple[Control, ...]

    def values(self, integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        return jnp.concatenate([part.values(integrand, z) for part in self.parts])

    def means(self, integrand: AbstractIntegrand) -> Float[Array, " n"]:
        return jnp.concatenate([part.means(integrand) for part in self.parts])

    def prepare(self, integrand: AbstractIntegrand) -> Self:
        return type(self)(tuple(part.prepare(integrand) for part in self.parts))

    def errors(self, integrand: AbstractIntegrand, z: Float[Array, " dim"]) -> Float[Array, " n"]:
        """The values less their means. The driver hoists the means out of its loop."""
        return self.values(integrand, z) - self.means(integrand)
