"""Keeping NumPy's linear algebra on the calling thread while a run is set up.

Its matrices are small. The threads that BLAS would wake for them go on spinning on the cores that
sampling needs, and on a busy machine they make a factorisation a hundred times slower.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import RLock

from threadpoolctl import ThreadpoolController

_owner = RLock()
_PATIENCE = 0.03  # seconds: a few times what setting up a run takes, with nothing to compile


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, unless another caller has already set a limit.

    OpenBLAS has one limit for the process, and only the thread that set it can lift it. A second
    thread that set it too would later put back the first one's limit, for good. So one caller at a
    time owns the limit, and the others run under it for as long as it lasts.
    """
    with ExitStack() as stack:
        if _owner.acquire(timeout=_PATIENCE):
            stack.callback(_owner.release)
            if not _is_limited():
                stack.enter_context(_limit())
        yield


@contextmanager
def _limit() -> Iterator[None]:
    """Set the limit, and restore the old one only if no other thread has changed it meanwhile."""
    limit = ExitStack()
    limit.enter_context(_blas().limit(limits=1))
    if not _is_limited():  # refused, since another thread holds a limit
        limit.close()
    try:
        yield
    finally:
        if _is_limited():
            limit.close()


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _is_limited() -> bool:
    return all(library.num_threads == 1 for library in _blas().lib_controllers)
