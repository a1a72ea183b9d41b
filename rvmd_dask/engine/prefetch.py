"""Prefetching in threads, so that a task computes while it waits for a store."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

MAX_REQUESTS = 32  # pending for one task; arbitrary


def prefetched(requests: Iterable[Callable[[], T]], ahead: int) -> Iterator[T]:
    """Yield the results of the ``requests`` in order, with up to ``ahead`` more started."""
    pending, ahead = iter(requests), min(ahead, MAX_REQUESTS)
    if ahead < 1:
        yield from (request() for request in pending)
        return
    pool = ThreadPoolExecutor(ahead, "rvmd-request")  # these threads mostly wait for I/O
    try:
        window = collections.deque(map(pool.submit, itertools.islice(pending, ahead)))
        while window:
            window.extend(map(pool.submit, itertools.islice(pending, 1)))
            yield window.popleft().result()
    except Exception:
        pool.shutdown(cancel_futures=True)
        raise
    finally:
        # Do not wait: garbage collection may close this generator in a thread that the requests
        # need.
        pool.shutdown(wait=False, cancel_futures=True)
