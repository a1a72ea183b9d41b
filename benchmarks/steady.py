"""Steady oscillations, with the default objective and with the paper's.

    python -m benchmarks.steady

The OpenFOAM case is left out where its archive is absent.
"""

import contextlib

import numpy as np
import pytest
import xarray as xr

from benchmarks.known_fields import travelling_wave
from tests.support import UNTIED, openfoam_wake, unwarned, wake

WAKE_STARTS, OPENFOAM_STARTS = range(430, 467, 4), range(0, 21, 4)


def strouhal_of_the_wake():
    """From the upward zero crossings of a probe."""
    probe = wake().v.sel(x=5, y=0, method="nearest")[WAKE_STARTS[0] :]
    t, v = probe.time.values, probe.values
    up = np.flatnonzero((v[:-1] < 0) & (v[1:] >= 0))
    crossings = t[up] - v[up] * (t[up + 1] - t[up]) / (v[up + 1] - v[up])
    return 1 / np.diff(crossings).mean()


def errors(wave, noisy, **options):
    """The modes' energy over the wave's, their relative error, and their largest one."""
    modes = xr.DataArray(noisy, dims=("time", "x")).rvmd.decompose(2, **options)
    wave = wave - wave.mean(axis=0)
    error = modes.rvmd.reconstruct().values - wave
    size = np.linalg.norm(wave)
    return float(modes.energy.sum()) / size**2, np.linalg.norm(error) / size, np.abs(error).max()


def span(values):
    return f"{np.min(values):.4g} to {np.max(values):.4g}"


def windows(name, data, starts, count, strouhal, options):
    runs = [data.isel(time=slice(at, None)).rvmd.decompose(count, **options) for at in starts]
    lags = np.concatenate([abs(modes.rvmd.pairs().phase_lag) for modes in runs])
    print(
        f"  {name}: energy {span([m.energy.sum() / m.snapshot_energy.sum() for m in runs])}, "
        f"shedding {span([m.frequency[:2] for m in runs])} (probe {strouhal:.4f}), lag {span(lags)}"
    )


def main():
    for name, options in {"default": {}, "untied, mirrored": UNTIED}.items():
        print(name)
        windows("wake", wake(), WAKE_STARTS, 6, strouhal_of_the_wake(), options)
        with contextlib.suppress(pytest.skip.Exception):
            windows("OpenFOAM", openfoam_wake(), OPENFOAM_STARTS, 4, 0.1646, options)
        rows = []
        for seed in range(1000, 1060):
            length, frequency, phase = np.random.default_rng(seed).uniform(
                [120, 0.02, 0], [700, 0.47, 7]
            )
            wave = travelling_wave(np.arange(int(length)), frequency, phase, seed)
            rows.append(errors(*wave, **options))
        energy, overall, worst = np.transpose(rows)
        print(f"  60 waves: energy {span(energy)}, error {span(overall)}, worst {worst.max():.3f}")
        print(f"  median error {np.median(overall):.4f}; over 3% in {np.sum(overall > 0.03)}")
        modes = wake().rvmd.decompose(10, alpha=1000, init="uniform", max_frequency=0.6, **options)
        transient = np.hypot(*modes.coefficient.sel(mode=[2, 3]).values.T)
        print(f"  transient pair ends at {transient[-20:].max() / transient.max():.1%} of its peak")


if __name__ == "__main__":
    with unwarned():
        main()
