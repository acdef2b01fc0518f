"""The interpreter's rules for payoff decomposition, which carry each scalar as a sum of terms.

`where`, comparisons, `maximum`, `minimum`, `abs`, `all` and `any` become tests. Whatever is not
understood, or would make too many terms, stays whole inside an amount.
"""

from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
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
from jaxsdmc.tracing.equations import CUSTOM_DERIVATIVES, callee, dtype_of, evaluate
from jaxsdmc.tracing.interpreter import Interpreter, equations
from jaxsdmc.tracing.primitives import is_declared_smooth

MOST_TERMS = 12

Operands = list[list[Term]]


def decompose(fn: Callable[[Any], PyTree], random: Array, thorough: bool) -> PyTree:
    """`fn(random)`, with a `Value` in place of each array.

    A kink that feeds anything but a sum or a product is decomposed only if `thorough`.
    """
    traced, shapes = jax.make_jaxpr(fn, return_shape=True)(random)
    outputs = _Decomposition(thorough).run(traced, [Value(random, random=True)])
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


@dataclass(frozen=True)
class _Decomposition(Interpreter[Value]):
    thorough: bool

    def constant(self, array: Any) -> Value:
        return Value(array)

    def literal(self, atom: core.Literal) -> Value:
        return Value(np.asarray(atom.val, dtype_of(atom)))

    def equation(self, eqn: core.JaxprEqn, inputs: list[Value]) -> list[Value]:
        if is_declared_smooth(eqn) or not any(each.random for each in inputs):
            return _bind(eqn, inputs)
        if eqn.primitive.name == "jit" or _is_rectifier(eqn):
            return self.run(callee(eqn), inputs)
        outputs = _bind(eqn, inputs)
        if len(outputs) == 1 and np.ndim(outputs[0].array):
            outputs[0].mask = mask(eqn.primitive.name, inputs)
        elif len(outputs) == 1:
            outputs[0].extreme = extreme(eqn.primitive.name, inputs)
            with suppress(_TooManyTermsError):
                expansion = _Expansion(eqn, self.thorough, inputs, outputs[0])
                terms = expansion.terms([each.as_terms() for each in inputs])
                if _has_tests(terms):
                    outputs[0].terms = terms
                elif len(terms) == 1 and terms[0].weight.is_known(1):  # the branch taken is known
                    return [terms[0].amount]
        return outputs


def _is_rectifier(eqn: core.JaxprEqn) -> bool:
    """Whether it calls a bare maximum that has a custom derivative, as `relu` is."""
    if eqn.primitive.name not in CUSTOM_DERIVATIVES:
        return False
    inside = equations(callee(eqn).jaxpr)
    return [each.primitive.name for each in inside if callee(each) is None] == ["max"]


def _bind(eqn: core.JaxprEqn, inputs: Sequence[Value]) -> list[Value]:
    name, scopes = eqn.primitive.name, str(eqn.source_info.name_stack)
    arrays = [each.array for each in inputs]
    if name == "convert_element_type" and not is_traced(arrays):
        return [Value(np.asarray(arrays[0], eqn.params["new_dtype"]), inputs[0].random)]
    with jax.named_scope(scopes) if scopes else nullcontext():
        found = evaluate(eqn, *arrays)
    return [Value(array, any(each.random for each in inputs)) for array in found]


def _has_tests(terms: list[Term]) -> bool:
    return any(term.when for term in terms)


class _TooManyTermsError(Exception):
    """The result is left whole."""


class _Expansion:
    """One equation with a scalar result, applied to sums of terms."""

    def __init__(
        self, eqn: core.JaxprEqn, thorough: bool, inputs: list[Value], output: Value
    ) -> None:
        self.eqn, self.thorough, self.calls = eqn, thorough, count()
        self.inputs, self.output = inputs, output

    def terms(self, operands: Operands) -> list[Term]:
        first = next(self.calls) == 0
        found = self._folded(operands)
        found = self._linear(operands) if found is None else found
        if found is None:
            tests = (test for terms in operands for term in terms for test in reversed(term.when))
            test = next((each for each in tests if self.thorough or each.gap is None), None)
            found = self._unsplit(operands, first) if test is None else self._split(test, operands)
        if len(found) > MOST_TERMS or next(self.calls) > 16 * MOST_TERMS:
            raise _TooManyTermsError
        return found

    def _folded(self, operands: Operands) -> list[Term] | None:
        """Constant folding: the result, if a known operand determines it."""
        name = self.eqn.primitive.name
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
        """The result, if the equation is linear in the operands that have tests."""
        name, dtype = self.eqn.primitive.name, dtype_of(self.eqn.outvars[0])
        tested = list(map(_has_tests, operands))
        if not any(tested) or not jnp.issubdtype(dtype, jnp.floating):
            return None
        if name == "add":
            return operands[0] + operands[1]
        if name in ("sub", "neg"):
            negated = [term.times(MINUS_ONE) for term in operands[-1]]
            return negated if name == "neg" else operands[0] + negated
        if name == "convert_element_type" and dtype_of(self.eqn.invars[0]) == dtype:
            return operands[0]
        if name == "mul" and not all(tested):
            factor = self._sum(operands, tested.index(False))
            return [term.times(factor) for term in operands[tested.index(True)]]
        if name == "div" and not tested[1]:
            divisor = self._sum(operands, 1)
            factor = Value(jnp.reciprocal(divisor.array), divisor.random)
            return [term.times(factor) for term in operands[0]]
        return None

    def _split(self, test: Test, operands: Operands) -> list[Term]:
        """The terms of the result where the test holds, and then where it fails."""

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

    def _unsplit(self, operands: Operands, unconditional: bool) -> list[Term]:
        if unconditional:
            inputs = [replace(each, terms=None) if each.terms else each for each in self.inputs]
        else:
            inputs = [self._sum(operands, i) for i in range(len(operands))]
        switched = switch(self.eqn.primitive.name, inputs)
        if switched is not None:
            return switched
        return (self.output if unconditional else _bind(self.eqn, inputs)[0]).as_terms()

    def _sum(self, operands: Operands, i: int) -> Value:
        """One operand's terms, summed. Any test left in a term is that its amount is positive."""
        terms, dtype = operands[i], dtype_of(self.eqn.invars[i])
        if len(terms) == 1 and not terms[0].when and terms[0].weight.is_known(1):
            return terms[0].amount
        parts = [
            t.weight * (Value(jnp.maximum(t.amount.array, 0), True) if t.when else t.amount)
            for t in terms
        ]
        total: Any = sum((each.array for each in parts[1:]), parts[0].array if parts else 0)
        total = total.astype(dtype) if is_traced(total) else np.asarray(total, dtype)
        return Value(total, any(each.random for each in parts))
