"""Clusters, clocks and gauges for the out-of-core benchmarks."""

import contextlib
import multiprocessing
import os
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass

import numpy as np
import psutil
import xarray as xr
from distributed import Client, LocalCluster

REPEATS = 3


@dataclass
class Measurement:
    seconds: float = 0.0
    peak_mib: float = 0.0
    worker_growth: int = 0  # bytes, over what it held before
    client_growth: int = 0
    pauses: int = 0
    restarts: int = 0

    def __str__(self):
        return (
            f"{self.seconds:.1f} s, peak worker {self.peak_mib:.0f} MiB, "
            f"{self.pauses} pauses, {self.restarts} restarts"
        )


@contextlib.contextmanager
def cluster(workers=2, memory="1GiB", preload="rvmd_dask.workflow.preparation"):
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
    own = psutil.Process()
    idle, own_idle = max(process.memory_info().rss for process in processes), own.memory_info().rss

    def watch():
        while not done.wait(0.05):
            result.client_growth = max(result.client_growth, own.memory_info().rss - own_idle)
            with contextlib.suppress(psutil.Error):
                largest = max(process.memory_info().rss for process in processes)
                result.peak_mib = max(result.peak_mib, largest / 2**20)
                result.worker_growth = max(result.worker_growth, largest - idle)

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


def stored(directory, name, make):
    """A synthetic store, which stays for the next run."""
    path = directory / f"{name}.zarr"
    if not path.exists():
        make().to_zarr(path.with_suffix(".draft"), mode="w", consolidated=False)
        path.with_suffix(".draft").rename(path)
        os.sync()
    return path


def in_snapshots(source, name):
    """A copy of a store with one snapshot in each chunk, which also stays."""
    path, values = source.with_name(f"{name}.zarr"), opened(source)
    if not path.exists():
        draft, chunks = path.with_suffix(".draft"), dict.fromkeys(values.dims, -1) | {"time": 1}
        values.chunk(chunks).to_zarr(draft, mode="w", consolidated=False, compute=False)
        step = 2**28 // values[0].size
        for start in range(0, len(values), step):
            part = {"time": slice(start, min(start + step, len(values)))}
            loaded = values.isel(part).load().chunk(time=1).drop_vars(values.coords)
            loaded.to_zarr(draft, region=part, consolidated=False)
        draft.rename(path)
        os.sync()
    return path


def opened(path):
    return xr.open_zarr(path, consolidated=False)["p"].drop_encoding()


def plain_read(path):
    """Decode every chunk and do nothing with it."""
    with cluster() as client, measured(client) as result:
        values = opened(path).data
        corner, ones = (slice(1),) * values.ndim, (1,) * values.ndim
        values.map_blocks(lambda chunk: chunk[corner].copy(), chunks=ones).sum().compute()
    return result.seconds


def cached(path):
    """Put a store into the page cache, so that every run finds it there."""
    for file in path.rglob("*"):
        if file.is_file():
            file.read_bytes()
    return path


def alone(function, *arguments):
    """In a fresh process, whose memory no earlier run has touched."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def show(what, ratios, target):
    print(
        f"{what}: {np.median(ratios):.2f}, the median of {np.round(ratios, 2)} (target: {target})",
        flush=True,
    )
