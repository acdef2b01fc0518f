"""Keeping LAPACK from waiting on XLA's thread pool.

On a CPU, jaxlib deals a batch of matrices to the pool, and blocks until they are done. The caller
is often one of the pool's own threads, so as many such calls as there are cores wait for ever. A
single matrix is worked on by the thread that asks. The library's own kernels call no LAPACK, but a
user's payoff or model may, and sampling turns each of its calls into a batch.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.rewriting import evaluate, rewritten

T = TypeVar("T")

# fmt: off
_ROUTINES = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu",
             "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
# fmt: on


def unbatched(program: T) -> T:
    """A jaxpr in which LAPACK gets one matrix at a time: the very same object if it did so."""
    return rewritten(program, _rule)


def with_lapack_unbatched(fn: Callable[..., T]) -> Callable[..., T]:
    """The same for a function of pytrees of arrays."""

    @wraps(fn)
    def wrapper(*arguments: PyTree) -> T:
        traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*arguments)
        arrays = jax.tree.leaves(arguments)
        results = jax.core.eval_jaxpr(unbatched(traced.jaxpr), traced.consts, *arrays)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return wrapper


def _rule(step: core.JaxprEqn) -> Callable[..., Sequence[Array]] | None:
    if step.primitive.name in _ROUTINES:
        avals: list[Any] = [atom.aval for atom in step.invars]
        batch = max((aval.shape for aval in avals), key=len)[:-2]
        return partial(_in_turn, step, batch) if math.prod(batch) > 1 else None
    if step.primitive.name == "custom_jvp_call":
        body = step.params["call_jaxpr"]
        if (looped := unbatched(body)) is not body:
            return _with_unbatched_rule(step, looped)
    return None


def _in_turn(step: core.JaxprEqn, batch: tuple[int, ...], *inputs: Array) -> list[Array]:
    rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in inputs]
    results = lax.map(lambda row: evaluate(step, *row), rows)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


def _with_unbatched_rule(step: core.JaxprEqn, body: core.ClosedJaxpr) -> Callable[..., list[Array]]:
    """A derivative rule, such as a determinant's, is traced later, and calls LAPACK of its own."""
    call = jax.custom_jvp(lambda *inputs: jax.core.eval_jaxpr(body.jaxpr, body.consts, *inputs))
    call.defjvp(with_lapack_unbatched(lambda x, dx: jax.jvp(partial(evaluate, step), x, dx)))
    return lambda *inputs: call(*inputs)
