"""From a 3.9 GiB store to the written modes, against the hardware and a randomized SVD.

    python -m benchmarks.out_of_core DIRECTORY [space] [snapshot] [plain] [tenfold]

The synthetic stores stay in DIRECTORY for the next run: 8 GiB, and 6 GiB more for `tenfold`.
Staging takes up to 6 GiB.
"""

import os
import shutil
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import xarray as xr

import rvmd_dask
from benchmarks.harness import REPEATS, cached, cluster, measured, opened, plain_read, show, stored
from examples.synthetic_jet import SCREECH, jet
from rvmd_dask.engine import passes
from rvmd_dask.engine.graphs.source import Source

T, NY, NX, MODES, ALPHA = 1600, 640, 1024, 24, 10_000


def store(directory, layout, ny=NY, length=T):
    if layout == "space":
        return stored(directory, f"jet-space-{ny}", lambda: jet(length, ny, NX))
    path = directory / f"jet-{layout}-{ny}.zarr"
    if not path.exists():
        draft, source = path.with_suffix(".draft"), opened(store(directory, "space", ny, length))
        source.chunk(time=1, y=-1).to_zarr(draft, mode="w", consolidated=False, compute=False)
        step = 2**28 // (ny * NX)
        for start in range(0, length, step):
            part = {"time": slice(start, min(start + step, length))}
            values = source.isel(part).load().chunk(time=1).drop_vars(["time", "y", "x"])
            values.to_zarr(draft, region=part, consolidated=False)
        draft.rename(path)
        os.sync()
    return path


def product_alone():
    """Both workers at once, each on half of the points, from memory."""

    def half():
        panel = np.random.default_rng(0).standard_normal((T, 8192), "float32")
        start = time.perf_counter()
        for _ in range(NY * NX // 2 // panel.shape[1]):
            panel @ panel.T
        return time.perf_counter() - start

    with cluster() as client:
        return max(
            client.gather([client.submit(half, workers=[w], pure=False) for w in client.nthreads()])
        )


def decompose(path):
    output = path.with_name("modes.zarr")
    shutil.rmtree(output, ignore_errors=True)
    with cluster() as client, measured(client) as result:
        marks = [time.perf_counter()]
        prepared = opened(path).rvmd.prepare(scratch=path.parent)
        marks.append(time.perf_counter())
        modes = prepared.decompose(MODES, alpha=ALPHA)
        marks.append(time.perf_counter())
        modes.to_zarr(output, consolidated=False)
        marks.append(time.perf_counter())
    errors = [np.abs(modes.frequency.values / (n * SCREECH) - 1).min() for n in (1, 2)]
    print(
        f"  {path.name}: {result}\n"
        "    read {:.1f} s, solve {:.1f} s, phi and write {:.1f} s; ".format(*np.diff(marks))
        + f"{modes.sweeps} sweeps, converged {modes.converged}, tones within {max(errors):.2%}"
    )
    return result


def randomized_svd(path, power_iterations):
    """Dask's, on the same workers, in the form that it recommends for data larger than memory.

    On snapshot chunks it runs them out of memory.
    """
    with cluster() as client, measured(client) as result:
        values = opened(path).data
        matrix = values.reshape(len(values), -1).T
        u, s, v = da.linalg.svd_compressed(
            matrix, MODES, n_power_iter=power_iterations, seed=0, compute=True
        )
        found = xr.Dataset({"u": (("point", "mode"), u), "s": ("mode", s), "v": (("mode", "t"), v)})
        found.to_zarr(path.with_name("svd.zarr"), mode="w", consolidated=False)
    print(f"  svd_compressed, {power_iterations} power iterations: {result}", flush=True)
    return result.seconds


def against_floor(path, powers):
    """Ratios are taken within each repeat, since a shared machine's speed drifts."""
    floors, leads = [], {each: [] for each in powers}
    for _ in range(REPEATS):
        read, ours, product = plain_read(path), decompose(path).seconds, product_alone()
        print(f"    floor 2 x {read:.1f} + {product:.1f} s", flush=True)
        floors.append(ours / (2 * read + product))
        for iterations in leads:
            leads[iterations].append(randomized_svd(path, iterations) / ours)
    show(f"{path.name} over its floor", floors, "at most 1.25")
    for iterations, ratios in leads.items():
        show(f"svd_compressed, {iterations} power iterations, over ours", ratios, iterations or 1)


def tenfold(directory):
    """Short records, so that the larger snapshots are too large to lift from their chunks."""
    small, large = (cached(store(directory, "snapshot", ny, 200)) for ny in (700, 7000))
    runs = [(decompose(small), decompose(large)) for _ in range(REPEATS)]
    show("ten times the points: time", [b.seconds / a.seconds for a, b in runs], "at most 11")
    show("peak worker memory", [b.peak_mib / a.peak_mib for a, b in runs], "1")


def against_plain_tasks(path):
    """Each chunk as a task of its own, in place of loading it inside the task that uses it."""
    ratios = []
    for _ in range(REPEATS):
        ours = decompose(path)
        with mock.patch.object(passes, "Source", lambda array, _: Source(array, inline=False)):
            ratios.append(decompose(path).seconds / ours.seconds)
    show(f"{path.name}, plain tasks over ours", ratios, "1.1, or plain tasks will do")


def main(directory, parts):
    warnings.simplefilter("ignore", rvmd_dask.RVMDWarning)
    directory.mkdir(parents=True, exist_ok=True)
    for layout in ("space", "snapshot"):
        if layout in parts:
            against_floor(cached(store(directory, layout)), (0, 2) if layout == "space" else ())
        if "plain" in parts:
            against_plain_tasks(cached(store(directory, layout)))
    if "tenfold" in parts:
        tenfold(directory)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:] or ["space", "snapshot"])
