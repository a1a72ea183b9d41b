"""Modes of data with gaps, against those of the same data without.

    python -m benchmarks.filling [fields] [noise] [cost]

No seed here was used for tuning. `ostia_monthly.nc` comes with iris-sample-data.
"""

import os
import sys
import time

import iris_sample_data
import numpy as np
import scipy.sparse.linalg
import xarray as xr

from benchmarks import gappy_fields as gappy
from benchmarks.mixed_fields import NOISES, noise
from tests.support import unwarned, wake

FIRST_SEED = 500


def cases(seed):
    waves, flow = gappy.three_waves(seed), wake().to_dataarray("component").astype(float)
    flow = flow.transpose("time", ...)
    u = flow.isel(component=0, drop=True)
    sea = xr.load_dataset(os.path.join(iris_sample_data.path, "ostia_monthly.nc"))
    sea = sea.surface_temperature.drop_encoding().astype(float)
    gauges = gappy.tide_gauges(seed)
    yield "waves, 30% at random", waves, gappy.scattered(waves, 0.3, seed)
    yield "wake, 50% under clouds", flow, gappy.clouds(u, 0.5, seed)
    yield "wake, slow clouds", flow, gappy.clouds(u, 0.5, seed, size=0.12, speed=0.005)
    yield "wake, 30% at random", flow, gappy.scattered(u, 0.3, seed)
    yield "OSTIA, 45% under clouds", sea, gappy.clouds(sea, 0.45, seed, size=0.03, speed=0.05)
    yield "8 gauges with outages", gauges, gappy.outages(gauges, seed)


def iterated_svd(values, gaps, most=40):
    """As DINEOF: the rank grows by one whenever the filling has settled. It is told the truth, so
    that it stops at its best rank. Return the error there, that rank, and the SVDs up to it."""
    anomaly = values - np.nanmean(np.where(gaps, np.nan, values), axis=0)
    filled, best, count = np.where(gaps, 0, anomaly), (np.inf, 0, 0), 0
    spread = filled[~gaps].std()
    for rank in range(1, min(most, min(values.shape) - 1) + 1):
        for _ in range(300):
            u, s, vt = scipy.sparse.linalg.svds(filled, rank, tol=1e-3, random_state=0)
            fit, count = ((u * s) @ vt)[gaps], count + 1
            change, filled[gaps] = np.sqrt(np.mean((fit - filled[gaps]) ** 2)), fit
            if change < 1e-3 * spread:
                break
        best = min(best, (np.linalg.norm((filled - anomaly)[gaps]), rank, count))
        if rank > best[1] + 2:
            break
    return best


def compared(data, gaps, with_svd):
    whole, modes = data.rvmd.decompose(), data.where(~gaps).rvmd.decompose(missing="fill")
    truth, ours, values, is_gap = (
        each.transpose(*data.dims).values.reshape(len(data), -1)
        for each in (
            whole.rvmd.reconstruct(),
            modes.rvmd.reconstruct(),
            data,
            gaps.broadcast_like(data),
        )
    )
    kept = np.isfinite(ours).all(axis=0)
    truth, ours, values, is_gap = (each[:, kept] for each in (truth, ours, values, is_gap))
    size = np.linalg.norm((values - values.mean(axis=0))[is_gap])
    filled = ours + modes.time_mean.values.ravel()[kept]
    figures = {
        "energy": float(modes.energy.sum() / whole.energy.sum()),
        "joint energy": (ours**2).sum() / (truth**2).sum(),
        "field": np.linalg.norm(ours - truth) / np.linalg.norm(truth),
        "reads": 1 + modes.filling_reads,
        "masked": modes.sparse_points / kept.size,
        "held out": modes.attrs.get("held_out_error", np.nan),
        "in gaps": np.linalg.norm((filled - values)[is_gap]) / size,
    }
    if with_svd:
        error, rank, count = iterated_svd(values, is_gap)
        figures |= {"SVD": error / size, "its rank": rank, "its SVDs": count}
    return figures


def fields(count=5):
    """The reads are those of ``prepare``. The SVD, which is slow, runs on the first seed."""
    found = {}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        for name, data, gaps in cases(seed):
            for figure, value in compared(data, gaps, with_svd=seed == FIRST_SEED).items():
                found.setdefault(name, {}).setdefault(figure, []).append(value)
    for name, figures in found.items():
        print(name)
        for figure, values in figures.items():
            print(f"  {figure:13}", *map("{:6.3g}".format, values))


def false_alarms(count=400):
    """Half of the fields lose 30% at random, and half 45% under clouds."""
    least = {}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        data, kind = noise(seed), NOISES[seed % len(NOISES)]
        if data.size == len(data):
            continue
        strip = xr.DataArray(data.values[:, None])
        is_cloudy = seed // (2 * len(NOISES)) % 2
        gaps = gappy.clouds(strip, 0.45, seed) if is_cloudy else gappy.scattered(strip, 0.3, seed)
        for missing in ("fill", "mean"):
            prepared = data.where(~gaps.values[:, 0]).rvmd.prepare(missing=missing)
            found = [prepared.decompose(each, tol=1e-3).p_value.values for each in ("auto", 3)]
            p_value = np.nanmin(np.concatenate([*found, [1]]))
            for name in ("all", kind):
                least.setdefault((missing, name), []).append(p_value)
    print("fields of gappy noise with a p-value below 0.05, and below 0.005")
    for (missing, kind), values in sorted(least.items()):
        rates = np.mean(np.less.outer(values, [0.05, 0.005]), axis=0)
        print(f"  {missing}, {kind} ({len(values)}):", *map("{:.1%}".format, rates))


def cost():
    data = gappy.three_waves(FIRST_SEED, 1000, (200, 300)).astype("f4")
    data = data.where(~gappy.scattered(data, 0.3, FIRST_SEED)).chunk(y=20).persist()
    seconds = {}
    for missing in ("mean", "fill"):
        start = time.perf_counter()
        modes = data.rvmd.decompose(missing=missing).compute()
        seconds[missing] = time.perf_counter() - start
    print(
        f"{seconds}: {seconds['fill'] / seconds['mean']:.1f} times,", modes.filling_reads, "reads"
    )


if __name__ == "__main__":
    parts = {"fields": fields, "noise": false_alarms, "cost": cost}
    with unwarned():
        for name in sys.argv[1:] or parts:
            parts[name]()
