"""Keeping BLAS from starting a thread per core inside every Dask thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0
_controller = cache(ThreadpoolController)


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """The limit is process-wide: the first task to enter sets it, the last to leave lifts it."""
    global _holders
    with _lock:
        if not _holders:
            blas = _controller().select(user_api="blas")
            allowed = min([threads, *(library["num_threads"] for library in blas.info())])
            _limit.enter_context(blas.limit(limits=allowed))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
