"""From a 3.9 GiB store to the written modes, against what the hardware allows.

    python -m benchmarks.out_of_core DIRECTORY [floor] [xeofs] [workers] [tenfold]

The synthetic stores stay in DIRECTORY for the next run: 8 GiB, and 37 GiB more for `tenfold`.
Staging takes 4 GiB. `xeofs` needs that package.
"""

import os
import shutil
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import rvmd_dask
from benchmarks.harness import cluster, measured
from examples.synthetic_jet import SCREECH, jet

T, NY, NX, MODES, ALPHA = 1600, 640, 1024, 24, 10_000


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
        values.map_blocks(lambda chunk: chunk[:1, :1, :1].copy(), chunks=(1, 1, 1)).sum().compute()
    return result.seconds


def product_alone(workers=2):
    """All workers at once, each on half of the points, from memory."""

    def half():
        panel = np.random.default_rng(0).normal(size=(T, 16384))
        start = time.perf_counter()
        for _ in range(NY * NX // 2 // panel.shape[1]):
            panel @ panel.T
        return time.perf_counter() - start

    with cluster(workers) as client:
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


def main(directory, parts):
    warnings.simplefilter("ignore", rvmd_dask.RVMDWarning)
    directory.mkdir(parents=True, exist_ok=True)
    space = store(directory, "space")
    plain_read(space)  # so that every run finds the store in the page cache
    ours = decompose(space)
    if "floor" in parts:
        product = product_alone()
        for path in (space, store(directory, "snapshot")):
            read = min(plain_read(path), plain_read(path))
            floor, run = 2 * read + product, ours if path == space else decompose(path)
            print(
                f"{path.name}: floor 2 x {read:.1f} + {product:.1f} = {floor:.1f} s; "
                f"ratio {run.seconds / floor:.2f} (target: at most 1.3)"
            )
    if "xeofs" in parts:
        print(f"faster than xeofs: {eof(space).seconds / ours.seconds:.1f} (target: at least 3)")
    if "workers" in parts:
        gain = decompose(space, workers=1).seconds / ours.seconds
        print(f"two workers over one: {gain:.2f} (target: at least 1.7)")
        print(f"  the product alone: {2 * product_alone(1) / product_alone(2):.2f}")
    if "tenfold" in parts:
        large = decompose(store(directory, "space", 10 * NY))
        print(
            f"ten times the points: time x {large.seconds / ours.seconds:.2f} (target: 11), "
            f"memory x {large.peak_mib / ours.peak_mib:.2f} (1.2)"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:] or ["floor"])
