"""Clusters, clocks and gauges for the out-of-core benchmarks."""

import contextlib
import os
import threading
import time
from dataclasses import dataclass

import psutil
from distributed import Client, LocalCluster


@dataclass
class Measurement:
    seconds: float = 0.0
    peak_mib: float = 0.0
    pauses: int = 0
    restarts: int = 0

    def __str__(self):
        return (
            f"{self.seconds:.1f} s, peak worker {self.peak_mib:.0f} MiB, "
            f"{self.pauses} pauses, {self.restarts} restarts"
        )


@contextlib.contextmanager
def cluster(workers=2, memory="1GiB", preload="rvmd_dask"):
    """Fresh single-threaded workers, with their imports done."""
    options = {"threads_per_worker": 1, "memory_limit": memory, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=workers, **options) as local, Client(local) as client:
        client.run(lambda: [__import__(name) and None for name in ("zarr", "xarray", preload)])
        yield client


@contextlib.contextmanager
def measured(client):
    result, done = Measurement(), threading.Event()
    before = set(client.run(os.getpid).values())
    processes = [psutil.Process(pid) for pid in before]

    def watch():
        while not done.wait(0.05):
            with contextlib.suppress(psutil.Error):
                largest = max(process.memory_info().rss for process in processes)
                result.peak_mib = max(result.peak_mib, largest / 2**20)

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    start = time.perf_counter()
    yield result
    result.seconds = time.perf_counter() - start
    done.set()
    watcher.join()
    events = [event for log in client.get_events().values() for _, event in log]
    result.pauses = sum(isinstance(e, dict) and e.get("status") == "paused" for e in events)
    result.restarts = len(before - set(client.run(os.getpid).values()))
