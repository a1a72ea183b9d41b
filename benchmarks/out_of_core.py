"""From a 1.9 GiB store to the written modes, against the hardware and a randomized SVD.

    python -m benchmarks.out_of_core DIRECTORY [floor] [derived] [tenfold]

The synthetic stores stay in DIRECTORY for the next run: 4 GiB, and 11 GiB more for `tenfold`.
Staging takes up to 6 GiB.
"""

import shutil
import sys
import time
import warnings
from pathlib import Path

import dask
import dask.array as da
import numcodecs
import numpy as np
import xarray as xr
import zarr

import rvmd_dask
from benchmarks.harness import (
    REPEATS,
    cached,
    cluster,
    in_snapshots,
    measured,
    opened,
    show,
    stored,
)
from examples.synthetic_jet import SCREECH, jet

T, NY, NX, MODES, ALPHA = 1600, 320, 1000, 24, 10_000


def store(directory, layout, ny=NY, length=T):
    path = stored(directory, f"jet-space-{ny}", lambda: jet(length, ny, NX))
    return path if layout == "space" else in_snapshots(path, f"jet-snapshot-{ny}")


def decoding_alone(path):
    """Every chunk into a buffer that is used again, as Dask tasks."""

    def decode(files, size):
        packed, values = np.empty(2 * size, "u1"), np.empty(size, "u1")
        for file in files:
            with open(file, "rb", buffering=0) as stream:
                numcodecs.Zstd().decode(packed[: stream.readinto(packed)], values)

    files = sorted(file for file in (path / "p" / "c").rglob("*") if file.is_file())
    size = 4 * int(np.prod(zarr.open_array(path / "p").chunks))
    with cluster() as client, measured(client) as result:
        dask.compute(*(dask.delayed(decode)(files[start::4], size) for start in range(4)))
    return result.seconds


def product_alone():
    """Both workers at once, each on half of the points, from memory."""

    def half():
        panel = np.random.default_rng(0).standard_normal((T, 8000), "float32")
        start = time.perf_counter()
        for _ in range(NY * NX // 2 // panel.shape[1]):
            panel @ panel.T
        return time.perf_counter() - start

    with cluster() as client:
        return max(
            client.gather([client.submit(half, workers=[w], pure=False) for w in client.nthreads()])
        )


def decompose(path, change=lambda data: data):
    output = path.with_name("modes.zarr")
    shutil.rmtree(output, ignore_errors=True)
    with cluster() as client, measured(client) as result:
        marks = [time.perf_counter()]
        prepared = change(opened(path)).rvmd.prepare(scratch=path.parent)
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


def against_floor(directory):
    """Ratios are taken within each repeat, since a shared machine's speed drifts."""
    path, snapshots = (cached(store(directory, layout)) for layout in ("space", "snapshot"))
    rows = []
    for _ in range(REPEATS):
        decoding, product, ours = decoding_alone(path), product_alone(), decompose(path).seconds
        print(f"    floor 2 x {decoding:.1f} + {product:.1f} s", flush=True)
        others = randomized_svd(path, 0), randomized_svd(path, 2), decompose(snapshots).seconds
        rows.append([ours / (2 * decoding + product), *(each / ours for each in others)])
    floor, rough, refined, staged = np.transpose(rows)
    show("ours over the floor", floor, "at most 1.5")
    show("svd_compressed, no power iteration, over ours", rough, "at least 1")
    show("svd_compressed, two power iterations, over ours", refined, "at least 3")
    show("snapshot chunks over whole histories", staged, "at most 1.7")


def tenfold(directory):
    """Short records, so that the larger snapshots are too large to lift from their chunks."""
    small, large = (cached(store(directory, "snapshot", ny, 200)) for ny in (700, 7000))
    runs = [(decompose(small), decompose(large)) for _ in range(REPEATS)]
    show("ten times the points: time", [b.seconds / a.seconds for a, b in runs], "at most 11")
    show("peak worker memory", [b.peak_mib / a.peak_mib for a, b in runs], "1")


def derived(path):
    """Any arithmetic on the input sends it through xarray and Zarr."""
    ratios = [
        decompose(path, lambda data: data + 0).seconds / decompose(path).seconds
        for _ in range(REPEATS)
    ]
    show(f"{path.name}, derived over stored", ratios, "none")


def main(directory, parts):
    warnings.simplefilter("ignore", rvmd_dask.RVMDWarning)
    directory.mkdir(parents=True, exist_ok=True)
    if "floor" in parts:
        against_floor(directory)
    for layout in ("space", "snapshot") if "derived" in parts else ():
        derived(cached(store(directory, layout)))
    if "tenfold" in parts:
        tenfold(directory)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:] or ["floor"])
