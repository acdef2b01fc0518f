"""`jit` with compiler options, which only a call outside every transformation may pass."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from jaxsdmc.numerics.arrays import is_traced
from jaxsdmc.numerics.programs import by_structure

T = TypeVar("T")

Options = dict[str, Any]

# A block is too small to split between threads, and XLA's own loops beat its vendor library on it.
_SMALL_ARRAYS: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_FOR_HOT_LOOPS: Options = {**_SMALL_ARRAYS, "xla_cpu_prefer_vector_width": 512}
_FOR_PLANNING: Options = {
    **_SMALL_ARRAYS,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


def on_cpu() -> bool:
    """Whether arrays that are not placed elsewhere go to a CPU."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


class Compiled(Generic[T]):
    """A function of pytrees that is compiled once for each structure of its arguments.

    With concrete arguments it runs at once and returns concrete results, even while some other
    function is being traced. With traced ones it becomes part of the caller's program.
    """

    def __init__(self, fn: Callable[..., T], cpu_options: Options) -> None:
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
            if on_cpu():
                with suppress(jax.errors.JaxRuntimeError):  # options come and go between releases
                    return lowered.compile(cpu_options)
            return lowered.compile()

        self._executable = executable

    def bind(self, *arguments: PyTree) -> tuple[Any, list[Any]]:
        """The executable for these concrete arguments, and the arrays to call it with."""
        arrays = [leaf for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]
        return self._executable(arguments, jax.default_device.value), arrays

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
