"""Records with gaps in time: the peaks found in them, and their forecasts against what followed.

    python -m benchmarks.gappy_records

The signals are synthetic, and no seed here was used for tuning.
"""

import numpy as np
import scipy.signal
import xarray as xr

from benchmarks.mixed_fields import field_of_signal, red, resonance
from tests.support import unwarned

FIRST_SEED, STEPS = 30_000, 24
SIGNALS = ("red", "smooth", "resonance", "tone")
# Each says which of the steps t are kept.
SAMPLINGS = {
    "complete": lambda t, rng: t >= 0,
    "30% lost": lambda t, rng: rng.random(len(t)) > 0.3,
    "a long gap": lambda t, rng: abs(t / len(t) - rng.uniform(0.4, 0.8)) > 0.1,
    "weekdays": lambda t, rng: t % 7 < 5,
    "daytime": lambda t, rng: t % 24 < 12,
    "3 months a year": lambda t, rng: t % 12 < 3,
    "the same, with one whole year": lambda t, rng: (t % 12 < 3) | (t // 12 == 40),
    "the same, after 10 whole years": lambda t, rng: (t % 12 < 3) | (t < 120),
    "every third step of late": lambda t, rng: (t % 3 == 0) | (t < len(t) / 4),
    "90 days a year": lambda t, rng: t % 365 < 90,
}


def signal(kind, rng, length):
    """Return a field (time, point) of unit variance, with one point or eight, in white noise."""
    points, frequency = rng.choice([1, 8]), rng.uniform(0.02, 0.15)
    values = red(rng, 1 - 10 ** rng.uniform(-1.7, -0.5), (min(points, 3), length))
    if kind == "smooth":
        values = scipy.signal.sosfilt(scipy.signal.butter(4, 2 * frequency, output="sos"), values)
    values = values.T @ rng.normal(size=(len(values), points))
    values /= values.std()
    if kind == "resonance":
        wave = resonance(rng, length, frequency, 10 ** rng.uniform(-2, -1))[0]
        values = field_of_signal(rng, wave, points, rng.integers(2))
    if kind == "tone":
        wave = np.exp(2j * np.pi * frequency * np.arange(length))
        values += field_of_signal(rng, wave, points, rng.integers(2))
    values += rng.choice([0, 0.03, 0.3]) * rng.normal(size=values.shape)
    data = xr.DataArray(values / values.std(), {"time": np.arange(length)}, ("time", "x"))
    return data.assign_attrs(frequency=frequency)


def record(kind, sampling, seed):
    """Return the snapshots that are kept, and all of the ``STEPS`` that follow them."""
    rng = np.random.default_rng([seed, SIGNALS.index(kind)])
    length = rng.integers(800, 2500)
    data = signal(kind, rng, length + STEPS)
    kept = np.flatnonzero(SAMPLINGS[sampling](np.arange(length), rng))
    return data[kept], data[kept[-1] + 1 :][:STEPS]


def peaks(sampling, seed):
    """Return whether a tone in red noise is found, and whether any other peak is."""
    past = record("tone", sampling, seed)[0]
    modes = past.rvmd.decompose()
    trend = modes.mode_kind.flag_meanings.split().index("trend")
    found = modes.frequency[modes.p_value.notnull() & (modes.mode_kind != trend)].values
    is_tone = abs(found - past.frequency) < 0.002
    return is_tone.any(), not is_tone.all()


def errors(past, later):
    """Return the mean squared errors (2, STEPS) of the forecast, and of the record's mean."""
    modes, mean = past.rvmd.decompose(), past.mean("time")
    ahead = modes.rvmd.forecast(STEPS).rvmd.reconstruct() + mean if modes.mode.size else mean
    return np.array([((each - later) ** 2).mean("x") for each in (ahead, mean)])


def main(count=100):
    print(
        "the tone, another peak; the forecast's error over the mean's in 3 and 24 steps, its worst"
    )
    seeds = range(FIRST_SEED, FIRST_SEED + count)
    for sampling in SAMPLINGS:
        tone, other = np.mean([peaks(sampling, seed) for seed in seeds], axis=0)
        records = (record(SIGNALS[seed % len(SIGNALS)], sampling, seed) for seed in seeds)
        found = np.array([errors(*each) for each in records])
        ours, mean = found.mean(axis=0)
        first, whole = (np.sqrt(ours[:n].sum() / mean[:n].sum()) for n in (3, STEPS))
        worst = np.sqrt(found[:, 0].mean(axis=1).max())
        print(f"  {sampling:32} {tone:.0%} {other:.0%} {first:.2f} {whole:.2f} {worst:.1f}")


if __name__ == "__main__":
    with unwarned():
        main()
