"""The workers, threads and memory of the active scheduler."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import parse_bytes, parse_timedelta
from distributed import Client, Future, rejoin, secede
from distributed.system import MEMORY_LIMIT

from rvmd_dask._version import __version__

_WORKER_BASELINE = 200 * 2**20  # Python with NumPy, xarray and Zarr loaded
_LARGEST_PANEL = 112 * 2**20  # bytes; arbitrary
_WORKER_WAIT_SECONDS = 3  # arbitrary; the time without a worker before a notice


@dataclass(frozen=True)
class Resources:
    """The size of a cluster, or of the local scheduler taken as one worker.

    ``threads_per_worker`` and ``worker_memory`` are those of the worker with the least memory for
    each task. Memory is in bytes.
    """

    workers: int
    threads: int
    threads_per_worker: int
    worker_memory: int
    client_memory: int
    client: Client | None = None
    is_uniform: bool = True

    def task_memory(self, share: float = 0.7) -> int:
        """Return the bytes for one task, if a worker may fill ``share`` of its memory limit.

        By default Dask pauses a worker at 0.8.
        """
        baseline = min(_WORKER_BASELINE, 0.4 * self.worker_memory)
        return int((share * self.worker_memory - baseline) / self.threads_per_worker)

    @property
    def prefetch_bytes(self) -> int:
        """Return the bytes that a task may fetch ahead of those that it works on."""
        return min(chunk_bytes() // 2, self.task_memory() // 8)

    @property
    def panel_bytes(self) -> int:
        """Return the size of a panel of whole histories."""
        return min(_LARGEST_PANEL, self.task_memory() // 5)

    def blas_threads(self, tasks: int) -> int:
        """Return the BLAS threads for each of ``tasks`` tasks that may run at the same time."""
        return 1 if self.client else max(1, CPU_COUNT // min(tasks, self.threads))


def active_client() -> Client | None:
    owner = getattr(get_scheduler(cls=da.Array), "__self__", None)
    return owner if isinstance(owner, Client) else None


def chunk_bytes() -> int:
    """Return Dask's ``array.chunk-size``, which is the target for the input of one task."""
    return parse_bytes(dask.config.get("array.chunk-size"))


def process_memory() -> int:
    """Return the bytes that this process may use. Without a client it is also the worker."""
    override = 0 if active_client() else parse_bytes(dask.config.get("rvmd.memory", None) or 0)
    return max(override, _WORKER_BASELINE) if override else MEMORY_LIMIT


def resources() -> Resources:
    """Describe the active client, or else the local scheduler as one worker."""
    override = parse_bytes(dask.config.get("rvmd.memory", None) or 0)
    half_memory = MEMORY_LIMIT // 2
    client = active_client()
    if client is None:
        serial = get_scheduler(cls=da.Array) is dask.get
        threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
        return Resources(1, threads, threads, override or half_memory, override or half_memory)
    while not (workers := client.scheduler_info(n_workers=-1)["workers"].values()):
        with seceded():
            # An adaptive cluster starts a worker only if there is a task.
            wait_for_result(client.submit(int, pure=False))
    threads = sum(worker["nthreads"] for worker in workers)
    sizes = [
        (w["nthreads"], override or w["memory_limit"] or half_memory // len(workers))
        for w in workers
    ]
    each = (
        Resources(len(workers), threads, *size, half_memory, client, len(set(sizes)) == 1)
        for size in set(sizes)
    )
    return min(each, key=Resources.task_memory)


def wait_for_result(future: Future) -> Any:
    """Return the future's result, and print a notice while the cluster has no worker.

    If there is none for longer than Dask's setting ``rvmd.worker-timeout``, that is an error.
    """
    idle_seconds, limit = 0.0, parse_timedelta(dask.config.get("rvmd.worker-timeout", None))
    while True:
        try:
            future.exception(timeout=_WORKER_WAIT_SECONDS)
        except TimeoutError:
            idle_seconds = 0 if future.client.nthreads() else idle_seconds + _WORKER_WAIT_SECONDS
            if idle_seconds == _WORKER_WAIT_SECONDS:
                print("rvmd: waiting for a worker to join the cluster", file=sys.stderr)
            if limit and idle_seconds > limit:
                raise TimeoutError(
                    f"The cluster has had no worker for {limit:g} s. If its workers were killed "
                    "for lack of memory, give them more. A checkpoint lets the next run resume."
                ) from None
        else:
            return future.result()


@contextlib.contextmanager
def seceded() -> Iterator[None]:
    """Leave the worker's thread pool, if inside a task, so that awaited tasks can run."""
    try:
        secede()
    except (ValueError, AttributeError, KeyError):  # not in a task, or seceded already
        has_seceded = False
    else:
        has_seceded = True
    try:
        yield
    finally:
        if has_seceded:
            rejoin()


def check_installation(client: Client) -> None:
    """Raise unless the scheduler and all workers can import this version of the package."""

    def installed() -> str:  # nested, so that it is pickled by value
        try:
            return f"has rvmd-dask {__import__('rvmd_dask').__version__}"
        except Exception as error:
            return f"cannot import rvmd_dask ({error})"

    states = client.run(installed, on_error="ignore")  # a worker may be leaving
    found = {f"Worker {address}": state for address, state in states.items()}
    found["The scheduler"] = client.run_on_scheduler(installed)
    for who, state in found.items():
        if state != f"has rvmd-dask {__version__}":
            raise ValueError(
                f"{who} {state}, but this process has rvmd-dask {__version__}. Install that "
                "version on the scheduler and on every worker, and restart them."
            )
