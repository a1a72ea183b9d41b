"""What the active scheduler has to offer."""

from dataclasses import dataclass

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.system import CPU_COUNT
from dask.utils import parse_bytes
from distributed import Client
from distributed.system import MEMORY_LIMIT

from rvmd_dask._version import __version__

_IDLE_WORKER = 200 * 2**20  # Python with NumPy, xarray and Zarr loaded


@dataclass(frozen=True)
class Resources:
    workers: int
    threads_per_worker: int
    worker_memory: int
    client_memory: int
    client: Client | None = None

    @property
    def threads(self) -> int:
        return self.workers * self.threads_per_worker

    def task_memory(self, share: float = 0.7) -> int:
        """Bytes for one task, if a worker may fill ``share`` of its limit. It pauses at 0.8."""
        idle = min(_IDLE_WORKER, 0.4 * self.worker_memory)
        return int((share * self.worker_memory - idle) / self.threads_per_worker)

    def blas_threads(self, tasks: int) -> int:
        """Threads for BLAS inside each of ``tasks`` tasks that may run side by side."""
        return 1 if self.client else max(1, CPU_COUNT // min(tasks, self.threads))


def active_client() -> Client | None:
    owner = getattr(get_scheduler(cls=da.Array), "__self__", None)
    return owner if isinstance(owner, Client) else None


def chunk_bytes() -> int:
    """Dask's idea of a good size for the input of one task."""
    return parse_bytes(dask.config.get("array.chunk-size"))


def resources() -> Resources:
    """Describe the active client, or else the local scheduler as one worker."""
    override = parse_bytes(dask.config.get("rvmd.memory", None) or 0)
    spare = MEMORY_LIMIT // 2
    client = active_client()
    if client is None:
        serial = get_scheduler(cls=da.Array) is dask.get
        threads = 1 if serial else dask.config.get("num_workers", None) or CPU_COUNT
        return Resources(1, threads, override or spare, override or spare)
    while not (workers := client.scheduler_info(n_workers=-1)["workers"].values()):
        client.submit(int, pure=False).result()  # an adaptive cluster grows only for work
    return Resources(
        workers=len(workers),
        threads_per_worker=max(worker["nthreads"] for worker in workers),
        worker_memory=override or min(w["memory_limit"] or spare // len(workers) for w in workers),
        client_memory=spare,
        client=client,
    )


def check_installation(client: Client) -> None:
    """Refuse a cluster on which our tasks could not be unpickled, or would be other code."""

    def installed() -> str:  # nested, so that it travels by value
        try:
            return f"has rvmd-dask {__import__('rvmd_dask').__version__}"
        except Exception as error:
            return f"cannot import rvmd_dask ({error})"

    found = {f"Worker {address}": state for address, state in client.run(installed).items()}
    found["The scheduler"] = client.run_on_scheduler(installed)
    for who, state in found.items():
        if state != f"has rvmd-dask {__version__}":
            raise ValueError(
                f"{who} {state}, but this process has rvmd-dask {__version__}. Install that "
                "version on the scheduler and on every worker, and restart them."
            )
