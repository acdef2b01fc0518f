from threadpoolctl import threadpool_limits

from jaxsdmc.runtime.blas import one_blas_thread
from tests.test_host_program import blas_threads


def test_the_limit_lasts_until_the_outermost_call_ends():
    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with one_blas_thread():
            with one_blas_thread():
                assert blas_threads() <= {1}
            assert blas_threads() <= {1}
        assert blas_threads() == before
