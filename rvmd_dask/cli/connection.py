"""The cluster on which a command runs."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator

import dask
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster
from distributed.system import MEMORY_LIMIT

from rvmd_dask.common import checks

_MIN_WORKER_MEMORY = "256 MiB"
# Threads read so many bytes in about the time that worker processes take to start.
_SMALL_INPUT = 2**29
_LOCAL_CLUSTER = {
    # Dask would give up on a worker that is away 15 s after an earlier death, even if it has been
    # back in between. So its nanny always restarts it, and the job fails only if that fails.
    "distributed.deploy.lost-worker-timeout": "365 days",
    "rvmd.worker-timeout": "2 minutes",
}


@contextlib.contextmanager
def cluster_client(
    input_bytes: int,
    scheduler: str | None = None,
    workers: int | None = None,
    memory_limit: str | None = None,
) -> Iterator[None]:
    """Connect to ``scheduler``, or else start a local cluster with one thread a worker.

    A small input gets no cluster unless one is asked for, and is read by this process's threads.
    """
    if scheduler is not None:
        if workers is not None or memory_limit is not None:
            raise ValueError(
                "--workers and --memory-limit are for a local cluster, not --scheduler."
            )
        try:
            client = Client(scheduler)
        except OSError as error:
            raise OSError(f"No scheduler answers at {scheduler}. Check that it runs.") from error
        with client:
            yield
        return
    if workers is memory_limit is None and input_bytes <= min(_SMALL_INPUT, MEMORY_LIMIT // 8):
        yield
        return
    count = CPU_COUNT if workers is None else checks.integer("--workers", workers)
    if memory_limit is not None and parse_bytes(memory_limit) < parse_bytes(_MIN_WORKER_MEMORY):
        raise ValueError(
            f"--memory-limit {memory_limit} is too small: Python needs {_MIN_WORKER_MEMORY}."
        )
    # This logger reports a worker's broken connection at shutdown, when silence_logs has ended.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with (
        dask.config.set(_LOCAL_CLUSTER),
        LocalCluster(
            n_workers=count,
            threads_per_worker=1,
            memory_limit=memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=logging.CRITICAL,  # a failure reaches the user as the task's own error
        ) as cluster,
        Client(cluster) as client,
    ):
        client.run(_ignore_sigint)
        yield


def _ignore_sigint() -> None:
    """Make a worker ignore Ctrl-C, so that the client can shut the cluster down in order."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextlib.contextmanager
def sigterm_as_interrupt(enabled: bool) -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C if ``enabled``, so that scratch files are removed on the way out.

    A run with a checkpoint does not enable this, since it needs those files to resume.
    """
    if not enabled or threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
