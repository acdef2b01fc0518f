"""`jit` with compiler options, which only a call outside every transformation may pass."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from jaxsdmc.numerics.tracers import is_traced, on_host
from jaxsdmc.runtime.caches import entry_for, in_memory, structure_of
from jaxsdmc.runtime.compiler_options import Options, options_for
from jaxsdmc.runtime.executable import Executable
from jaxsdmc.runtime.memory_maps import make_room_for_code
from jaxsdmc.runtime.meshes import in_mesh, top_level, unsharded
from jaxsdmc.tracing.fusion import with_barriers
from jaxsdmc.tracing.lapack import unbatched, with_lapack_unbatched

T = TypeVar("T")

_AXIS = "devices"
_CPU_ELEMENTS = 2**14  # a few arrays of this many floats fit a core's second-level cache
_AMORTISED = 256  # samples in a block; with a quarter as many, a Heston step costs 17% more
_ACCELERATOR_ELEMENTS = 2**22  # enough to fill one, and to hide the cost of a launch


def on_cpu() -> bool:
    """Whether arrays that are not placed elsewhere go to a CPU."""
    device = jax.default_device.value or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def _default_device() -> jax.Device:
    device = jax.default_device.value
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


def block_size(dim: int, opening: int = _AMORTISED) -> int:
    """A power of two. It sets the speed, and has no effect on the result beyond rounding.

    `opening` is the size of a replicate in a first round. On a CPU, long paths keep within it.
    """
    if on_cpu():
        # Each time step has a fixed overhead, so long paths need enough samples to amortise it.
        least = np.clip(16 * _CPU_ELEMENTS // max(dim, 1), 32, _AMORTISED)
        wanted = np.clip(_CPU_ELEMENTS // max(dim, 1), least, 1024)
        if wanted == _AMORTISED:
            wanted = np.clip(opening, _AMORTISED // 4, _AMORTISED)
    else:
        wanted = np.clip(_ACCELERATOR_ELEMENTS // max(dim, 1), 256, 2**18)
    return 1 << (int(wanted).bit_length() - 1)


def precisely(fn: Callable[..., T]) -> Callable[..., T]:
    """`fn` with its matrix products at full precision, which accelerators use only if asked."""

    @wraps(fn)
    def precise(*arguments: PyTree) -> T:
        with jax.default_matmul_precision("highest"):
            return fn(*arguments)

    return precise


class Compiled(Generic[T]):
    """A function of pytrees that is compiled once for each structure of its arguments.

    With concrete arguments it runs at once and returns NumPy arrays, even while some other
    function is being traced. With traced ones it becomes part of the caller's program.
    """

    def __init__(self, fn: Callable[..., T], cpu_options: Options | None = None) -> None:
        self._fn, self._options = precisely(fn), cpu_options
        self._nested = eqx.filter_jit(self._fn)
        self._executable = in_memory(self._lower)

    def _lower(
        self, arguments: PyTree, default: Any, devices: tuple[jax.Device, ...]
    ) -> Executable:
        make_room_for_code()
        own = devices or (_default_device(),)
        entry = entry_for(self._fn, structure_of(arguments), self._options, own, len(devices))
        if stored := Executable.stored(entry, own):
            return stored
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        leaves, structure = jax.tree.flatten(arrays)

        def flat(*leaves: Any) -> T:
            return self._fn(*eqx.combine(jax.tree.unflatten(structure, leaves), rest))

        flat.__name__ = self._fn.__name__
        leaves = list(map(unsharded, leaves))
        is_cpu = own[0].platform == "cpu"
        kernel = with_barriers(flat) if is_cpu else flat
        with top_level():
            traced = _trace(kernel, leaves, devices)
            if unbatched(program := traced.jaxpr) is not program:
                traced = _trace(with_lapack_unbatched(kernel), leaves, devices)
            lowered = traced.lower()
        options = (self._options or options_for(traced.jaxpr)) if is_cpu else {}
        return Executable.of(lowered, options, own, entry)

    def start(self, *arguments: PyTree, devices: tuple[jax.Device, ...] = ()) -> None:
        """Trace it for these concrete arguments, and leave it to compile on another thread."""
        self._executable(arguments, jax.default_device.value, devices).start()

    def bind(
        self, *arguments: PyTree, devices: tuple[jax.Device, ...] = ()
    ) -> tuple[Any, list[Any]]:
        """The executable for these concrete arguments, and the arrays to call it with.

        On several devices, the last array and the results gain a leading axis, with a row for each.
        """
        arrays = [unsharded(leaf) for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)]
        return self._executable(arguments, jax.default_device.value, devices).result(), arrays

    def __call__(self, *arguments: PyTree) -> T:
        return on_host(self.on_device(*arguments))

    def on_device(self, *arguments: PyTree) -> T:
        """The same call, with concrete results left where they were computed."""
        if is_traced(arguments):
            arrays, rest = eqx.partition(arguments, eqx.is_array)
            return with_lapack_unbatched(lambda x: self._nested(*eqx.combine(x, rest)))(arrays)
        executable, arrays = self.bind(*arguments)
        return executable(*arrays)


@cache
def placement(devices: tuple[jax.Device, ...]) -> jax.sharding.Sharding:
    """A copy on each of the devices."""
    if len(devices) == 1:
        newer = getattr(jax.sharding, "make_single_device_sharding", None)
        return (newer or jax.sharding.SingleDeviceSharding)(devices[0])
    return NamedSharding(Mesh(devices, (_AXIS,)), PartitionSpec())


def sharded(fn: Callable[..., T], devices: tuple[jax.Device, ...]) -> Callable[..., T]:
    """`fn`, with the rows of its last argument, and so of its results, split over the devices."""
    mesh = _mesh_of(devices)
    rows = PartitionSpec(mesh.axis_names)

    @wraps(fn)
    def mapped(*arguments: PyTree) -> T:
        specs = (*[PartitionSpec()] * (len(arguments) - 1), rows)
        # With the check, every loop in a user's model would have to declare what varies.
        shards = jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=rows, check_vma=False)
        return shards(*arguments)

    return mapped


def replicated(tree: T, devices: tuple[jax.Device, ...]) -> T:
    """The results of `sharded`, whole on each of the devices."""
    return jax.lax.with_sharding_constraint(
        tree, PartitionSpec() if in_mesh() else placement(devices)
    )


def _mesh_of(devices: tuple[jax.Device, ...]) -> Mesh | AbstractMesh:
    """A program has one set of devices, so inside the caller's mesh it is that mesh."""
    if not in_mesh():
        return Mesh(devices, (_AXIS,))
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes:
        raise ValueError("devices cannot be given inside shard_map, which has chosen them already")
    if mesh.size != len(devices):
        raise ValueError(
            f"under jit, vmap or grad, devices must be all {mesh.size} of the mesh's, but has "
            f"{len(devices)}: leave it out, or leave the mesh"
        )
    return mesh


def _trace(
    fn: Callable[..., Any], arrays: list[Any], devices: tuple[jax.Device, ...]
) -> jax.stages.Traced:
    if not devices:
        return jax.jit(fn).trace(*arrays)
    if len(devices) == 1:
        return jax.jit(fn).trace(*jax.device_put(arrays, placement(devices)))

    @wraps(fn)
    def on_row(*arrays: Any) -> Any:
        return jax.tree.map(lambda result: result[None], fn(*arrays[:-1], arrays[-1][0]))

    shared, rows = jax.device_put(arrays[:-1], placement(devices)), [arrays[-1]] * len(devices)
    return jax.jit(sharded(on_row, devices)).trace(*shared, np.stack(rows))


def compiled(fn: Callable[..., T]) -> Compiled[T]:
    """Compile a function with the options that suit each of its programs."""
    return Compiled(fn)
