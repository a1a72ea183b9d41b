"""From a 3.9 GiB store to the written modes, against what the hardware allows.

    python -m benchmarks.out_of_core DIRECTORY [space] [snapshot] [plain] [xeofs] [tenfold]

The synthetic stores stay in DIRECTORY for the next run: 8 GiB, and 37 GiB more for `tenfold`.
Staging takes 4 GiB. `xeofs` needs that package.
"""

import os
import shutil
import sys
import time
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import rvmd_dask
from benchmarks.harness import cluster, measured
from examples.synthetic_jet import SCREECH, jet
from rvmd_dask.engine import passes
from rvmd_dask.engine.source import Source

T, NY, NX, MODES, ALPHA = 1600, 640, 1024, 24, 10_000
REPEATS = 3


def store(directory, layout, ny=NY):
    path = directory / f"jet-{layout}-{ny}.zarr"
    if not path.exists():
        draft = path.with_suffix(".draft")
        if layout == "space":
            jet(T, ny, NX).to_zarr(draft, mode="w", consolidated=False)
        else:
            source = opened(store(directory, "space", ny))
            source.chunk(time=1, y=-1).to_zarr(draft, mode="w", consolidated=False, compute=False)
            for start in range(0, T, 400):
                part = {"time": slice(start, start + 400)}
                values = source.isel(part).load().chunk(time=1).drop_vars(["time", "y", "x"])
                values.to_zarr(draft, region=part, consolidated=False)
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


def product_alone():
    """Both workers at once, each on half of the points, from memory."""

    def half():
        panel = np.random.default_rng(0).normal(size=(T, 8192))
        start = time.perf_counter()
        for _ in range(NY * NX // 2 // panel.shape[1]):
            panel @ panel.T
        return time.perf_counter() - start

    with cluster() as client:
        return max(
            client.gather([client.submit(half, workers=[w], pure=False) for w in client.nthreads()])
        )


def decompose(path, workers=2):
    output = path.with_name("modes.zarr")
    shutil.rmtree(output, ignore_errors=True)
    with cluster(workers) as client, measured(client) as result:
        marks = [time.perf_counter()]
        prepared = opened(path).rvmd.prepare(scratch=path.parent)
        marks.append(time.perf_counter())
        modes = prepared.decompose(MODES, alpha=ALPHA)
        marks.append(time.perf_counter())
        modes.to_zarr(output, consolidated=False)
        marks.append(time.perf_counter())
    errors = [np.abs(modes.frequency.values / (n * SCREECH) - 1).min() for n in (1, 2)]
    print(
        f"  {path.name}, {workers} worker(s): {result}\n"
        "    read {:.1f} s, solve {:.1f} s, phi and write {:.1f} s; ".format(*np.diff(marks))
        + f"{modes.sweeps} sweeps, converged {modes.converged}, tones within {max(errors):.2%}"
    )
    return result


def eof(path):
    import xeofs

    with cluster(memory="8GiB", preload="xeofs") as client, measured(client) as result:
        model = xeofs.single.EOF(n_modes=MODES).fit(opened(path), dim="time")
        found = xr.Dataset(
            {"eofs": model.components().drop_attrs(), "pcs": model.scores().drop_attrs()}
        )
        found.to_zarr(path.with_name("eof.zarr"), mode="w", consolidated=False)
    print(f"  xeofs {xeofs.__version__}, workers of 8 GiB: {result}")
    return result


def against_floor(path, with_one_worker):
    """Ratios are taken within each repeat, since a shared machine's speed drifts."""
    floors, gains = [], []
    for _ in range(REPEATS):
        read, product, ours = plain_read(path), product_alone(), decompose(path).seconds
        print(f"    floor 2 x {read:.1f} + {product:.1f} s")
        floors.append(ours / (2 * read + product))
        if with_one_worker:
            gains.append(decompose(path, workers=1).seconds / ours)
    print(f"{path.name} over its floor: {np.round(floors, 2)} (target: at most 1.3)")
    if gains:
        print(f"two workers over one: {np.round(gains, 2)} (target: at least 1.7)")


def against_plain_tasks(path):
    """Each chunk as a task of its own, in place of loading it inside the task that uses it."""
    ratios = []
    for _ in range(REPEATS):
        ours = decompose(path)
        with mock.patch.object(passes, "Source", lambda array, _: Source(array, inline=False)):
            ratios.append(decompose(path).seconds / ours.seconds)
    print(f"{path.name}, plain tasks over ours: {np.median(ratios):.2f} of {np.round(ratios, 2)}")


def main(directory, parts):
    warnings.simplefilter("ignore", rvmd_dask.RVMDWarning)
    directory.mkdir(parents=True, exist_ok=True)
    space = store(directory, "space")
    for layout in ("space", "snapshot"):
        if layout in parts:
            plain_read(store(directory, layout))  # so that every run finds it in the page cache
            against_floor(store(directory, layout), with_one_worker=layout == "space")
        if "plain" in parts:
            plain_read(store(directory, layout))
            against_plain_tasks(store(directory, layout))
    if "xeofs" in parts or "tenfold" in parts:
        plain_read(space)
        ours = decompose(space)
    if "xeofs" in parts:
        print(f"faster than xeofs: {eof(space).seconds / ours.seconds:.1f} (target: at least 3)")
    if "tenfold" in parts:
        large = decompose(store(directory, "space", 10 * NY))
        print(
            f"ten times the points: time x {large.seconds / ours.seconds:.2f} (target: 11), "
            f"memory x {large.peak_mib / ours.peak_mib:.2f} (1.2)"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:] or ["space", "snapshot"])
