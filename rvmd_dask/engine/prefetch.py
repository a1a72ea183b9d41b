"""Keeping requests under way while a task computes."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

MAX_REQUESTS = 32  # of one task


def prefetched(requests: Iterable[Callable[[], T]], ahead: int) -> Iterator[T]:
    """Their results in order. While one is used, up to ``ahead`` more are under way or done."""
    pending, ahead = iter(requests), min(ahead, MAX_REQUESTS)
    if ahead < 1:
        yield from (request() for request in pending)
        return
    pool = ThreadPoolExecutor(ahead, "rvmd-request")  # its threads only wait
    try:
        window = collections.deque(map(pool.submit, itertools.islice(pending, ahead)))
        while window:
            window.extend(map(pool.submit, itertools.islice(pending, 1)))
            yield window.popleft().result()
    except Exception:
        pool.shutdown(cancel_futures=True)
        raise
    finally:
        # No waiting here: garbage collection may close this in the very thread that they wait for.
        pool.shutdown(wait=False, cancel_futures=True)
