"""Smoothness analysis: is a function affine, smooth, kinked or discontinuous in its random inputs,
and which parameters move its kinks and discontinuities?

It is a forward dataflow analysis of the jaxpr, with interval arithmetic. The answer is
conservative: a function may be smoother than reported, but never rougher.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.tracing.equations import callee, scan_counts
from jaxsdmc.tracing.interpreter import Interpreter
from jaxsdmc.tracing.primitives import (
    Form,
    declared_form,
    form_of,
    keeps_states,
    knot_axis,
    may_be_steep,
    may_be_undefined,
)
from jaxsdmc.tracing.ranges import Range, leaf_ranges, result_range


class Dependence(NamedTuple):
    """A value's form and range. Each integer is a set of parameters, with a bit for each leaf."""

    form: Form = Form.CONSTANT
    parameters: int = 0  # those that move the value
    kinks: int = 0  # those that move one of its kinks
    discontinuities: int = 0  # those that move one of its discontinuities
    steep: int = 0  # those that move a part that may be too steep for samples to resolve
    nan_boundaries: int = 0  # those that move the boundary of a region where it is NaN
    may_be_nan: bool = False  # whether it may have such a region, as `sqrt(x - y)` has
    range: Range = Range()
    is_state: bool = False  # whether it is the state of a loop, at most scaled or averaged

    def join(self, other: "Dependence") -> "Dependence":
        """What holds for either value."""
        return Dependence(
            max(self.form, other.form),
            self.parameters | other.parameters,
            self.kinks | other.kinks,
            self.discontinuities | other.discontinuities,
            self.steep | other.steep,
            self.nan_boundaries | other.nan_boundaries,
            self.may_be_nan or other.may_be_nan,
            self.range.union(other.range),
        )

    def at_least(self, form: Form, is_steep: bool = False) -> "Dependence":
        """After an operation of the given form."""
        if self.form == Form.CONSTANT:
            return self
        kinks = self.parameters if form >= Form.KINKED else 0
        discontinuities = self.parameters if form == Form.DISCONTINUOUS else 0
        steep = self.parameters if is_steep else 0
        return self.join(Dependence(form, 0, kinks, discontinuities, steep, range=self.range))

    def within(self, bounds: Range) -> "Dependence":
        """With another range. A value that is not random has the same sign on every sample."""
        fixed = self.form == Form.CONSTANT
        return self._replace(range=Range(bounds.low, bounds.high, True) if fixed else bounds)

    def widen(self) -> "Dependence":
        """A coarser value, of which there are finitely many, so that a loop's analysis ends."""
        return self.within(self.range.signs())

    def selected_by(self, predicate: "Dependence") -> "Dependence":
        """As a result of a branch or a loop that `predicate` controls."""
        return self.join(predicate.within(self.range))

    def after_loop(self) -> "Dependence":
        """A NaN in a model's state spreads to all later steps: it is a fault, and not a branch."""
        return self._replace(nan_boundaries=0, may_be_nan=False, is_state=True)


_ANY_CONSTANT = Dependence().within(Range())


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
        leading: The ranges of the first parameters. The others have their `leaf_ranges`.
    """
    arrays, rest = eqx.partition(parameters, eqx.is_array)
    traced, shapes = jax.make_jaxpr(lambda r, p: fn(eqx.combine(p, rest), r), return_shape=True)(
        random, arrays
    )
    ranges = [*leading, *leaf_ranges(parameters)[len(leading) :]]
    inputs = [Dependence(Form.POINTWISE, range=draws)] * len(jax.tree.leaves(random))
    inputs += [Dependence(parameters=1 << i).within(each) for i, each in enumerate(ranges)]
    return jax.tree.unflatten(jax.tree.structure(shapes), Smoothness().run(traced, inputs))


def forms(
    fn: Callable[[Any, Any], PyTree], parameters: PyTree, random: PyTree, draws: Range = Range()
) -> PyTree:
    """The `Form` of each output of `fn(parameters, random)`."""
    found = dependence(fn, parameters, random, draws)
    return jax.tree.map(lambda d: d.form, found, is_leaf=lambda d: isinstance(d, Dependence))


@dataclass(frozen=True)
class Smoothness(Interpreter[Dependence]):
    """The rules of the analysis. No equation counts as rougher than `cap`."""

    cap: Form = Form.DISCONTINUOUS

    def constant(self, array: Any) -> Dependence:
        return Dependence().within(Range.of(array))

    def equation(self, eqn: core.JaxprEqn, inputs: list[Dependence]) -> list[Dependence]:
        if (declared := declared_form(eqn)) < self.cap:
            return Smoothness(declared).equation(eqn, inputs)
        if eqn.primitive.name == "jit" and eqn.params["name"] == "as_rough_as":
            values, witnesses = inputs[: len(eqn.outvars)], inputs[len(eqn.outvars) :]
            rough = reduce(Dependence.join, witnesses)._replace(parameters=0)
            return [x if x.form == Form.CONSTANT else x.join(rough.within(x.range)) for x in values]
        if knot_axis(eqn) is not None:
            # `jnp.interp` searches and branches, but it only kinks, and is linear in its values.
            (x, knots, _), is_undeclared = inputs, self.cap == Form.DISCONTINUOUS
            (found,) = Smoothness(Form.SMOOTH).run(callee(eqn), inputs)
            place = x.join(knots).at_least(min(self.cap, Form.KINKED), is_steep=is_undeclared)
            return [found.join(place).within(Range())]
        return self._control_flow(eqn, inputs)

    def _control_flow(self, eqn: core.JaxprEqn, inputs: list[Dependence]) -> list[Dependence]:
        """Runs loops to a fixed point, joins branches, and enters calls."""
        name, params = eqn.primitive.name, eqn.params
        if name == "scan":
            return self._loop(params["jaxpr"], inputs, *scan_counts(eqn))
        if name == "while":
            skip, fixed = params["cond_nconsts"], params["body_nconsts"]
            carry = self._loop(params["body_jaxpr"], inputs[skip:], fixed, len(eqn.outvars))
            (predicate,) = self.run(params["cond_jaxpr"], inputs[:skip] + carry)
            return [output.selected_by(predicate) for output in carry]
        if name == "cond":
            branches = [self.run(branch, inputs[1:]) for branch in params["branches"]]
            either = (reduce(Dependence.join, each) for each in zip(*branches, strict=True))
            return [output.selected_by(inputs[0]) for output in either]
        body = callee(eqn)
        return self._primitive(eqn, inputs) if body is None else self.run(body, inputs)

    def _loop(
        self, body: core.ClosedJaxpr, inputs: list[Dependence], fixed: int, carried: int
    ) -> list[Dependence]:
        carry = [each.widen() for each in inputs[fixed : fixed + carried]]
        while True:
            outputs = self.run(body, inputs[:fixed] + carry + inputs[fixed + carried :])
            after = [a.join(b).widen() for a, b in zip(carry, outputs, strict=False)]
            if after == carry:
                return [each.after_loop() for each in after + outputs[carried:]]
            carry = after

    def _primitive(self, eqn: core.JaxprEqn, inputs: list[Dependence]) -> list[Dependence]:
        name, ranges, cap = eqn.primitive.name, [each.range for each in inputs], self.cap
        joined = reduce(Dependence.join, inputs) if inputs else _ANY_CONSTANT
        bounds = result_range(eqn, ranges)
        if name == "stop_gradient":
            return [Dependence(joined.form).within(bounds)]
        if name == "is_finite" or (name == "ne" and eqn.invars[0] is eqn.invars[1]):  # `isnan`
            boundary = Dependence(joined.form, joined.nan_boundaries).at_least(cap)
            return [boundary if joined.may_be_nan else _ANY_CONSTANT]
        if joined.form == Form.CONSTANT:
            return [joined.within(bounds)] * len(eqn.outvars)

        random = [each.form != Form.CONSTANT for each in inputs]
        found = [form_of(eqn, ranges, random, i) for i in range(len(eqn.outvars))]
        if cap == Form.DISCONTINUOUS and found and may_be_undefined(eqn, found[0]):
            joined = joined._replace(nan_boundaries=joined.parameters, may_be_nan=True)
        is_steep = cap == Form.DISCONTINUOUS and may_be_steep(eqn, ranges, random)
        of_states = keeps_states(eqn) and all(x.is_state for x in compress(inputs, random))
        if name == "div" and found == [Form.DISCONTINUOUS]:
            # Only the divisor moves a pole. A ratio of time-stepped prices is taken to have none.
            pole = inputs[1].at_least(Form.SMOOTH if of_states else cap)
            joined, found = joined.join(pole), [Form.SMOOTH]
        outputs = (joined.at_least(min(cap, form), is_steep).within(bounds) for form in found)
        return [each._replace(is_state=of_states) for each in outputs]
