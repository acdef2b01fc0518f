"""Linux limits a process's memory mappings, and XLA crashes when its compiled code uses them up."""

import gc
from pathlib import Path

import jax

_FULL = 0.75  # the rest is for the largest program, and for what JAX compiles before the next check


def share_of_mappings_used() -> float:
    """The share of `vm.max_map_count` in use, or 0 on a system that does not report it."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        return used / int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return 0.0


def make_room_for_code() -> None:
    """Clear JAX's caches of compiled code if memory mappings are running out."""
    if share_of_mappings_used() > _FULL:
        jax.clear_caches()
        gc.collect()
