"""Keeping LAPACK from waiting on XLA's thread pool.

On a CPU, jaxlib splits a batch of matrices over the pool, and blocks until they are done. The
caller is often one of the pool's own threads, so as many such calls as there are cores deadlock. A
single matrix is handled on the calling thread. The library's own kernels call no LAPACK, but a
user's payoff or model may, and sampling turns each of its calls into a batch.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import lax
from jax.extend import core

from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.equations import callee, evaluate, shapes_of
from jaxsdmc.tracing.interpreter import Replacement, rewritten, through_jaxpr

T = TypeVar("T")

# fmt: off
_ROUTINES = {"cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu",
             "ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
# fmt: on


def unbatched(program: T) -> T:
    """A jaxpr in which LAPACK gets one matrix at a time, or `program` itself if it already did."""
    return rewritten(program, _rule)


def with_lapack_unbatched(fn: Callable[..., T]) -> Callable[..., T]:
    """`unbatched`, for a function of pytrees of arrays."""
    return through_jaxpr(fn, unbatched)


def _rule(eqn: core.JaxprEqn) -> Replacement | None:
    if eqn.primitive.name in _ROUTINES:
        batch = max((each.shape for each in shapes_of(eqn.invars)), key=len)[:-2]
        return partial(_in_turn, eqn, batch) if math.prod(batch) > 1 else None
    if eqn.primitive.name == "custom_jvp_call":
        looped = unbatched(body := callee(eqn))
        return None if looped is body else _with_unbatched_rule(eqn, looped)
    return None


def _in_turn(eqn: core.JaxprEqn, batch: tuple[int, ...], *inputs: Array) -> list[Array]:
    rows = [x.reshape(math.prod(batch), *x.shape[len(batch) :]) for x in inputs]
    results = lax.map(lambda row: evaluate(eqn, *row), rows)
    return [x.reshape(*batch, *x.shape[1:]) for x in results]


def _with_unbatched_rule(eqn: core.JaxprEqn, body: core.ClosedJaxpr) -> Replacement:
    """A derivative rule, such as a determinant's, is traced later, and calls LAPACK of its own."""
    call = jax.custom_jvp(lambda *inputs: jax.core.eval_jaxpr(body.jaxpr, body.consts, *inputs))
    call.defjvp(with_lapack_unbatched(lambda x, dx: jax.jvp(partial(evaluate, eqn), x, dx)))
    return lambda *inputs: call(*inputs)
