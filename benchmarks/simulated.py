"""Beyond one machine, by simulation: many workers, and many chunks.

    python -m benchmarks.simulated [workers] [chunks]

The chunks are tiny, and Dask's chunk size is scaled down with them, so that a task covers as many
as it would of 4 MiB each. For `workers` each read waits. For `chunks` the workers read nothing and
make up their values, which leaves the work of this process and of the scheduler.
"""

import asyncio
import importlib
import os
import subprocess
import sys
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import psutil
import xarray as xr
import zarr
from distributed import Client

from benchmarks.harness import alone, cluster, measured
from rvmd_dask.engine.direct.regions import Region
from tests.support import ROOT, free_port, running, unwarned

POINTS, CHUNKS_PER_DASK_CHUNK, WAIT = 256, 32, 0.4
SETTINGS = {"array.chunk-size": CHUNKS_PER_DASK_CHUNK * POINTS * 4}


def values_at(times, points):
    noise = np.random.default_rng([times[0], points[0]]).normal(size=(len(times), len(points)))
    return (np.cos(0.7 * np.array(times)[:, None] - np.array(points)) + noise / 10).astype("f4")


class Simulated(zarr.storage.WrapperStore):
    """It lists all chunks of its array, and makes each up after a wait."""

    async def get(self, key, prototype, byte_range=None):
        if not key.startswith("c/"):
            return await super().get(key, prototype, byte_range)
        await asyncio.sleep(WAIT)
        time, tile = map(int, key.split("/")[1:])
        values = values_at([time], range(tile * POINTS, (tile + 1) * POINTS))
        return prototype.buffer.from_bytes(values.tobytes())

    async def list_prefix(self, prefix):
        for time, tile in np.ndindex(self.grid):
            yield f"c/{time}/{tile}"


def archive(length, tiles):
    store = importlib.import_module("benchmarks.simulated").Simulated(zarr.storage.MemoryStore())
    store.grid, shape = (length, tiles), (length, tiles * POINTS)
    array = zarr.create_array(store, shape=shape, chunks=(1, POINTS), dtype="f4", compressors=None)
    return xr.DataArray(da.from_zarr(array), dims=("time", "x"))


def decompose(data):
    with dask.config.set(SETTINGS), unwarned():
        modes = data.rvmd.decompose(method="streaming").compute()
    assert abs(modes.frequency - 0.7 / (2 * np.pi)).min() < 1e-4 and modes.products == 1


def workers():
    seconds = {}
    for count in (16, 1):
        with cluster(count, preload="benchmarks.simulated") as client, measured(client) as result:
            decompose(archive(4096, 1))
        seconds[count] = result.seconds
        print(f"  {count} worker(s): {result}", flush=True)
    print(f"16 workers are {seconds[1] / seconds[16]:.1f} times as fast as one (target: 12)")


def make_values_up():
    Region.load_each = lambda _, regions, shared: (values_at(*each.spans) for each in regions)


def cost_of(tiles):
    """The processor's seconds and the bytes gained, of this process and of the scheduler."""
    address, program = f"tcp://127.0.0.1:{free_port()}", Path(sys.executable).with_name("dask")
    options = {"cwd": ROOT, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    options["stderr"], local = (
        subprocess.DEVNULL,
        ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    )
    worker = [program, "worker", address, "--host", "127.0.0.1", "--no-nanny", "--nthreads", 1]
    with (
        running([program, "scheduler", "--host", address, *local], **options) as process,
        running([*worker, *local], **options),
        running([*worker, *local], **options),
        Client(address, timeout=60) as client,
    ):
        client.wait_for_workers(2)
        client.run(importlib.import_module("benchmarks.simulated").make_values_up)
        client.run_on_scheduler(lambda: __import__("rvmd_dask.workflow.preparation") and None)
        both = psutil.Process(), psutil.Process(process.pid)
        before, idle = [sum(each.cpu_times()[:2]) for each in both], both[1].memory_info().rss
        with measured(client) as result:
            decompose(archive(10_000, tiles))
        seconds = np.subtract([sum(each.cpu_times()[:2]) for each in both], before)
        peak = client.run_on_scheduler(lambda: __import__("resource").getrusage(0).ru_maxrss)
    return np.r_[seconds, result.client_growth, 1024 * peak - idle]


def chunks():
    costs = {tiles: alone(cost_of, tiles) for tiles in (10, 100)}
    text = "this process {:.3g} s and {:.3g} MiB, the scheduler {:.3g} s and {:.3g} MiB"
    for tiles, cost in costs.items():
        print(
            f"{10_000 * tiles} chunks:", text.format(*(cost / [1, 1, 2**20, 2**20])[[0, 2, 1, 3]])
        )
    each = (costs[100] - costs[10]) / 900_000
    text = "this process {:.0f} µs and {:.0f} B, the scheduler {:.0f} µs and {:.0f} B"
    print("each further chunk:", text.format(*(each * [1e6, 1e6, 1, 1])[[0, 2, 1, 3]]))


if __name__ == "__main__":
    for part in sys.argv[1:] or ["workers", "chunks"]:
        {"workers": workers, "chunks": chunks}[part]()
