"""Reading a traced program: is it affine, smooth, kinked or discontinuous, and in what?

One pass over the jaxpr follows the random inputs forward. The answer is conservative: a program
may be smoother than it is said to be, but never rougher.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend import core
from jaxtyping import PyTree


class Form(IntEnum):
    """How a value depends on the random inputs."""

    CONSTANT = 0
    POINTWISE = 1  # affine, and each entry reads at most one random entry
    AFFINE = 2
    SMOOTH = 3
    KINKED = 4
    JUMPING = 5


class Dependence(NamedTuple):
    """A value's form, and three sets of parameters, each as bits in the order of their leaves."""

    form: Form = Form.CONSTANT
    parameters: int = 0  # those that move the value
    kinks: int = 0  # those that move one of its kinks
    jumps: int = 0  # those that move one of its jumps

    def join(self, other: "Dependence") -> "Dependence":
        masks = (a | b for a, b in zip(self[1:], other[1:], strict=True))
        return Dependence(max(self.form, other.form), *masks)

    def at_least(self, form: Form) -> "Dependence":
        """After an operation of the given form."""
        if self.form == Form.CONSTANT:
            return self
        kinks = self.parameters if form >= Form.KINKED else 0
        jumps = self.parameters if form == Form.JUMPING else 0
        return self.join(Dependence(form, 0, kinks, jumps))


_SMOOTH, _CONTINUOUS = "jaxsdmc_smooth", "jaxsdmc_continuous"

# fmt: off
_MOVES = {"broadcast_in_dim", "concatenate", "convert_element_type", "copy", "copy_p", "neg",
          "dynamic_slice", "gather", "pad", "reshape", "rev", "select_n", "slice", "split",
          "squeeze", "stack", "tile", "transpose", "unstack"}
_SUMS = {"add", "add_any", "sub"}
_REDUCTIONS = {"cumsum", "reduce_sum"}
_KINKS = {"abs", "clamp", "cummax", "cummin", "max", "min", "reduce_max", "reduce_min", "sort",
          "reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "top_k"}
_JUMPS = {"ceil", "floor", "nextafter", "reduce_precision", "rem", "round", "sign"}
# fmt: on


def smooth() -> AbstractContextManager[None]:
    """Vouch that the code in this `with` block is smooth, whatever branches it takes inside.

    A special function that is pieced together with `where` looks as if it jumped, and its
    derivative would be refused.
    """
    return jax.named_scope(_SMOOTH)


def continuous() -> AbstractContextManager[None]:
    """Vouch that the code in this `with` block may kink, but does not jump."""
    return jax.named_scope(_CONTINUOUS)


def is_vouched(step: core.JaxprEqn) -> bool:
    """Whether a step was traced inside `smooth()`."""
    return _SMOOTH in str(step.source_info.name_stack)


@jax.jit
def as_rough_as(value: PyTree, witness: PyTree) -> PyTree:
    """`value`, said to have all the kinks and jumps of `witness`, which is never computed."""
    return value


def dependence(fn: Callable[[Any, Any], PyTree], parameters: PyTree, random: PyTree) -> PyTree:
    """The `Dependence` of each output of `fn(parameters, random)`, with the outputs' structure."""
    arrays, rest = eqx.partition(parameters, eqx.is_array)
    traced, shapes = jax.make_jaxpr(lambda r, p: fn(eqx.combine(p, rest), r), return_shape=True)(
        random, arrays
    )
    inputs = [Dependence(Form.POINTWISE)] * len(jax.tree.leaves(random))
    inputs += [Dependence(parameters=1 << i) for i in range(len(jax.tree.leaves(arrays)))]
    return jax.tree.unflatten(jax.tree.structure(shapes), follow(traced.jaxpr, inputs))


def forms(fn: Callable[[Any, Any], PyTree], parameters: PyTree, random: PyTree) -> PyTree:
    """The `Form` of each output of `fn(parameters, random)`."""
    found = dependence(fn, parameters, random)
    return jax.tree.map(lambda d: d.form, found, is_leaf=lambda d: isinstance(d, Dependence))


def follow(
    program: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence[Dependence], cap: Form = Form.JUMPING
) -> list[Dependence]:
    """Carry the inputs' dependence through a program, none of whose steps counts as past `cap`."""
    jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Dependence:
        return Dependence() if isinstance(atom, core.Literal) else known.get(atom, Dependence())

    for step in jaxpr.eqns:
        scopes = str(step.source_info.name_stack)
        vouched = (
            Form.SMOOTH if _SMOOTH in scopes else Form.KINKED if _CONTINUOUS in scopes else cap
        )
        outputs = _step(step, [read(atom) for atom in step.invars], min(cap, vouched))
        known.update(zip(step.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _step(step: core.JaxprEqn, inputs: list[Dependence], cap: Form) -> list[Dependence]:
    name, params = step.primitive.name, step.params
    if name == "scan":
        # Releases of JAX name the counts differently, but in all only what is scanned has an axis
        # more outside the body than inside.
        body = params["jaxpr"]
        carried = _unscanned(step.outvars, body.jaxpr.outvars)
        return _loop(
            body, inputs, _unscanned(step.invars, body.jaxpr.invars) - carried, carried, cap
        )
    if name == "while":
        skip, fixed = params["cond_nconsts"], params["body_nconsts"]
        carry = _loop(params["body_jaxpr"], inputs[skip:], fixed, len(step.outvars), cap)
        (going,) = follow(params["cond_jaxpr"], inputs[:skip] + carry, cap)
        return [output.join(going) for output in carry]
    if name == "cond":
        branches = [follow(branch, inputs[1:], cap) for branch in params["branches"]]
        return [reduce(Dependence.join, each, inputs[0]) for each in zip(*branches, strict=True)]
    if name == "jit" and params["name"] == "as_rough_as":
        witness = reduce(Dependence.join, inputs[len(step.outvars) :])
        rough = Dependence(witness.form, 0, witness.kinks, witness.jumps)
        values = inputs[: len(step.outvars)]
        return [each if each.form == Form.CONSTANT else each.join(rough) for each in values]
    inner = params.get("jaxpr", params.get("call_jaxpr"))
    if isinstance(inner, core.Jaxpr | core.ClosedJaxpr) and name != "reduce":
        return follow(inner, inputs, cap)

    joined = reduce(Dependence.join, inputs, Dependence())
    if name == "stop_gradient":
        return [Dependence(joined.form)]
    if name == "is_finite" or (name == "ne" and step.invars[0] is step.invars[1]):
        return [Dependence()]  # a test for NaN
    random = [d.form != Form.CONSTANT for d in inputs]
    return [joined.at_least(min(cap, _form(step, random, out))) for out in step.outvars]


def _form(step: core.JaxprEqn, random: list[bool], output: core.Var) -> Form:
    """The form of one primitive in those of its inputs that are random."""
    name = step.primitive.name
    if name in _JUMPS or (not _is_real(output) and any(map(_is_real, step.invars))):
        return Form.JUMPING
    if name in _KINKS and _is_real(output):
        return Form.KINKED
    scales = (name == "mul" and sum(random) == 1) or (name == "div" and not random[1])
    if name in _MOVES or scales or (name in _SUMS and sum(random) == 1):
        return Form.POINTWISE
    if name in _SUMS | _REDUCTIONS or (name == "dot_general" and sum(random) == 1):
        return Form.AFFINE
    return Form.SMOOTH


def _unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))


def _is_real(atom: Any) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def _loop(
    body: core.ClosedJaxpr, inputs: list[Dependence], fixed: int, carried: int, cap: Form
) -> list[Dependence]:
    """Run a loop's body until what it carries stops changing."""
    while True:
        outputs = follow(body, inputs, cap)
        before = inputs[fixed : fixed + carried]
        after = [a.join(b) for a, b in zip(before, outputs, strict=False)]
        if after == before:
            return after + outputs[carried:]
        inputs = inputs[:fixed] + after + inputs[fixed + carried :]
