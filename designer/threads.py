"""Keeping BLAS on one thread for as long as any design runs."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_users: list[threadpool_limits] = []


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The matrices are small: more threads only spin, and would make the result depend on the machine's cores.

    The limit is the whole process's, so the first of overlapping calls sets it, and the last one lifts it.
    """
    with _lock:
        _users.append(_users[0] if _users else threadpool_limits(1, "blas"))
    try:
        yield
    finally:
        with _lock:
            limit = _users.pop()
            if not _users:
                limit.restore_original_limits()
