"""What a martingale control is made of: a simulated path, and a hedge that reads it."""

import math
from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.core.claim import Claim, total
from jaxsdmc.core.integrand import AbstractIntegrand, Transformed, normal_like
from jaxsdmc.core.model import Model
from jaxsdmc.core.path import Path
from jaxsdmc.core.timeline import outline
from jaxsdmc.methods.preintegration.closed_form import AlongLine, ClosedForm
from jaxsdmc.methods.preintegration.entries import steps_read
from jaxsdmc.methods.preintegration.line import ModelLine
from jaxsdmc.numerics.module import Module
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.tracing.equations import has_dtype
from jaxsdmc.tracing.interpreter import equations
from jaxsdmc.tracing.primitives import is_declared_smooth

_SIDES = {"reduce_max": 1, "reduce_min": -1}
_MIN_DATES = 24  # on fewer dates, hedging an extreme gains no more than it costs


class Underlying(Module):
    """The model behind an integrand, and what the payoff reads of its path.

    Attributes:
        model: The model.
        times: Its timeline.
        dates: The steps at whose ends the payoff reads the path.
        sides: The extremes over many dates that it reads: 1 the maximum, −1 the minimum.
    """

    model: Model
    times: Float[Array, " steps"]
    dates: tuple[int, ...] = eqx.field(static=True)
    sides: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, integrand: AbstractIntegrand) -> "Underlying | None":
        """That of a claim, or of a claim that has been preintegrated through its model."""
        if isinstance(integrand, Claim):
            return cls(integrand.model, integrand.times, steps_read(integrand), _sides(integrand))
        if isinstance(integrand, AlongLine) and isinstance(line := integrand.line, ModelLine):
            return cls(line.model, line.times, line.steps, ())
        return cls.of(integrand.base) if isinstance(integrand, Transformed) else None

    @property
    def is_lognormal(self) -> bool:
        """Whether it is one asset, whose log is affine in its one normal a step."""
        steps, path = len(self.times), outline(self.model)
        if self.model.dim(steps) != steps or self.model.affine_normals(steps) is None:
            return False
        return path.shocks is not None and path.variances is not None and path.values.ndim == 1

    def simulate(self, z: Float[Array, " dim"]) -> Path:
        return self.model.path(z, self.times)

    def value_and_path(
        self, integrand: AbstractIntegrand, z: Float[Array, " dim"]
    ) -> tuple[Float[Array, ""], Path]:
        """A claim or a closed form shares the simulation. Any other runs the model for itself."""
        if isinstance(integrand, ClosedForm):
            section = integrand.line.through(z)
            assert section.path is not None
            return integrand.along(section), section.path
        path = self.simulate(z)
        if isinstance(integrand, Claim):
            return path.weight * total(integrand.discounted_legs(path)), path
        return integrand(z), path


class Hedge(Module):
    """Positions `h` that depend on the path before each step, and so gain nothing on average."""

    @abstractmethod
    def suits(self, underlying: Underlying) -> bool:
        """Whether it can read this path, since a plan may be carried to another problem."""

    @abstractmethod
    def gain(self, underlying: Underlying, path: Path, z: Float[Array, " dim"]) -> Float[Array, ""]:
        """`Σ h(path before step j) · g(normals of step j)`, for functions with `E g = 0`."""


@by_structure
def _sides(claim: Claim) -> tuple[int, ...]:
    if len(claim.times) < _MIN_DATES:
        return ()
    path = eqx.filter_eval_shape(Claim.simulate, claim, normal_like(claim))
    program, *_ = eqx.filter_make_jaxpr(Claim.discounted_legs)(claim, path)
    found = filter(_is_long_extreme, equations(program.jaxpr, skip=is_declared_smooth))
    return tuple(sorted({_SIDES[eqn.primitive.name] for eqn in found}))


def _is_long_extreme(eqn: Any) -> bool:
    """A minimum of integers is a date, such as that of a first passage, and does not count."""
    if eqn.primitive.name not in _SIDES:
        return False
    return eqn.invars[0].aval.size >= _MIN_DATES and has_dtype(eqn.invars[0], np.floating)


def before(today: Array | float, later: Float[Array, " steps"]) -> Float[Array, " steps"]:
    return jnp.append(today, later[:-1])


def running_max(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """`cummax`, within runs and then across them, which XLA runs faster."""
    run = math.isqrt(len(x))
    runs = jnp.pad(x, (0, -len(x) % run), mode="edge").reshape(-1, 1, run)
    within = jnp.where(np.tri(run, dtype=bool), runs, -np.inf).max(axis=-1)
    earlier = jnp.where(np.tri(len(runs), k=-1, dtype=bool), within[:, -1], -np.inf).max(axis=-1)
    return jnp.maximum(within, earlier[:, None]).reshape(-1)[: len(x)]
