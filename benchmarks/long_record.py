"""Records too long for the Gram matrix.

    python -m benchmarks.long_record DIRECTORY [climate] [jet] [series]

The synthetic stores, 4.4 GiB, stay in DIRECTORY for the next run. `series` needs vmdpy.
"""

import resource
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

from benchmarks.harness import (
    REPEATS,
    alone,
    cached,
    cluster,
    measured,
    opened,
    plain_read,
    show,
    stored,
)
from examples.synthetic_climate import CYCLES, DAMPED, climate
from examples.synthetic_jet import SCREECH, SLOW, jet
from tests.support import unwarned

TONES = np.array([0.002, 0.024, 0.09, 0.16, 0.24, 0.33, 0.42])


def decompose(path, memory, count, **options):
    with cluster(memory=memory) as client, measured(client) as result:
        modes = opened(path).rvmd.decompose(count, **options)
        modes.to_zarr(path.with_name("modes.zarr"), mode="w", consolidated=False)
    print(
        f"  {count} modes, {modes.method}: {result}; "
        f"{modes.products} refinement(s), converged {modes.converged}"
    )
    return modes, result.seconds


def nearest(modes, planted):
    found = modes.frequency.values
    return {tone: round(float(found[np.abs(found - tone).argmin()]), 5) for tone in planted}


def forty_years(directory):
    path, ratios = cached(stored(directory, "climate", climate)), []
    for _ in range(REPEATS):
        read, (modes, seconds) = plain_read(path), decompose(path, "4GiB", 10, time_unit="year")
        ratios.append(seconds / read)
    print(f"planted, and found: {nearest(modes, [0, *DAMPED, *CYCLES])}")
    show("forty years, in plain reads", ratios, "at most 8")


def long_jet(directory):
    path = stored(directory, "jet-long", lambda: jet(50_000, 100, 200, rows_per_chunk=1))
    for count in (8, 24):
        modes, _ = decompose(path, "1GiB", count, alpha=10_000)
        print(nearest(modes, [SLOW, SCREECH, 2 * SCREECH]))


def signal(length):
    values = 0.1 * np.random.default_rng(0).normal(size=length)
    for index, tone in enumerate(TONES):
        values += np.cos(2 * np.pi * tone * np.arange(length) + index) / (1 + index / 2)
    return values


def solved(solver, length, alpha):
    """Seconds, the process's peak in GiB, and the largest error in a frequency."""
    values, start = signal(length), time.perf_counter()
    if solver == "vmdpy":
        from vmdpy import VMD

        # Its filter is 1 / (1 + alpha f²), where the papers have 2 alpha.
        found = VMD(values, 2 * alpha, 0, len(TONES), False, 1, 1e-7)[2][-1]
    else:
        found = (
            xr.DataArray(values, dims="time")
            .rvmd.decompose(len(TONES), alpha=alpha)
            .frequency.values
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return time.perf_counter() - start, peak, np.abs(np.sort(found) - TONES).max()


def one_series():
    def run(*case):
        seconds, peak, error = alone(solved, *case)
        print(
            f"  {case}: {seconds:.1f} s, {peak:.2f} GiB, frequencies within {error:.0e}", flush=True
        )
        return seconds

    ratios = [run("vmdpy", 54_000, 2000) / run("ours", 54_000, 2000) for _ in range(REPEATS)]
    show("54,000 samples: vmdpy over ours", ratios, "none")
    for alpha in (2000, None):
        run("ours", 5_400_000, alpha)


if __name__ == "__main__":
    home, parts = Path(sys.argv[1]).resolve(), sys.argv[2:] or ["climate", "jet", "series"]
    with unwarned():
        if "climate" in parts:
            forty_years(home)
        if "jet" in parts:
            long_jet(home)
        if "series" in parts:
            one_series()
