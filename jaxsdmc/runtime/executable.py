"""A lowered program's executable: compiled when it is needed or ahead of that, or from disk."""

import os
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from threading import Lock
from typing import Any

import jax
from jax.experimental.serialize_executable import deserialize_and_load, serialize
from jaxtyping import PyTree

from jaxsdmc.runtime.cache_folder import cache_folder
from jaxsdmc.runtime.compiler_options import Options, compile_with, with_salt
from jaxsdmc.runtime.disk_cache import Entry
from jaxsdmc.runtime.meshes import top_level

Devices = tuple[jax.Device, ...]


class Executable:
    """The first thread that needs it compiles it, and the others wait."""

    def __init__(self, state: jax.stages.Compiled | Callable[[], jax.stages.Compiled]) -> None:
        self._state, self._lock = state, Lock()

    def result(self) -> jax.stages.Compiled:
        with self._lock:
            if not isinstance(self._state, jax.stages.Compiled):
                self._state = self._state()
            return self._state

    def start(self) -> None:
        """Compile on another thread, which XLA does without the GIL. Errors wait for `result`."""
        if not isinstance(self._state, jax.stages.Compiled):
            _compilers(os.getpid()).submit(jax.enable_x64(jax.enable_x64.value)(self.result))

    @classmethod
    def stored(cls, entry: Entry | None, devices: Devices, *shapes: PyTree) -> "Executable | None":
        """`shapes` are pytrees like its arguments and its results, if the entry lacks them."""
        for code, *own in entry.read() if entry else ():
            given, found = map(jax.tree.structure, own or shapes)
            with suppress(jax.errors.JaxRuntimeError), top_level():
                return cls(deserialize_and_load(code, given, found, devices[0].client, devices))
        return None

    @classmethod
    def of(
        cls, lowered: jax.stages.Lowered, options: Options, devices: Devices, entry: Entry | None
    ) -> "Executable":
        """`entry` is where the cache keeps it by its arguments' structure, if that can be done.

        A program with a user's class in it can be known only by its text, and so is always traced.
        """
        uncached = partial(compile_with, lowered, options)
        # A custom call needs what lowering has set up in this process, such as a Python callback.
        if cache_folder() is None or "custom_call" in (text := lowered.as_text()):
            return cls(uncached)
        # Equinox's own record of a structure does not survive pickling, but a pytree does.
        trees: tuple[Any, Any] = lowered.in_tree, lowered.out_tree
        shapes = [jax.tree.unflatten(tree, [0] * tree.num_leaves) for tree in trees]
        if entry:
            return cls(partial(_kept, lowered, options, entry, shapes))
        entry = Entry.of("program", (text, options, devices))
        stored = cls.stored(entry, devices, *shapes)
        return stored or cls(partial(_kept, lowered, options, entry, []) if entry else uncached)


def _kept(
    lowered: jax.stages.Lowered, options: Options, entry: Entry, shapes: list[PyTree]
) -> jax.stages.Compiled:
    # It must not come from JAX's own cache: what was once loaded serialises without its kernels.
    executable = compile_with(lowered, with_salt(options, secrets.token_hex(8)))
    with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):
        entry.write((serialize(executable)[0], *shapes))
    return executable


@cache
def _compilers(process: int) -> ThreadPoolExecutor:
    """One pool for each fork."""
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 4), thread_name_prefix="jaxsdmc")
