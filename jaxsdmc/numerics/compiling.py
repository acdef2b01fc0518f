"""`jit` with compiler options, which only a call outside every transformation may pass."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import is_traced
from jaxsdmc.numerics.programs import by_structure

T = TypeVar("T")

Options = dict[str, Any]

_FOR_HOT_LOOPS: Options = {"xla_cpu_prefer_vector_width": 512}
_FOR_PLANNING: Options = {}


class Compiled(Generic[T]):
    """A function of pytrees that is compiled once for each structure of its arguments.

    With concrete arguments it runs at once and returns concrete results, even while some other
    function is being traced. With traced ones it becomes part of the caller's program.
    """

    def __init__(self, fn: Callable[..., T], cpu_options: Options):
        self._nested = eqx.filter_jit(fn)

        @by_structure
        def executable(arguments: PyTree, device: Any) -> Any:
            arrays, rest = eqx.partition(arguments, eqx.is_array)
            leaves, structure = jax.tree.flatten(arrays)

            def flat(*leaves: Any) -> T:
                return fn(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))

            flat.__name__ = fn.__name__
            with jax.core.eval_context():
                lowered = jax.jit(flat).lower(*leaves)
            return lowered.compile(cpu_options if jax.default_backend() == "cpu" else None)

        self._executable = executable

    def bind(self, *arguments: PyTree) -> tuple[Any, list[Any]]:
        """The executable for these concrete arguments, and the arrays to call it with."""
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]
        return self._executable(arguments, jax.config.jax_default_device), arrays

    def __call__(self, *arguments: PyTree) -> T:
        if is_traced(arguments):
            return self._nested(*arguments)
        executable, arrays = self.bind(*arguments)
        return executable(*arrays)


def compiled(fn: Callable[..., T]) -> Compiled[T]:
    """Compile code that runs for long."""
    return Compiled(fn, _FOR_HOT_LOOPS)


def briefly_compiled(fn: Callable[..., T]) -> Compiled[T]:
    """Compile code that runs for less time than it takes to compile."""
    return Compiled(fn, _FOR_PLANNING)
