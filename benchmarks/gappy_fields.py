"""Seeded gaps, and synthetic fields to lose them from."""

import numpy as np
import scipy.ndimage
import xarray as xr

from benchmarks.mixed_fields import red

TIDES = {12.421: 1, 12.0: 0.4, 12.658: 0.2, 23.934: 0.6, 25.819: 0.35}  # hours, and amplitudes


def scattered(data, share, seed):
    return data.copy(data=np.random.default_rng(seed).random(data.shape) < share)


def clouds(data, share, seed, size=0.06, speed=0.02):
    """Over (time, y, x): a smooth random sky that drifts along x, and never repeats. The standard
    deviation of its kernel, and its way per snapshot, are shares of the length of x."""
    length, ny, nx = data.shape
    starts = (np.arange(length) * speed * nx).astype(int)
    noise = np.random.default_rng(seed).normal(size=(ny + nx // 2, nx + starts[-1]))
    sky = scipy.ndimage.gaussian_filter(noise, size * nx, mode="wrap")[:ny]
    views = np.array([sky[:, start : start + nx] for start in starts])
    return data.copy(data=views < np.quantile(views, share))


def outages(data, seed):
    """Over (time, gauge): each is out once, for 5% to 45% of the record."""
    rng, (length, count) = np.random.default_rng(seed), data.shape
    spans = rng.uniform(0.05, 0.45, count) * length
    since = np.arange(length)[:, None] - rng.uniform(0, length - spans)
    return data.copy(data=(since >= 0) & (since < spans))


def three_waves(seed, length=400, shape=(20, 30), noise=0.1):
    """Two that travel and one that stands."""
    rng, t = np.random.default_rng(seed), np.arange(length)[:, None, None]
    y, x = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")
    f = np.array([0.04, 0.13, 0.27]) * rng.uniform(0.9, 1.1, 3)
    values = np.sin(np.pi * y) * np.cos(2 * np.pi * (f[0] * t - 2 * x))
    values += 0.6 * np.cos(2 * np.pi * (f[1] * t - 3 * x + y))
    values += 0.5 * np.cos(2 * np.pi * f[2] * t) * np.cos(3 * np.pi * x) * np.cos(np.pi * y)
    values += 5 + noise * rng.normal(size=values.shape)
    return xr.DataArray(values, {"time": np.arange(length) * 1.0}, ("time", "y", "x"), name="q")


def tide_gauges(seed, length=4000, count=8):
    """Hourly, with more oscillations than gauges can hold patterns, and a shared surge."""
    rng, t = np.random.default_rng(seed), np.arange(length)[:, None]
    values = 0.1 * red(rng, 0.95, (count, length)).T + 0.15 * red(rng, 0.97, (1, length)).T
    for period, size in TIDES.items():
        sizes, phases = size * rng.uniform(0.5, 1.5, count), rng.uniform(0, 2, count)
        values += sizes * np.cos(2 * np.pi * t / period + phases)
    return xr.DataArray(values, {"time": t[:, 0] * 1.0}, ("time", "gauge"), name="level")
