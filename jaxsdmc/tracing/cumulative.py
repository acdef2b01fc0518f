"""Cumulative sums and extremes as scans, which a CPU runs faster than windowed reductions."""

from jax import lax
from jax.extend import core

from jaxsdmc.numerics.arrays import running
from jaxsdmc.tracing.interpreter import Replacement

_OPERATIONS = {"cumsum": lax.add, "cumprod": lax.mul, "cummax": lax.max, "cummin": lax.min}


def as_scan(eqn: core.JaxprEqn) -> Replacement | None:
    """A function with the results of a cumulative equation, or `None` for any other."""
    operation, params = _OPERATIONS.get(eqn.primitive.name), eqn.params
    return operation and (lambda x: [running(operation, x, params["axis"], params["reverse"])])
