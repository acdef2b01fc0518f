"""XLA's options on a CPU, where compiling takes longer than most runs."""

import os
from typing import Any

import jax
from jax.extend import core

from jaxsdmc.tracing.fusion import DISABLED_PASSES
from jaxsdmc.tracing.interpreter import equations
from jaxsdmc.tracing.work import work

Options = dict[str, Any]

_LEVEL, _PASSES = "xla_backend_optimization_level", "xla_disable_hlo_passes"
_EMITTERS = "xla_cpu_use_fusion_emitters"
_SLIGHT = 4e6  # counted work, which takes about a millisecond without optimisation

# A block is too small to split between threads, and XLA's own loops beat its vendor library on it
# in all but matrix products. The older emitters halve the time to compile. With them, jaxlib 0.10.2
# can drop a transpose as it simplifies after layout assignment, so that pass is left out.
_SKIPPED = ("cpu-parallel-task-assigner", "simplification after layout assignment")
CPU_OPTIONS: Options = {
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_parallel_codegen_split_count": min(os.cpu_count() or 1, 32),  # each part has a cost
    "xla_cpu_prefer_vector_width": 512,
    _EMITTERS: False,
    _LEVEL: 1,
    _PASSES: ",".join([*_SKIPPED, *DISABLED_PASSES]),
}
_REFUSED: set[str] = set()  # the options that this release of XLA has rejected


def options_for(program: core.ClosedJaxpr) -> Options:
    """A program with slight work is not optimised, which compiles three times sooner."""
    has_open_loop = any(eqn.primitive.name == "while" for eqn in equations(program.jaxpr))
    return CPU_OPTIONS if has_open_loop or work(program) > _SLIGHT else CPU_OPTIONS | {_LEVEL: 0}


def with_salt(options: Options, salt: str) -> Options:
    """Options that give the same code, under another key in JAX's own persistent cache."""
    return options | {_PASSES: ",".join(filter(None, [options.get(_PASSES), salt]))}


def compile_with(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """Options come and go between releases, so leave out any that is refused and keep the rest."""
    options = {name: value for name, value in options.items() if name not in _REFUSED}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        named = {name for name in options if name in str(error)}
    _REFUSED.update(named)
    return compile_with(lowered, options) if named else lowered.compile()
