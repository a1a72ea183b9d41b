"""From a 1.9 GiB store to the written modes, against a randomized SVD.

    python -m benchmarks.out_of_core DIRECTORY [peers] [xeofs] [derived] [tenfold]

The synthetic stores stay in DIRECTORY for the next run: 4 GiB, and 11 GiB more for `tenfold`.
Its largest snapshots are staged, which takes 6 GiB more. `xeofs` needs that package.
"""

import shutil
import sys
import warnings
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import rvmd_dask
from benchmarks.harness import (
    REPEATS,
    cached,
    cluster,
    in_snapshots,
    measured,
    opened,
    plain_read,
    show,
    stored,
)
from examples.synthetic_jet import SCREECH, jet

T, NY, NX, MODES, ALPHA = 1600, 320, 1000, 24, 10_000


def store(directory, layout, ny=NY, length=T):
    path = stored(directory, f"jet-space-{ny}", lambda: jet(length, ny, NX))
    return path if layout == "space" else in_snapshots(path, f"jet-snapshot-{ny}")


def decompose(path, change=lambda data: data, **options):
    output = path.with_name("modes.zarr")
    shutil.rmtree(output, ignore_errors=True)
    with cluster() as client, measured(client) as result:
        modes = change(opened(path)).rvmd.decompose(MODES, alpha=ALPHA, **options)
        modes.to_zarr(output, consolidated=False)
    errors = [np.abs(modes.frequency.values / (n * SCREECH) - 1).min() for n in (1, 2)]
    print(
        f"  {path.name}, {modes.method}: {result}\n    {modes.products} products, "
        f"{modes.sweeps} sweeps, converged {modes.converged}, tones within {max(errors):.2%}",
        flush=True,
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


def against_peers(directory):
    """Ratios are taken within each repeat, since a shared machine's speed drifts."""
    path, snapshots = (cached(store(directory, layout)) for layout in ("space", "snapshot"))
    rows = []
    for _ in range(REPEATS):
        ours, others = decompose(path).seconds, [randomized_svd(path, 0), randomized_svd(path, 2)]
        others += [decompose(path, method="gram").seconds]
        others += [decompose(snapshots, scratch=False).seconds]
        rows.append(np.array(others) / ours)
    rough, refined, gram, in_snapshot_chunks = np.transpose(rows)
    show("svd_compressed, no power iteration, over ours", rough, "at least 1.15")
    show("svd_compressed, two power iterations, over ours", refined, "none")
    show("method='gram' over ours", gram, "none")
    show("snapshot chunks over whole histories", in_snapshot_chunks, "at most 1.3")


def against_xeofs(path):
    """Its EOF with as many modes, to the written patterns. Its workers get more memory."""
    import xeofs

    ratios = []
    for _ in range(REPEATS):
        with cluster(memory="8GiB") as client, measured(client) as theirs:
            model = xeofs.single.EOF(n_modes=MODES, check_nans=False).fit(opened(path), dim="time")
            patterns = model.components().drop_attrs()
            patterns.to_zarr(path.with_name("svd.zarr"), mode="w", consolidated=False)
        ours, read = decompose(path).seconds, plain_read(path)
        print(f"  xeofs: {theirs}; one plain read: {read:.1f} s", flush=True)
        ratios.append([theirs.seconds / ours, ours / read])
    show("xeofs's EOF over ours", np.transpose(ratios)[0], "at least 2")
    show("ours in plain reads", np.transpose(ratios)[1], "none")


def tenfold(directory):
    """Short records. The larger snapshots are too large for their patterns, and are staged."""
    for layout, method in (("snapshot", "auto"), ("space", "streaming")):
        small, large = (cached(store(directory, layout, ny, 200)) for ny in (700, 7000))
        options = {"scratch": directory, "method": method}
        runs = [[decompose(each, **options) for each in (small, large)] for _ in range(REPEATS)]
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
    if "peers" in parts:
        against_peers(directory)
    if "xeofs" in parts:
        against_xeofs(cached(store(directory, "space")))
    for layout in ("space", "snapshot") if "derived" in parts else ():
        derived(cached(store(directory, layout)))
    if "tenfold" in parts:
        tenfold(directory)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:] or ["peers"])
