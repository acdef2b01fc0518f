"""`Scheme`: one step in the discretisation of a stochastic differential equation."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics.types import Array

Time = Float[Array, ""]
State = Float[Array, "*state"]
Noise = Float[Array, " noises"]


class Equation(NamedTuple):
    """`dx = drift(t, x) dt + diffusion(t, x, dW)`, where `diffusion` is linear in `dW`."""

    drift: Callable[[Time, State], State]
    diffusion: Callable[[Time, State, Noise], State]
    noises: int = 1

    def over_noises(self, term: Callable[..., State], *rows: Float[Array, "noises ..."]) -> State:
        """The sum of `term(axis, ...)` over the noises, with a row of each array for each."""
        axes = jnp.eye(self.noises)
        if self.noises == 1:
            return term(axes[0], *(each[0] for each in rows))
        return jax.vmap(term)(axes, *rows).sum(axis=0)


class Scheme(eqx.Module):
    """A rule for one time step. A subclass states its orders and writes `step`.

    Attributes:
        weak_order: Bias falls as the step length to this power, where coefficients are smooth.
        derivatives: How often the rule differentiates the coefficients.
        needs_commuting: Whether it is wrong where the order of the noises matters.
    """

    weak_order: ClassVar[int] = 1
    derivatives: ClassVar[int] = 0
    needs_commuting: ClassVar[bool] = False

    @abstractmethod
    def step(
        self, equation: Equation, t: Time, dt: Time, x: State, z: Float[Array, " normals"]
    ) -> State:
        """The state at `t + dt`. The first normals are the Brownian increments over `√dt`."""

    def normals(self, noises: int) -> int:
        """How many normals a step takes."""
        return noises


class SecondOrderScheme(Scheme):
    """A scheme with a further normal for each pair of noises, which stands for their Lévy area."""

    weak_order = 2

    def normals(self, noises: int) -> int:
        return noises * (noises + 1) // 2

    def increments(
        self, noises: int, dt: Time, z: Float[Array, " normals"]
    ) -> tuple[Noise, Float[Array, "noises noises"]]:
        """`dW`, and twice the iterated Itô integrals less `dW dWᵀ`, right in their moments."""
        corrections = -np.eye(noises)
        if noises > 1:
            pair = np.zeros((noises, noises), int)
            pair[np.triu_indices(noises, 1)] = np.arange(noises, len(z))
            upper = jnp.triu(z[pair], 1)
            corrections = corrections + upper - upper.T
        return jnp.sqrt(dt) * z[:noises], dt * corrections


def along(f: Callable[[State], State], x: State, direction: State) -> State:
    """The derivative of `f` at `x` along `direction`."""
    return jax.jvp(f, (x,), (direction,))[1]
