"""The smoothness of each JAX primitive. One that is not listed is taken to be discontinuous."""

import math
from collections.abc import Sequence
from enum import IntEnum
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxsdmc.numerics.annotations import CONTINUOUS_SCOPE, SMOOTH_SCOPE
from jaxsdmc.tracing.equations import callee, dtype_of, has_dtype, shapes_of
from jaxsdmc.tracing.interpreter import equations, live_equations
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


def declared_form(eqn: core.JaxprEqn) -> Form:
    """The roughest form that the `smooth()` and `continuous()` blocks around an equation allow."""
    scopes = str(eqn.source_info.name_stack)
    if SMOOTH_SCOPE in scopes:
        return Form.SMOOTH
    return Form.KINKED if CONTINUOUS_SCOPE in scopes else Form.DISCONTINUOUS


def is_declared_smooth(eqn: core.JaxprEqn) -> bool:
    return declared_form(eqn) == Form.SMOOTH


def form_of(eqn: core.JaxprEqn, ranges: Sequence[Range], random: Sequence[bool], out: int) -> Form:
    """The form of result number `out`, as a function of the inputs that are `random`."""
    name, result = eqn.primitive.name, eqn.outvars[out]
    reads_floats = any(has_dtype(atom, jnp.inexact) for atom in eqn.invars)
    if reads_floats and (not has_dtype(result, jnp.inexact) or dtype_of(result).itemsize < 4):
        return Form.DISCONTINUOUS  # rounding to an integer, or to a short float, is a staircase
    scales = (name == "mul" and sum(random) == 1) or (name == "div" and not random[1])
    if name in _MOVES or scales or (name in _SUMS and sum(random) == 1):
        return Form.POINTWISE
    if name in _SUMS | _REDUCTIONS or (name == "dot_general" and sum(random) == 1):
        return Form.AFFINE
    if name in _SMOOTH or not reads_floats:  # an integer's discontinuity is where it was made
        return Form.SMOOTH
    if name in _KINKS:
        return Form.KINKED
    if name == "sort":  # the other operands swap places where the first key ties
        return Form.KINKED if out == 0 else Form.DISCONTINUOUS
    if name in ("eigh", "svd"):  # the vectors swap places where their values cross
        ranks = [each.ndim for each in shapes_of([result, eqn.invars[0]])]
        return Form.KINKED if ranks[0] < ranks[1] else Form.DISCONTINUOUS
    if name in ("triangular_solve", "custom_linear_solve"):
        sides = len(eqn.outvars)
        return Form.DISCONTINUOUS if any(random[:-sides]) else Form.SMOOTH
    return _at_singular_points(eqn, ranges, random)


def keeps_states(eqn: core.JaxprEqn) -> bool:
    """Whether it only moves, scales or sums its inputs' entries, and adds no offset to them."""
    return eqn.primitive.name in {*_MOVES, *_REDUCTIONS, "div", "mul"}


def may_be_undefined(eqn: core.JaxprEqn, form: Form) -> bool:
    """Whether a primitive of this form may have been given an argument outside its domain."""
    name = eqn.primitive.name
    return form > Form.SMOOTH and (name in _DOMAINS or name in (*_EXPONENTS, "pow", "cholesky"))


def may_be_steep(eqn: core.JaxprEqn, ranges: Sequence[Range], random: Sequence[bool]) -> bool:
    """Whether, for some values, a smooth primitive is as steep as a discontinuity or a kink.

    A sigmoid may be as steep as a step, and `sqrt(x² + ε)` as sharp as `|x|`.
    """
    name = eqn.primitive.name
    if name in (*_EXPONENTS, "div", "pow") and random[place := int(name == "div")]:
        return ranges[place].low > LEAST or not ranges[place].avoids_zero
    return name in _SIGMOIDS or name == "log1p"


def knot_axis(eqn: core.JaxprEqn) -> int | None:
    """The knots' axis, if it calls `jnp.interp` with no number for `left`, `right` or `period`."""
    if eqn.primitive.name != "jit" or (len(eqn.invars), len(eqn.outvars)) != (3, 1):
        return None
    body = callee(eqn).jaxpr
    source = body.debug_info.func_src_info
    if "interp" not in source or source != _source_of_interp():  # which is slow to trace
        return None
    knots: Any = body.invars[1]
    if knots.aval.ndim == 1:
        return 0
    # Under `vmap` it is the axis along which the first knot is sliced off.
    ends = (each for each in equations(body) if each.primitive.name == "slice")
    limits = next((each.params["limit_indices"] for each in ends if each.invars[0] is knots), None)
    return None if limits is None else int(np.argmax(np.not_equal(limits, knots.aval.shape)))


@cache
def _source_of_interp() -> str:
    knots = np.arange(2, dtype=np.float32)
    call = live_equations(jax.make_jaxpr(jnp.interp)(knots, knots, knots).jaxpr)[-1]
    return callee(call).jaxpr.debug_info.func_src_info


def _at_singular_points(
    eqn: core.JaxprEqn, ranges: Sequence[Range], random: Sequence[bool]
) -> Form:
    """The form of a primitive that is smooth on part of the line or the plane."""
    name, x = eqn.primitive.name, ranges[0]
    if name == "integer_pow" and eqn.params["y"] >= 0:
        return Form.SMOOTH
    if any(has_dtype(atom, jnp.complexfloating) for atom in eqn.invars):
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
    """The form of `base ** exponent`, which kinks where the base touches 0 and is NaN below.

    For an exponent under 1/2 the derivative has infinite variance, so a base that can touch 0 but
    not cross it, such as a square, counts as discontinuous. One of unknown sign, such as an SDE's
    state, counts as kinked.
    """
    if base.avoids_zero:
        return Form.SMOOTH
    return Form.KINKED if exponent >= 0.5 or (exponent >= 0 > base.low) else Form.DISCONTINUOUS
