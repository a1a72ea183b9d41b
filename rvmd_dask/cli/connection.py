"""The cluster on which a command runs."""

import contextlib
import logging
import signal
import threading
from collections.abc import Iterator

from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client, LocalCluster

from rvmd_dask.common import checks

_MIN_WORKER_MEMORY = "256 MiB"


@contextlib.contextmanager
def cluster_client(
    scheduler: str | None = None, workers: int | None = None, memory_limit: str | None = None
) -> Iterator[Client]:
    """Yield a client of ``scheduler``, or else of a new local cluster with one thread a worker."""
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
            yield client
        return
    count = CPU_COUNT if workers is None else checks.integer("--workers", workers)
    if memory_limit is not None and parse_bytes(memory_limit) < parse_bytes(_MIN_WORKER_MEMORY):
        raise ValueError(
            f"--memory-limit {memory_limit} is too small: Python needs {_MIN_WORKER_MEMORY}."
        )
    # This logger reports a worker's broken connection at shutdown, when silence_logs has ended.
    logging.getLogger("distributed.batched").setLevel(logging.WARNING)
    with (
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
        yield client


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
