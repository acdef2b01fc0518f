import sys

import jax
import numpy as np
import pytest

from jaxsdmc.runtime import memory_maps
from jaxsdmc.runtime.caches import by_structure
from jaxsdmc.runtime.compiling import compiled

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mappings")


def test_code_is_dropped_only_when_mappings_run_out(monkeypatch, compiles):
    @compiled
    def doubled(x):
        return 2 * x

    doubled(np.ones(10))  # a process's first compile may be retried without a refused option
    compiles.clear()
    for size in range(1, 9):
        doubled(np.ones(size))
    used = memory_maps.share_of_mappings_used()
    assert 0 < used < 1
    doubled(np.ones(8))
    assert len(compiles) == 8

    monkeypatch.setattr(memory_maps, "_FULL", used / 100)
    np.testing.assert_array_equal(doubled(np.ones(9)), 2.0)
    assert memory_maps.share_of_mappings_used() < used
    np.testing.assert_array_equal(doubled(np.ones(8)), 2.0)
    assert len(compiles) == 10


def test_jax_clears_what_is_kept_by_structure():
    calls = []
    note = by_structure(lambda x: calls.append(x.shape))
    note(np.ones(2)), note(np.zeros(2))
    assert len(calls) == 1
    jax.clear_caches()
    note(np.ones(2))
    assert len(calls) == 2
