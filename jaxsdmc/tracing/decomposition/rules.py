"""One pass over a jaxpr, which carries each single number as a sum of terms.

`where`, comparisons, `maximum`, `minimum`, `abs`, `all` and `any` become tests. Whatever is not
understood, or would make too many terms, stays whole inside an amount.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from jaxsdmc.numerics.tracers import is_traced
from jaxsdmc.numerics.types import Array
from jaxsdmc.tracing.decomposition.switches import extreme, mask, switch
from jaxsdmc.tracing.decomposition.values import MINUS_ONE, TRUE, Term, Test, Value
from jaxsdmc.tracing.smoothness import is_vouched

MOST_TERMS = 12

Operands = list[list[Term]]


def decompose(fn: Callable[[Any], PyTree], random: Array, thorough: bool) -> PyTree:
    """`fn(random)`, with a `Value` in place of each array.

    A kink that feeds anything but a sum or a product is unfolded only if `thorough`.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(random)
    outputs = _run(traced, [Value(random, random=True)], thorough)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _run(program: core.ClosedJaxpr, inputs: Sequence[Value], thorough: bool) -> list[Value]:
    jaxpr = program.jaxpr
    given = [*map(Value, program.consts), *inputs]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atom: Any) -> Value:
        if isinstance(atom, core.Literal):
            return Value(np.asarray(atom.val, _dtype(atom)))
        return known[atom]

    for step in jaxpr.eqns:
        outputs = _step(step, list(map(read, step.invars)), thorough)
        known.update(zip(step.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _step(step: core.JaxprEqn, inputs: list[Value], thorough: bool) -> list[Value]:
    if is_vouched(step) or not any(each.random for each in inputs):
        return _bind(step, inputs)
    inner: Any = step.params.get("jaxpr", step.params.get("call_jaxpr"))
    if step.primitive.name == "jit" or _is_rectifier(inner):
        return _run(inner, inputs, thorough)
    outputs = _bind(step, inputs)
    if len(outputs) == 1 and np.ndim(outputs[0].array):
        outputs[0].mask = mask(step.primitive.name, inputs)
    elif len(outputs) == 1:
        outputs[0].extreme = extreme(step.primitive.name, inputs)
        with suppress(_TooManyError):
            expansion = _Expansion(step, thorough, inputs, outputs[0])
            terms = expansion.terms([each.as_terms() for each in inputs])
            if _has_tests(terms):
                outputs[0].terms = terms
            elif len(terms) == 1 and terms[0].weight.is_known(1):  # a choice that was foregone
                return [terms[0].amount]
    return outputs


def _is_rectifier(program: Any) -> bool:
    """Whether a function with a derivative rule of its own is a bare maximum, as `relu` is."""
    if not isinstance(program, core.ClosedJaxpr) or len(program.eqns) != 1:
        return False
    (step,) = program.eqns
    return step.primitive.name == "max" or _is_rectifier(step.params.get("jaxpr"))


def _bind(step: core.JaxprEqn, inputs: Sequence[Value]) -> list[Value]:
    name, scopes = step.primitive.name, str(step.source_info.name_stack)
    arrays = [each.array for each in inputs]
    if name == "convert_element_type" and not is_traced(arrays):
        return [Value(np.asarray(arrays[0], step.params["new_dtype"]), inputs[0].random)]
    with jax.named_scope(scopes) if scopes else nullcontext():
        found = step.primitive.bind(*arrays, **step.primitive.get_bind_params(step.params))
    random = any(each.random for each in inputs)
    return [Value(each, random) for each in (found if step.primitive.multiple_results else [found])]


def _dtype(atom: Any) -> np.dtype:
    return atom.aval.dtype


def _has_tests(terms: list[Term]) -> bool:
    return any(term.when for term in terms)


class _TooManyError(Exception):
    pass


class _Expansion:
    """One step whose result is a single number, applied to sums of terms."""

    def __init__(
        self, step: core.JaxprEqn, thorough: bool, inputs: list[Value], output: Value
    ) -> None:
        self.step, self.thorough, self.calls = step, thorough, count()
        self.inputs, self.output = inputs, output

    def terms(self, operands: Operands) -> list[Term]:
        first = next(self.calls) == 0
        found = self._decided(operands)
        found = self._linear(operands) if found is None else found
        if found is None:
            tests = (test for terms in operands for term in terms for test in reversed(term.when))
            test = next((each for each in tests if self.thorough or each.gap is None), None)
            found = self._plainly(operands, first) if test is None else self._by(test, operands)
        if len(found) > MOST_TERMS or next(self.calls) > 16 * MOST_TERMS:
            raise _TooManyError
        return found

    def _decided(self, operands: Operands) -> list[Term] | None:
        """The result where an operand that is known settles it."""
        name = self.step.primitive.name
        if name in ("mul", "and") and not all(operands):
            return []
        if name not in ("select_n", "and", "or", "not") or _has_tests(operands[0]):
            return None
        first = self._sum(operands, 0).array
        if is_traced(first) or (name != "select_n" and first.dtype != bool):
            return None
        if name == "select_n":
            return operands[1 + int(first)]
        if name == "not":
            return [] if first else [Term(TRUE)]
        return [Term(TRUE)] if name == "or" and first else operands[1]

    def _linear(self, operands: Operands) -> list[Term] | None:
        """The result where the step leaves its operands' tests as they are."""
        name, dtype = self.step.primitive.name, _dtype(self.step.outvars[0])
        tested = list(map(_has_tests, operands))
        if not any(tested) or not jnp.issubdtype(dtype, jnp.floating):
            return None
        if name == "add":
            return operands[0] + operands[1]
        if name in ("sub", "neg"):
            negated = [term.times(MINUS_ONE) for term in operands[-1]]
            return negated if name == "neg" else operands[0] + negated
        if name == "convert_element_type" and _dtype(self.step.invars[0]) == dtype:
            return operands[0]
        if name == "mul" and not all(tested):
            factor = self._sum(operands, tested.index(False))
            return [term.times(factor) for term in operands[tested.index(True)]]
        if name == "div" and not tested[1]:
            divisor = self._sum(operands, 1)
            factor = Value(jnp.reciprocal(divisor.array), divisor.random)
            return [term.times(factor) for term in operands[0]]
        return None

    def _by(self, test: Test, operands: Operands) -> list[Term]:
        """The result where the test holds, and where it fails."""

        def given(terms: list[Term], holds: bool) -> list[Term]:
            return [
                replace(term, when={t: v for t, v in term.when.items() if t is not test})
                for term in terms
                if term.when.get(test, holds) == holds
            ]

        return [
            replace(term, when={**term.when, test: holds})
            for holds in (True, False)
            for term in self.terms([given(terms, holds) for terms in operands])
        ]

    def _plainly(self, operands: Operands, unconditional: bool) -> list[Term]:
        if unconditional:
            inputs = [replace(each, terms=None) if each.terms else each for each in self.inputs]
        else:
            inputs = [self._sum(operands, i) for i in range(len(operands))]
        switched = switch(self.step.primitive.name, inputs)
        if switched is not None:
            return switched
        return (self.output if unconditional else _bind(self.step, inputs)[0]).as_terms()

    def _sum(self, operands: Operands, i: int) -> Value:
        """One operand as a plain value. The only tests left in it are its terms' own kinks."""
        terms, dtype = operands[i], _dtype(self.step.invars[i])
        if len(terms) == 1 and not terms[0].when and terms[0].weight.is_known(1):
            return terms[0].amount
        parts = [
            t.weight * (Value(jnp.maximum(t.amount.array, 0), True) if t.when else t.amount)
            for t in terms
        ]
        total: Any = sum((each.array for each in parts[1:]), parts[0].array if parts else 0)
        total = total.astype(dtype) if is_traced(total) else np.asarray(total, dtype)
        return Value(total, any(each.random for each in parts))
