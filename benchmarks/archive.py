"""Archives with one snapshot in each chunk, decomposed in place.

    python -m benchmarks.archive DIRECTORY [daily] [update] [hourly] [accuracy] [xeofs] [CHECKOUT]

The synthetic stores, 7 GiB, stay in DIRECTORY for the next run. With the CHECKOUT of another
release, `daily` times that too. `xeofs` needs that package.
"""

import multiprocessing
import os
import subprocess
import sys
import time
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

from benchmarks.harness import (
    REPEATS,
    alone,
    cached,
    cluster,
    in_snapshots,
    measured,
    opened,
    plain_read,
    show,
    stored,
)
from benchmarks.known_fields import field_errors, weak_in_turbulence
from examples.synthetic_climate import climate
from rvmd_dask.cli import main as main_of_rvmd
from tests.support import ROOT, unwarned, wake

PARTS = ("daily", "update", "hourly", "accuracy", "xeofs")
HOURS, YEAR, PEER_SECONDS = 350_640, 8765.82, 300
# Only what every release has. It runs in the directory of that release.
TIMED = """
import sys, warnings
from benchmarks.harness import cluster, measured, opened
import rvmd_dask
if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with cluster() as client, measured(client) as result:
        modes = opened(sys.argv[1]).rvmd.decompose()
        modes.to_zarr(sys.argv[2], mode="w", consolidated=False)
    print(f"{modes.sizes['mode']} modes, {modes.products} products: {result}", result.seconds)
"""


def daily_store(directory):
    wide = stored(directory, "climate-wide", lambda: climate(points=65_000))
    return cached(in_snapshots(wide, "climate-snapshots"))


def seconds_in(checkout, path):
    command = [sys.executable, "-c", TIMED, path, path.with_name("modes.zarr")]
    options = {"cwd": checkout, "env": os.environ | {"PYTHONPATH": str(checkout)}, "text": True}
    said, seconds = subprocess.check_output(command, **options).rsplit(maxsplit=1)
    print(f"  {checkout.name}: {said}", flush=True)
    return float(seconds)


def daily(directory, other):
    path, rows = daily_store(directory), []
    for _ in range(REPEATS):
        read, ours = plain_read(path), seconds_in(ROOT, path)
        print(f"  one plain read: {read:.1f} s", flush=True)
        rows.append([ours / read, seconds_in(other, path) / ours if other else np.nan])
    show("to the written result, in plain reads", np.transpose(rows)[0], "at most 0.25")
    if other:
        show(f"{other.name} over ours", np.transpose(rows)[1], "at least 3")


def update(directory):
    """Add the last hundredth of the snapshots, from opening both stores to the written result."""
    path, ratios = daily_store(directory), []
    early, again = path.with_name("early.zarr"), path.with_name("modes.zarr")
    with cluster() as client, unwarned():
        data = opened(path)
        modes = data[: -len(data) // 100].rvmd.decompose()
        for _ in range(REPEATS):
            modes.to_zarr(early, mode="w")
            modes = xr.open_zarr(early).load()
            with measured(client) as updating:
                assert not main_of_rvmd(
                    ["update", str(early), str(path), "--scheduler", client.scheduler.address]
                )
            with measured(client) as decomposing:
                opened(path).rvmd.decompose().to_zarr(again, mode="w", consolidated=False)
            print(f"  {updating.seconds:.2f} s for {decomposing.seconds:.1f} s", flush=True)
            ratios.append(updating.seconds / decomposing.seconds)
    show("an update by 1%, over decomposing again", ratios, "at most 0.1")


def _hours(hours, points=1000):
    """The day and the year with a harmonic each, a tide, and white noise."""
    periods, sizes = np.array([24, 12, 12.42, YEAR, YEAR / 2]), np.array([2, 1, 0.3, 5, 1])
    waves = sizes * np.exp(2j * np.pi * hours[:, None] / periods)
    patterns = np.random.default_rng(0).normal(size=(2 * len(periods), points))
    noise = np.random.default_rng(int(hours[0]) + 1).normal(size=(len(hours), points))
    return (285 + np.c_[waves.real, waves.imag] @ patterns + 3 * noise).astype("f4")


def hourly_field():
    hours, meta = da.arange(HOURS, chunks=240), np.empty((0, 0), "f4")
    values = hours.map_blocks(_hours, new_axis=1, chunks=(hours.chunks[0], 1000), meta=meta)
    return xr.DataArray(values, dims=("time", "point"), name="p")


def hourly(path):
    """The solver's memory depends on the snapshots alone, so a few points show it."""
    with cluster(memory="4GiB") as client, unwarned():
        plan = opened(path).rvmd.plan()
        with measured(client) as result:
            modes = opened(path).rvmd.decompose()
            modes.to_zarr(path.with_name("modes.zarr"), mode="w", consolidated=False)
    print(f"periods {np.unique(1 / modes.frequency).round(2)} h, {modes.products} refinement(s)")
    print(
        f"{HOURS} snapshots: {result}; this process grew by {result.client_growth / 2**30:.2f} GiB "
        f"(planned {plan.client_memory / 2**30:.2f}; target: at most 4 in all)"
    )


def accuracy():
    cases = {"the wake": wake()}
    for seed in range(10, 20):
        values = weak_in_turbulence(2000, 20_000, seed)
        cases[f"turbulence {seed}"] = xr.DataArray(values, dims=("time", "x"))
    for name, data in cases.items():
        exact, modes = (data.rvmd.decompose(method=each) for each in ("gram", "streaming"))
        if modes.sizes["mode"] != exact.sizes["mode"]:
            print(f"{name}: {modes.sizes['mode']} modes for {exact.sizes['mode']}")
            continue
        is_alike = np.isclose(modes.mode_bandwidth, exact.mode_bandwidth)
        print(
            f"{name}: {modes.products} refinement(s), off by {field_errors(modes, exact).max():.2%}"
            f", estimated {modes.field_error.max():.2%}; {np.sum(~is_alike)} of {len(is_alike)} "
            f"modes have another filter; unsettled: {int(modes.is_unsettled.sum())}",
            flush=True,
        )


def _eof(path):
    import xeofs

    with cluster():
        model = xeofs.single.EOF(n_modes=10, check_nans=False).fit(opened(path), dim="time")
        model.components().compute()


def peer(path):
    process, start = multiprocessing.Process(target=_eof, args=[path]), time.perf_counter()
    process.start()
    process.join(PEER_SECONDS)
    outcome = {None: "was stopped", 0: "has finished"}.get(process.exitcode, "has failed")
    process.kill()  # its workers end with it
    print(f"xeofs's EOF {outcome} after {time.perf_counter() - start:.0f} s")


if __name__ == "__main__":
    multiprocessing.set_start_method("spawn")
    home, words = Path(sys.argv[1]).resolve(), sys.argv[2:]
    parts = [word for word in words if word in PARTS] or PARTS[:4]
    if "daily" in parts:
        daily(home, next((Path(word).resolve() for word in words if word not in PARTS), None))
    if "update" in parts:
        update(home)
    if "hourly" in parts:
        alone(hourly, cached(stored(home, "hourly", hourly_field)))
    if "accuracy" in parts:
        with unwarned():
            accuracy()
    if "xeofs" in parts:
        peer(daily_store(home))
