"""Reading a traced program: is it affine, smooth, kinked or discontinuous, and in what?

One pass over the jaxpr follows the random inputs forward, with the range of each value. The answer
is conservative: a program may be smoother than it is said to be, but never rougher.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.numerics.annotations import CONTINUOUS_SCOPE, SMOOTH_SCOPE
from jaxsdmc.tracing.primitives import (
    Form,
    form_of,
    keeps_states,
    knot_axis,
    may_be_steep,
    may_be_undefined,
)
from jaxsdmc.tracing.ranges import Range, leaf_ranges, result_range


class Dependence(NamedTuple):
    """A value's form and range, and sets of parameters, as bits in the order of their leaves."""

    form: Form = Form.CONSTANT
    parameters: int = 0  # those that move the value
    kinks: int = 0  # those that move one of its kinks
    jumps: int = 0  # those that move one of its jumps
    doubts: int = 0  # those that move a part that may be too steep for samples to resolve
    edges: int = 0  # those that move the edge of a region where it is NaN
    is_partial: bool = False  # whether it may have such a region, as the root of a difference has
    range: Range = Range()
    is_state: bool = False  # whether it is what a loop has stepped, at most scaled or averaged

    def join(self, other: "Dependence") -> "Dependence":
        return Dependence(
            max(self.form, other.form),
            self.parameters | other.parameters,
            self.kinks | other.kinks,
            self.jumps | other.jumps,
            self.doubts | other.doubts,
            self.edges | other.edges,
            self.is_partial or other.is_partial,
            self.range.union(other.range),
        )

    def at_least(self, form: Form, doubtful: bool = False) -> "Dependence":
        """After an operation of the given form."""
        if self.form == Form.CONSTANT:
            return self
        kinks = self.parameters if form >= Form.KINKED else 0
        jumps = self.parameters if form == Form.DISCONTINUOUS else 0
        doubts = self.parameters if doubtful else 0
        return self.join(Dependence(form, 0, kinks, jumps, doubts, range=self.range))

    def total(self) -> "Dependence":
        """Taken to be a number on every draw."""
        return self._replace(edges=0, is_partial=False)

    def within(self, bounds: Range) -> "Dependence":
        """With another range. No draw changes the sign of what is not random."""
        fixed = self.form == Form.CONSTANT
        return self._replace(range=Range(bounds.low, bounds.high, True) if fixed else bounds)


# fmt: off
_CALLS = {"call", "checkpoint", "closed_call", "core_call", "custom_jvp_call", "custom_vjp_call",
          "jit", "remat", "remat2", "shard_map"}
# fmt: on


def vouched_form(step: core.JaxprEqn) -> Form:
    """The roughest that a step can be, by the `with` blocks that it was traced in."""
    scopes = str(step.source_info.name_stack)
    if SMOOTH_SCOPE in scopes:
        return Form.SMOOTH
    return Form.KINKED if CONTINUOUS_SCOPE in scopes else Form.DISCONTINUOUS


def is_vouched(step: core.JaxprEqn) -> bool:
    """Whether a step was traced inside `smooth()`."""
    return vouched_form(step) == Form.SMOOTH


def dependence(
    fn: Callable[[Any, Any], PyTree],
    parameters: PyTree,
    random: PyTree,
    draws: Range = Range(),
    leading: Sequence[Range] = (),
) -> PyTree:
    """The `Dependence` of each output of `fn(parameters, random)`, with the outputs' structure.

    Args:
        draws: The range of the random inputs.
        leading: Those of the first parameters. The others have their `leaf_ranges`.
    """
    arrays, rest = eqx.partition(parameters, eqx.is_array)
    traced, shapes = jax.make_jaxpr(lambda r, p: fn(eqx.combine(p, rest), r), return_shape=True)(
        random, arrays
    )
    ranges = [*leading, *leaf_ranges(parameters)[len(leading) :]]
    inputs = [Dependence(Form.POINTWISE, range=draws)] * len(jax.tree.leaves(random))
    inputs += [Dependence(parameters=1 << i).within(each) for i, each in enumerate(ranges)]
    return jax.tree.unflatten(jax.tree.structure(shapes), follow(traced, inputs))


def forms(
    fn: Callable[[Any, Any], PyTree], parameters: PyTree, random: PyTree, draws: Range = Range()
) -> PyTree:
    """The `Form` of each output of `fn(parameters, random)`."""
    found = dependence(fn, parameters, random, draws)
    return jax.tree.map(lambda d: d.form, found, is_leaf=lambda d: isinstance(d, Dependence))


def follow(
    program: core.Jaxpr | core.ClosedJaxpr,
    inputs: Sequence[Dependence],
    cap: Form = Form.DISCONTINUOUS,
) -> list[Dependence]:
    """Carry the inputs' dependence through a program, none of whose steps counts as past `cap`."""
    jaxpr = program.jaxpr if isinstance(program, core.ClosedJaxpr) else program
    known = dict(zip(jaxpr.constvars, map(_constant, getattr(program, "consts", ())), strict=False))
    known.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Dependence:
        return _constant(atom.val) if isinstance(atom, core.Literal) else known.get(atom, _ANY)

    for step in jaxpr.eqns:
        outputs = _step(step, [read(atom) for atom in step.invars], min(cap, vouched_form(step)))
        known.update(zip(step.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _constant(array: Any) -> Dependence:
    return Dependence().within(Range.of(array))


_ANY = _constant(None)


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
        return [output.join(going.within(output.range)) for output in carry]
    if name == "cond":
        branches = [follow(branch, inputs[1:], cap) for branch in params["branches"]]
        either = (reduce(Dependence.join, each) for each in zip(*branches, strict=True))
        return [output.join(inputs[0].within(output.range)) for output in either]
    if name == "jit" and params["name"] == "as_rough_as":
        rough = reduce(Dependence.join, inputs[len(step.outvars) :])._replace(parameters=0)
        values = inputs[: len(step.outvars)]
        return [x if x.form == Form.CONSTANT else x.join(rough.within(x.range)) for x in values]
    if knot_axis(step) is not None:
        return [_interpolated(step, inputs, cap)]
    if name in _CALLS:
        return follow(params["jaxpr" if "jaxpr" in params else "call_jaxpr"], inputs, cap)
    return _primitive(step, inputs, cap)


def _primitive(step: core.JaxprEqn, inputs: list[Dependence], cap: Form) -> list[Dependence]:
    name, ranges = step.primitive.name, [each.range for each in inputs]
    joined = reduce(Dependence.join, inputs) if inputs else _ANY
    bounds = result_range(step, ranges)
    if name == "stop_gradient":
        return [Dependence(joined.form).within(bounds)]
    if name == "is_finite" or (name == "ne" and step.invars[0] is step.invars[1]):  # a test for NaN
        edge = Dependence(joined.form, joined.edges).at_least(cap)
        return [edge if joined.is_partial else _ANY]
    if joined.form == Form.CONSTANT:
        return [joined.within(bounds)] * len(step.outvars)

    random, is_unvouched = (
        [each.form != Form.CONSTANT for each in inputs],
        cap == Form.DISCONTINUOUS,
    )
    found = [form_of(step, ranges, random, i) for i in range(len(step.outvars))]
    if is_unvouched and found and may_be_undefined(step, found[0]):
        joined = joined._replace(edges=joined.parameters, is_partial=True)
    doubtful = is_unvouched and may_be_steep(step, ranges, random)
    of_states = keeps_states(step) and all(x.is_state for x in compress(inputs, random))
    if name == "div" and found == [Form.DISCONTINUOUS]:
        # The divisor alone moves a pole. In a return on a stepped price there is taken to be none.
        pole = inputs[1].at_least(Form.SMOOTH if of_states else cap)
        joined, found = joined.join(pole), [Form.SMOOTH]
    outputs = (joined.at_least(min(cap, form), doubtful).within(bounds) for form in found)
    return [each._replace(is_state=of_states) for each in outputs]


def _interpolated(step: core.JaxprEqn, inputs: list[Dependence], cap: Form) -> Dependence:
    """`jnp.interp` searches and branches, but it only kinks, and is linear in its values."""
    x, knots, _ = inputs
    (found,) = follow(step.params["jaxpr"], inputs, Form.SMOOTH)
    place = x.join(knots).at_least(min(cap, Form.KINKED), doubtful=cap == Form.DISCONTINUOUS)
    return found.join(place).within(Range())


def _unscanned(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))


def _loop(
    body: core.ClosedJaxpr, inputs: list[Dependence], fixed: int, carried: int, cap: Form
) -> list[Dependence]:
    """Run a loop's body until what it carries stops changing."""

    def widened(state: Dependence) -> Dependence:
        return state.within(state.range.signs())

    state = list(map(widened, inputs[fixed : fixed + carried]))
    while True:
        outputs = follow(body, inputs[:fixed] + state + inputs[fixed + carried :], cap)
        after = [widened(a.join(b)) for a, b in zip(state, outputs, strict=False)]
        if after == state:
            # A NaN in a model's state spreads to all later steps: it is a fault, and not a branch.
            return [each.total()._replace(is_state=True) for each in after + outputs[carried:]]
        state = after
