"""Growth rates of planted onsets and ring-downs, and the error rates of the test for coupling.

    python -m benchmarks.dynamics [growth] [coupling]

All data is synthetic, but for the wake that tests/support.py looks for.
"""

import sys

import numpy as np
import xarray as xr

from benchmarks.mixed_fields import resonance
from tests import records
from tests.support import unwarned

FIRST_SEED = 30_000


def observed(rng, signals, noise=None):
    """Return analytic ``signals`` at one sensor or as waves at 20, in 0.1% to 5% of noise."""
    points = rng.choice([1, 20])
    patterns = np.exp(2j * np.pi * rng.random((len(signals), points)))
    values = (np.transpose(signals) @ patterns).real
    noise = 10 ** rng.uniform(-3, -1.3) if noise is None else noise
    return xr.DataArray(values + noise * rng.normal(size=values.shape), dims=("time", "x"))


def onset(rng):
    """Return a solution of the Stuart–Landau equation, its rate and its two frequencies."""
    linear = rng.uniform(0.03, 0.15)
    rate, shift = linear * rng.uniform(0.08, 0.8), linear * rng.uniform(-0.1, 0.3)
    middle = rng.uniform(6, 12) / rate
    t = np.arange(max(500, int(middle * rng.uniform(1.8, 4))))
    logarithm = -np.logaddexp(0, -2 * rate * (t - middle)) / 2
    cycles = linear * t + shift * np.logaddexp(0, 2 * rate * (t - middle)) / (2 * rate)
    return observed(rng, [np.exp(logarithm + 2j * np.pi * cycles)]), rate, linear, linear + shift


def ring_down(rng):
    """Return a decay with 0.5% to 5% damping, struck at the start or later, as ``onset`` does."""
    frequency = rng.uniform(0.03, 0.2)
    rate = -2 * np.pi * frequency * rng.uniform(0.005, 0.05)
    length = max(200, int(rng.uniform(2, 10) / -rate))
    t = np.arange(length) - rng.choice([0, length // 5])
    signal = (t >= 0) * np.exp(rate * t.clip(0) + 2j * np.pi * frequency * t)
    return observed(rng, [signal]), rate, frequency, np.nan


def without_growth(rng, kind):
    t, frequency = np.arange(2000), rng.uniform(0.03, 0.2)
    envelopes = {"tone": 1, "burst": np.exp(-(((t - 1000) / rng.uniform(100, 300)) ** 2))}
    envelopes["switched"] = t > 700
    if kind == "resonance":
        signal = resonance(rng, len(t), frequency, rng.uniform(0.005, 0.05))[0]
        return observed(rng, [signal / signal.std()])
    return observed(rng, [envelopes[kind] * np.exp(2j * np.pi * frequency * t)])


def strongest_growth(data):
    modes = data.rvmd.decompose()
    return modes.rvmd.growth().isel(oscillation=modes.rvmd.oscillations().share.values.argmax())


def growth(count=100):
    found = strongest_growth(records.known("wake_onset"))
    print("the simulated wake:", {name: round(float(each), 4) for name, each in found.items()})
    names = ["growth_rate", "linear_frequency", "saturated_frequency"]
    for make in onset, ring_down:
        misses, covered = [], []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            data, *truth = make(np.random.default_rng(seed))
            found = strongest_growth(data)
            misses.append(abs(found[names].to_array().values / truth - 1))
            covered.append(abs(found.growth_rate - truth[0]) < 2 * found.growth_rate_error)
        is_found = np.isfinite(misses)[:, 0]
        print(f"{make.__name__}: found in {is_found.mean():.0%}; within 5%", end=" ")
        print(dict(zip(names, np.mean(np.less(misses, 0.05), axis=0).tolist(), strict=True)))
        print(f"  the rate's median error is {np.nanmedian(np.transpose(misses)[0]):.1%}", end=", ")
        print(f"and two errors cover it in {np.mean(covered, where=is_found):.0%}", flush=True)
    for kind in "tone", "switched", "burst", "resonance":
        rngs = map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + count))
        rates = [strongest_growth(without_growth(rng, kind)).growth_rate for rng in rngs]
        print(f"{kind}: a growth rate in {np.isfinite(rates).mean():.0%}", flush=True)


def triad(rng, kind, is_locked, length=4000):
    """Return three oscillations whose mean frequencies add up."""
    t, slow = np.arange(length), np.array([rng.uniform(0.04, 0.06), rng.uniform(0.14, 0.17)])
    frequencies = np.r_[slow, slow.sum()]
    if kind == "resonances":
        signals = np.array([resonance(rng, length, f, 0.001 / f)[0] for f in frequencies])
        signals /= signals.std(axis=1, keepdims=True)
    else:
        wander = 0 if kind == "steady" else 10 ** rng.uniform(-2.3, -1.3)  # radians in a step
        angles = 2 * np.pi * (np.outer(frequencies, t) + rng.random((3, 1)))
        signals = np.exp(1j * (angles + wander * rng.normal(size=angles.shape).cumsum(axis=1)))
    if is_locked:
        signals[2] = signals[0] * signals[1]
    return observed(rng, signals, 10 ** rng.uniform(-2, -0.5))


def coupling(count=200):
    for kind in "steady", "wandering", "resonances":
        for is_locked in (False, True):
            verdicts = []
            for rng in map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + count)):
                found = triad(rng, kind, is_locked).rvmd.decompose().rvmd.coupling()
                verdicts.append(found.verdict.values[found.second > 0].tolist() or ["not listed"])
            names = sorted({name for each in verdicts for name in each})
            shares = (f"{n} {np.mean([n in each for each in verdicts]):.1%}" for n in names)
            print(f"{kind}, {'locked' if is_locked else 'unlocked'}:", *shares, flush=True)


if __name__ == "__main__":
    with unwarned():
        for part in sys.argv[1:] or ("growth", "coupling"):
            {"growth": growth, "coupling": coupling}[part]()
