"""Least squares by an optax optimizer, where each residual and its gradient is a run of its own."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsdmc.numerics.arrays import matmul
from jaxsdmc.numerics.types import Array

_HALVINGS = 8
_DAMPING = 1e-3
_NOISE = 0.25  # descent stops where a step would gain less than this share of the prices' variance
_STALL = 1e-6  # plus this share of the loss

Point = Float[Array, " size"]


class Misfit(NamedTuple):
    """Weighted residuals at one point. The Jacobian is expensive, so it is computed on request."""

    residuals: Float[np.ndarray, " quotes"]
    stderr: Float[np.ndarray, " quotes"]
    jacobian: Callable[[], Float[np.ndarray, "quotes size"]]

    @property
    def loss(self) -> float:
        return float(self.residuals @ self.residuals) / 2


class Descent(NamedTuple):
    point: Point  # the best that was seen
    losses: list[float]
    reason: str  # why it has not converged, if it has not


def levenberg_marquardt() -> Any:
    """Damped Gauss-Newton steps of length at most 1, as an optax optimizer."""
    import optax  # slow to import

    def update(
        gradient: Point, state: Any, params: Point, *, value: Array, value_fn: Any, **_: Any
    ) -> tuple[Point, Any]:
        curvature = jax.hessian(value_fn)(params)
        floor = 100 * np.finfo(params.dtype).eps * jnp.trace(curvature)
        damping = _DAMPING * jnp.linalg.norm(gradient) + value * _DAMPING + floor
        return -jnp.linalg.solve(curvature + damping * np.eye(len(params)), gradient), state

    damped = optax.GradientTransformationExtraArgs(lambda _: optax.EmptyState(), update)
    return optax.chain(damped, optax.clip_by_global_norm(1.0))


def descend(
    misfit: Callable[[Point], Misfit | None], size: int, optimizer: Any, max_steps: int
) -> Descent:
    """Minimise from 0. `misfit` is `None` at a point that the model does not allow."""
    import optax

    downhill_only = optimizer is None
    optimizer = optax.with_extra_args_support(optimizer or levenberg_marquardt())

    @jax.jit
    def propose(point: Point, state: Any, residuals: Array, jacobian: Array) -> tuple[Point, Any]:
        def nearby(other: Point) -> Float[Array, ""]:
            """The loss with linearised residuals, which is all that a line search may see."""
            return ((residuals + matmul(jacobian, other - point)) ** 2).sum() / 2

        value, grad = jax.value_and_grad(nearby)(point)
        return optimizer.update(grad, state, point, value=value, grad=grad, value_fn=nearby)

    point = best = np.zeros(size)
    here, state = misfit(point), jax.jit(optimizer.init)(point)
    if here is None or not np.isfinite(here.loss):
        raise ValueError("model must give every product a finite price to start from, but does not")
    losses = [here.loss]
    while True:
        jacobian = here.jacobian()
        if not np.isfinite(jacobian).all():
            return Descent(best, losses, "a price has no derivative in a free field")
        if not jacobian.any():
            return Descent(best, losses, "no price moves with the free fields: start elsewhere")
        if _is_stationary(here, jacobian):
            return Descent(point, losses, "")
        if len(losses) > max_steps:
            return Descent(best, losses, "the loss was still falling after max_steps")
        step, state = propose(point, state, here.residuals, jacobian)
        for halving in range(_HALVINGS):
            trial = point + np.asarray(step) / 2**halving
            there = misfit(trial)
            if there is not None and there.loss < (here.loss if downhill_only else np.inf):
                break
        else:
            return Descent(best, losses, "no step lowered the loss: try more samples")
        best = trial if there.loss < min(losses) else best
        point, here = trial, there
        losses.append(here.loss)


def _is_stationary(here: Misfit, jacobian: Float[np.ndarray, "quotes size"]) -> bool:
    """Whether the best step of length at most about 1 would gain less than the noise."""
    left, sizes, _ = np.linalg.svd(jacobian, full_matrices=False)
    along = np.abs(left.T @ here.residuals)
    gain = (along**2 - np.maximum(along - sizes, 0) ** 2).sum() / 2
    noise = np.where(np.isfinite(here.stderr), here.stderr, 0.0)
    return gain <= _NOISE * (noise @ noise) / 2 + _STALL * here.loss
