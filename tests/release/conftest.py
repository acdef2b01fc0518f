import jax
import pytest


@pytest.fixture
def own_folder(tmp_path, monkeypatch):
    """The command changes where and when JAX keeps compiled code, so that is undone."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    least = jax.config.jax_persistent_cache_min_compile_time_secs
    yield
    jax.config.update("jax_persistent_cache_min_compile_time_secs", least)
