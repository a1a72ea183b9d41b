"""Keeping BLAS from starting a thread per core inside every Dask thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_process_wide = ExitStack()
_active_tasks = 0


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_count() -> int:
    """Return the number of threads that BLAS may use at present."""
    return min((int(library["num_threads"]) for library in _blas().info()), default=1)


@contextmanager
def _limit_in_own_thread(threads: int) -> Iterator[None]:
    """Hold the limit in a thread of its own, since only the thread that set it can lift it."""
    is_set, may_lift = threading.Event(), threading.Event()

    def keep() -> None:
        try:
            with _blas().limit(limits=threads):
                is_set.set()
                may_lift.wait()
        finally:
            is_set.set()

    keeper = threading.Thread(target=keep, daemon=True)
    keeper.start()
    try:
        is_set.wait()
        yield
    finally:
        may_lift.set()
        keeper.join()


@contextmanager
def limited(threads: int) -> Iterator[None]:
    """Limit BLAS to ``threads`` inside the context.

    Most builds have one limit per process, so the first task sets it and the last lifts it.
    """
    global _active_tasks
    with _lock:
        present = [library["num_threads"] for library in _blas().info()]
        allowed = min([threads, *present])
        if not _active_tasks and max(present, default=0) > allowed:
            _process_wide.enter_context(_limit_in_own_thread(allowed))
        _active_tasks += 1
    try:
        # OpenMP builds have a limit for each thread.
        with _blas().select(threading_layer="openmp").limit(limits=allowed):
            yield
    finally:
        with _lock:
            _active_tasks -= 1
            if not _active_tasks:
                _process_wide.close()
