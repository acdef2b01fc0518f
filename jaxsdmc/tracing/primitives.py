"""How smooth each of JAX's primitives is. One that is not listed here is taken to jump."""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.tracing.ranges import LEAST, Range


class Form(IntEnum):
    """How a value depends on the random inputs."""

    CONSTANT = 0
    POINTWISE = 1  # affine, and each entry reads at most one random entry
    AFFINE = 2
    SMOOTH = 3
    KINKED = 4
    DISCONTINUOUS = 5


# fmt: off
_MOVES = {"broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "neg",
          "dynamic_slice", "gather", "pad", "reshape", "rev", "select_n", "slice", "split",
          "squeeze", "stack", "tile", "transpose", "unstack"}
_SUMS = {"add", "add_any", "sub"}
_REDUCTIONS = {"cumsum", "reduce_sum"}
_SIGMOIDS = {"atan", "erf", "erfc", "logistic", "tanh"}
_SMOOTH = _SIGMOIDS | {
    "asinh", "complex", "conj", "conv_general_dilated", "cos", "cosh", "cumlogsumexp", "cumprod",
    "device_put", "dot_general", "dynamic_update_slice", "exp", "exp2", "expm1", "fft", "imag",
    "mul", "name", "optimization_barrier", "real", "reduce_prod", "reduce_window_sum", "reshard",
    "scatter", "scatter-add", "scatter-mul", "scatter-sub", "scatter_add", "scatter_mul",
    "sharding_constraint", "sin", "sinh", "square"}
_KINKS = {"abs", "bessel_i0e", "bessel_i1e", "clamp", "cummax", "cummin", "max", "min",
          "reduce_max", "reduce_min", "reduce_window_max", "reduce_window_min", "scatter-max",
          "scatter-min", "scatter_max", "scatter_min", "top_k"}

# The open interval on which each is smooth, and its form where the argument may reach an end.
_DOMAINS = {
    "acos": (-1.0, 1.0, Form.KINKED),
    "acosh": (1.0, math.inf, Form.KINKED),
    "asin": (-1.0, 1.0, Form.KINKED),
    "atanh": (-1.0, 1.0, Form.DISCONTINUOUS),
    "digamma": (0.0, math.inf, Form.DISCONTINUOUS),
    "erf_inv": (-1.0, 1.0, Form.DISCONTINUOUS),
    "lgamma": (0.0, math.inf, Form.DISCONTINUOUS),
    "log1p": (-1.0, math.inf, Form.DISCONTINUOUS),
    "tan": (-math.pi / 2, math.pi / 2, Form.DISCONTINUOUS),
}
# fmt: on

# Powers of the first argument, which are singular at 0 alone. A logarithm is the power 0.
_EXPONENTS = {"log": 0.0, "rsqrt": -0.5, "sqrt": 0.5}


def form_of(step: core.JaxprEqn, ranges: Sequence[Range], random: Sequence[bool], out: int) -> Form:
    """The form of one of a primitive's results, in those of its inputs that are random."""
    name, result = step.primitive.name, step.outvars[out]
    reads_reals = any(map(_is_real, step.invars))
    if reads_reals and (not _is_real(result) or _is_coarse(result)):
        return Form.DISCONTINUOUS
    scales = (name == "mul" and sum(random) == 1) or (name == "div" and not random[1])
    if name in _MOVES or scales or (name in _SUMS and sum(random) == 1):
        return Form.POINTWISE
    if name in _SUMS | _REDUCTIONS or (name == "dot_general" and sum(random) == 1):
        return Form.AFFINE
    if name in _SMOOTH or not reads_reals:  # integers have jumped where they were made
        return Form.SMOOTH
    if name in _KINKS:
        return Form.KINKED
    if name == "sort":  # what is sorted along with the first key swaps places as that ties
        return Form.KINKED if out == 0 else Form.DISCONTINUOUS
    if name in ("eigh", "svd"):  # and so do the vectors, as their values cross
        return Form.KINKED if _rank(result) < _rank(step.invars[0]) else Form.DISCONTINUOUS
    if name in ("triangular_solve", "custom_linear_solve"):
        sides = len(step.outvars)
        return Form.DISCONTINUOUS if any(random[:-sides]) else Form.SMOOTH
    return _at_singular_points(step, ranges, random)


def keeps_states(step: core.JaxprEqn) -> bool:
    """Whether it only moves, scales or averages its inputs, and so takes no level from them."""
    return step.primitive.name in {*_MOVES, *_REDUCTIONS, "div", "mul"}


def may_be_undefined(step: core.JaxprEqn, form: Form) -> bool:
    """Whether a primitive of this form may have been given an argument outside its domain."""
    name = step.primitive.name
    return form > Form.SMOOTH and (name in _DOMAINS or name in (*_EXPONENTS, "pow", "cholesky"))


def may_be_steep(step: core.JaxprEqn, ranges: Sequence[Range], random: Sequence[bool]) -> bool:
    """Whether only the numbers tell a primitive from a jump or a kink.

    A sigmoid may be as steep as a step, and `sqrt(x² + ε)` as sharp as `|x|`.
    """
    name = step.primitive.name
    if name in (*_EXPONENTS, "div", "pow") and random[place := int(name == "div")]:
        return ranges[place].low > LEAST or not ranges[place].avoids_zero
    return name in _SIGMOIDS or name == "log1p"


def knot_axis(step: core.JaxprEqn) -> int | None:
    """For a call of `jnp.interp` with no values of its own outside the knots, their axis."""
    if step.primitive.name != "jit" or (len(step.invars), len(step.outvars)) != (3, 1):
        return None
    body = step.params["jaxpr"].jaxpr
    source = body.debug_info.func_src_info
    if "interp" not in source or source != _source_of_interp():  # which is slow to trace
        return None
    knots: Any = body.invars[1]
    if knots.aval.ndim == 1:
        return 0
    # Under `vmap` it is the axis along which the first knot is sliced off.
    ends = (each for each in body.eqns if each.primitive.name == "slice")
    limits = next((each.params["limit_indices"] for each in ends if each.invars[0] is knots), None)
    return None if limits is None else int(np.argmax(np.not_equal(limits, knots.aval.shape)))


@cache
def _source_of_interp() -> str:
    knots = np.arange(2, dtype=np.float32)
    call = jax.make_jaxpr(jnp.interp)(knots, knots, knots).eqns[-1]
    return call.params["jaxpr"].jaxpr.debug_info.func_src_info


def _at_singular_points(
    step: core.JaxprEqn, ranges: Sequence[Range], random: Sequence[bool]
) -> Form:
    """The form of a primitive that is smooth on part of the line or the plane."""
    name, x = step.primitive.name, ranges[0]
    if name == "integer_pow" and step.params["y"] >= 0:
        return Form.SMOOTH
    if any(jnp.issubdtype(_dtype(atom), jnp.complexfloating) for atom in step.invars):
        return Form.DISCONTINUOUS  # at a branch cut
    if name in ("cbrt", "div", "integer_pow"):  # a pole may be cancelled or capped, as in |x| / x
        return Form.SMOOTH if ranges[-1].avoids_zero else Form.DISCONTINUOUS
    if name == "atan2":  # it is cut along the negative real axis
        off_the_cut = x.low > 0 or x.high < 0 or ranges[1].low > 0
        return Form.SMOOTH if off_the_cut else Form.DISCONTINUOUS
    if name == "cholesky":
        return Form.KINKED
    if name in _EXPONENTS:
        return _of_power(x, _EXPONENTS[name])
    if name == "pow":
        low, high = ranges[1][:2]
        whole = low == high and low >= 0 and low % 1 == 0
        return Form.SMOOTH if whole or not random[0] else _of_power(x, high)
    if name in _DOMAINS:
        low, high, at_an_end = _DOMAINS[name]
        inside = low < x.low and (x.high < high or high == math.inf)
        return Form.SMOOTH if inside else at_an_end
    return Form.DISCONTINUOUS


def _of_power(base: Range, exponent: float) -> Form:
    """A base that crosses 0 gives NaN, which shows. One that only touches it gives a kink.

    Below the exponent 1/2 the slope there has no variance, so a base that is made to touch 0, such
    as a square, is as bad as a jump. One that is not known to, such as an SDE's state, is not.
    """
    if base.avoids_zero:
        return Form.SMOOTH
    return Form.KINKED if exponent >= 0.5 or (exponent >= 0 > base.low) else Form.DISCONTINUOUS


def _dtype(atom: Any) -> Any:
    return getattr(atom.aval, "dtype", bool)


def _rank(atom: Any) -> int:
    return atom.aval.ndim


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(_dtype(atom), jnp.inexact)


def _is_coarse(atom: Any) -> bool:
    """Whether it has so few bits that rounding to it is a staircase."""
    return _dtype(atom).itemsize < 4
