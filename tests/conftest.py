import gc
import os

import jax
import pytest

import jaxsdmc as sd

jax.config.update("jax_enable_x64", True)

# Tracing and compiling make small objects by the million. Each of these saves a few percent of the
# run: fewer collections, no tracebacks in compiled code, and a larger malloc cache in the workers.
gc.set_threshold(100_000, 20, 20)
jax.config.update("jax_traceback_in_locations_limit", 0)
os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.tcache_count=4096")


@pytest.fixture(scope="session", autouse=True)
def compiled_code_is_shared(tmp_path_factory, worker_id):
    """Compiling takes most of the time, so the workers of one run share what they compile."""
    own = tmp_path_factory.getbasetemp()
    if not jax.config.jax_compilation_cache_dir:
        shared = own if worker_id == "master" else own.parent
        jax.config.update("jax_compilation_cache_dir", str(shared / "compiled"))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def caches_are_restored():
    """The command sets the caches of the process that it runs in."""
    usual = jax.config.jax_compilation_cache_dir
    yield
    sd.use_cache(False)
    if jax.config.jax_compilation_cache_dir != usual:
        jax.config.update("jax_compilation_cache_dir", usual)


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def compiles():
    """A list that grows by a name with each program that XLA compiles."""
    names = []

    def listen(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
