"""A user's own stochastic differential equation."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, PyTree

from jaxsdmc.core.checks import Numbers, Requirement, as_arrays, numbers, without_times
from jaxsdmc.core.model import Stepping
from jaxsdmc.core.path import Path
from jaxsdmc.core.protocols import MarkovChain
from jaxsdmc.models.coefficients import ClockedModel, coefficient
from jaxsdmc.models.curve import Curve, Term, accrued, term
from jaxsdmc.models.schemes.euler import Euler
from jaxsdmc.models.schemes.runge_kutta import RungeKutta
from jaxsdmc.models.schemes.scheme import Equation, Noise, Scheme, State, along
from jaxsdmc.models.stepped import Scalar, Steps
from jaxsdmc.numerics.annotations import smooth
from jaxsdmc.numerics.arrays import float_dtype, matmul, stop_gradient
from jaxsdmc.numerics.types import Array
from jaxsdmc.runtime.compiling import compiled

Coefficient = Callable[[Scalar, State, Any], Any]

_FEW_NOISES = 4  # past so many, weak order 2 costs more normals than it saves steps


class SDE(ClockedModel):
    """`dx = drift(t, x, params) dt + diffusion(t, x, params) dW`, in any dimension.

    Products see the entries of `x` as assets. `z.reshape(steps, -1)[j]` drives step `j`: first a
    normal for each noise, then, under a scheme of weak order 2, one for each pair of noises.

    Args:
        initial: Today's state: a number, or a list of them.
        drift: Returns the shape of `x`.
        diffusion: Returns the shape of `x`, for an independent noise to each entry, or that shape
            with a last axis for the noises.
        params: A pytree for both functions. Its numbers are parameters of the model.
        rate: The interest rate, which only discounts: a number or a `Curve`.
        steps: The least number of steps to the last date. Left out, the library chooses it.
        scheme: Left out, `RungeKutta()` up to four noises, and `Euler()` past that.
    """

    initial: State
    drift: Coefficient
    diffusion: Coefficient
    params: PyTree
    rate: Term
    noises: int = eqx.field(static=True)

    def __init__(
        self,
        initial: Numbers,
        drift: Coefficient,
        diffusion: Coefficient,
        params: PyTree = None,
        rate: Numbers | Curve = 0.0,
        *,
        steps: int | None = None,
        scheme: Scheme | None = None,
    ) -> None:
        self.initial = numbers("initial", initial, (0, 1))
        if not self.initial.size:
            raise ValueError("initial must hold at least one number, but is empty")
        params = without_times("params", params)
        self.params = as_arrays(jax.tree.map(lambda x: float(x) if type(x) is int else x, params))
        state, examples = self.initial.shape, (np.zeros(()), self.initial, self.params)
        self.drift, shape = coefficient("drift", drift, "drift(t, x, params)", *examples)
        if shape not in ((), state):
            raise ValueError(
                f"drift must return the shape of initial, {state}, but returns {shape}"
            )
        self.diffusion, shape = coefficient(
            "diffusion", diffusion, "diffusion(t, x, params)", *examples
        )
        if shape not in ((), state) and (shape[:-1] != state or not shape[-1]):
            raise ValueError(
                f"diffusion must return the shape of initial, {state}, or that with a last axis "
                f"for the noises, but returns {shape}"
            )
        self.noises = shape[-1] if len(shape) > len(state) else self.initial.size
        self.rate = term("rate", rate)
        super().__init__(steps=steps, scheme=scheme)

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if self._scheme.needs_commuting and self.noises > 1:
            yield Requirement(
                _commutes(stop_gradient(as_arrays(self))),
                lambda: (
                    f"scheme {type(self.scheme).__name__} needs noises that commute, and those of "
                    "diffusion do not: use Euler, RungeKutta or WeakOrder2"
                ),
            )

    @property
    def _scheme(self) -> Scheme:
        return self.scheme or (RungeKutta() if self.noises <= _FEW_NOISES else Euler())

    @property
    def stepping(self) -> Stepping:
        return Stepping(self._scheme.weak_order, self.steps is not None)

    def dim(self, steps: int) -> int:
        return steps * self._scheme.normals(self.noises)

    def path(self, z: Float[Array, " dim"], times: Float[Array, " steps"]) -> Path:
        steps = Steps.to(times)
        equation = Equation(self._velocity, self._shock, self.noises)
        values, shocks = steps.solve(self._scheme, equation, self.initial, z)

        midway = (steps.starts + steps.ends) / 2, (steps.before(self.initial, values) + values) / 2
        rates, correlation = jax.vmap(self._covariance)(*midway)
        return Path(
            times,
            self.initial,
            values,
            jnp.exp(-accrued(self.rate, times)),
            variances=steps.integral(rates),
            logarithmic=False,
            correlation=correlation,
            shocks=shocks,
        )

    def markov_chain(self, times: Float[Array, " steps"]) -> MarkovChain | None:
        if self.initial.ndim or self.dim(1) > 1:
            return None
        steps, equation = Steps.to(times), Equation(self._velocity, self._shock)

        def advance(x: Scalar, z: Scalar, row: tuple[Scalar, Scalar]) -> Scalar:
            return self._scheme.step(equation, *row, x, z[None])

        return steps.chain(advance, (steps.starts, steps.lengths), self.initial)

    def _covariance(self, t: Scalar, x: State) -> tuple[State, Float[Array, "n n"] | None]:
        """Each entry's variance in a year, and their correlation if they share their noises."""
        loadings = self._read(self.diffusion, t, x, self.params)
        if loadings.ndim <= x.ndim:
            return loadings**2 + jnp.zeros_like(x), None
        rates = (loadings**2).sum(axis=-1)
        with smooth():
            rows = loadings * lax.rsqrt(jnp.where(rates > 0, rates, 1.0))[..., None]
        return rates, matmul(rows, rows.T) if x.ndim else None

    def _velocity(self, t: Scalar, x: State) -> State:
        return jnp.broadcast_to(self._read(self.drift, t, x, self.params), x.shape)

    def _shock(self, t: Scalar, x: State, dw: Noise) -> State:
        loadings = self._read(self.diffusion, t, x, self.params)
        return matmul(loadings, dw) if loadings.ndim > x.ndim else loadings * dw.reshape(x.shape)


@compiled
def _commutes(model: SDE) -> Bool[Array, ""]:
    """Whether two mixtures of the noises commute, at several times and states about today's."""
    size, tolerance = model.initial.size, 1e3 * np.finfo(float_dtype()).eps
    scatter = np.cos(np.arange(8 * (size + 2 * model.noises)) ** 2 + 1.0).reshape(8, -1)

    def holds_at(t: Scalar, row: Float[Array, " entries"]) -> Bool[Array, ""]:
        offsets = row[:size].reshape(model.initial.shape)
        x = model.initial + offsets * jnp.where(model.initial == 0, 1.0, model.initial) / 2
        one, other = row[size:].reshape(2, -1)
        forth, back = (
            along(partial(model._shock, t, dw=a), x, model._shock(t, x, b))
            for a, b in ((one, other), (other, one))
        )
        return ~(abs(forth - back).max() > tolerance * (abs(forth) + abs(back)).max())

    return jax.vmap(holds_at)(jnp.geomspace(0.01, 10.0, 8), jnp.asarray(scatter)).all()
