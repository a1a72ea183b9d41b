"""Seeded synthetic records without a peak, and records with exactly one."""

import numpy as np
import scipy.fft
import scipy.signal
import xarray as xr

from benchmarks.mixed_fields import field_of_signal, red, resonance

NOISES = (
    "white",
    "red",
    "-5/3",
    "low-passed",
    "intermittent",
    "stopping",
    "anomalies",
    "spiky",
    "heavy-tailed",
    "steps",
    "one season",
)
HUMPS = ("resonance", "band-passed", "convected")


def _series(kind, rng, rank, length):
    """Return independent series (rank, length) with one spectrum."""
    if kind == "white":
        return rng.normal(size=(rank, length))
    if kind == "-5/3":
        f = scipy.fft.rfftfreq(4 * length)
        shape = (1 + (f * length / 10 ** rng.uniform(-1, 1.5)) ** 2) ** (-5 / 12)
        white = scipy.fft.rfft(rng.normal(size=(rank, 4 * length)))
        return scipy.fft.irfft(shape * white)[:, :length]
    if kind == "low-passed":
        sections = scipy.signal.butter(rng.integers(2, 9), rng.uniform(0.1, 0.6), output="sos")
        return scipy.signal.sosfilt(sections, rng.normal(size=(rank, length + 500)))[:, 500:]
    if kind == "intermittent":
        return red(rng, 0.5, (rank, length)) * np.exp(red(rng, 1 - 20 / length, (1, length)))
    if kind == "stopping":
        return red(rng, 0.5, (rank, length)) * (np.arange(length) < rng.uniform(0.2, 0.6) * length)
    memory = 1 - 10 ** rng.uniform(-2, -0.4)
    if kind == "heavy-tailed":  # Student's t with 2 to 4 degrees of freedom drives it
        kicks = rng.standard_t(rng.uniform(2, 4), (rank, length + 500))
        return scipy.signal.lfilter([1], [1, -memory], kicks)[:, 500:]
    series = red(rng, memory, (rank, length))
    if kind == "steps":  # one to three shifts of the level, of up to 30 standard deviations
        for time in rng.choice(length, rng.integers(1, 4)):
            series[:, time:] += 10 ** rng.uniform(0, 1.5) * rng.normal(size=(rank, 1))
    if kind == "spiky":  # one to twenty outliers, which hold most of the energy
        times = rng.choice(length, rng.integers(1, 21), replace=False)
        series[:, times] += rng.normal(size=(rank, len(times))) * np.sqrt(5 * length / len(times))
    if kind == "anomalies":  # removing a climatology leaves a notch at each harmonic of the year
        for month in range(12):
            series[:, month::12] -= series[:, month::12].mean(axis=1, keepdims=True)
    return series


def with_gaps(data, rng):
    """Lose 30% of the snapshots at random, a tenth in one piece, or half of every 24."""
    t = np.arange(len(data))
    start = rng.uniform(0.2, 0.7) * len(t)
    gaps = [rng.random(len(t)) < 0.3, (t > start) & (t < start + len(t) / 10), t % 24 >= 12]
    return data[~gaps[rng.integers(3)]]


def background(kind, seed, has_many_points=False, has_gaps=False):
    """Return 64 to 2900 snapshots of noise. Many points are 60, with 2 to 60 patterns."""
    rng = np.random.default_rng([seed, NOISES.index(kind), has_many_points, has_gaps])
    length = int(2 ** rng.uniform(6, 11.5))
    rank = rng.choice([2, 5, 20, 60]) if has_many_points else 1
    values = _series(kind, rng, rank, length).T
    if has_many_points:
        values = values * np.arange(1, rank + 1) ** -rng.uniform(0, 1) @ rng.normal(size=(rank, 60))
        values += rng.choice([0, 0.2]) * values.std() * rng.normal(size=values.shape)
    data = xr.DataArray(values, {"time": np.arange(length)}, ("time", "x"))
    data = with_gaps(data, rng) if has_gaps else data
    return data[data.time.values % 12 < 3] if kind == "one season" else data


def convected(rng, length, points=60):
    """Return a wave packet (time, point) that lies further upstream the higher its frequency."""
    f, x = scipy.fft.rfftfreq(length, 0.2).clip(1e-3)[:, None], np.linspace(0, 20, points)
    place = 2 / f**0.7
    size = np.exp(-2 * np.log(f / 0.35) ** 2 - ((x - place) / (0.6 * place)) ** 2)
    forcing = rng.normal(size=(len(f), 2)) @ [[1], [1j]]
    values = scipy.fft.irfft(size * np.exp(-2j * np.pi * f * x / 0.65) * forcing, length, axis=0)
    return values / values.std()


def hump(kind, seed):
    """Return 512 to 16,000 snapshots whose spectrum has one maximum, in white noise."""
    rng = np.random.default_rng([seed, HUMPS.index(kind)])
    length, frequency = int(2 ** rng.uniform(9, 14)), rng.uniform(0.03, 0.3)
    if kind == "convected":
        values = convected(rng, length)
    else:
        signal = resonance(rng, length, frequency, 10 ** rng.uniform(-2.7, -1))[0]
        if kind == "band-passed":
            edges = frequency * (1 + rng.uniform(0.05, 0.5) * np.array([-1, 1]))
            sections = scipy.signal.butter(2, edges, "band", fs=1, output="sos")
            real = scipy.signal.sosfilt(sections, rng.normal(size=length + 1000))
            signal = scipy.signal.hilbert(real)[500:-500]
        values = field_of_signal(rng, signal, rng.choice([1, 8]), rng.integers(2))
    values += 10 ** rng.uniform(-2, 0) * rng.normal(size=values.shape)
    return xr.DataArray(values, dims=("time", "x"))
