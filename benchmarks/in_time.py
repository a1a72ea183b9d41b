"""Whether the default coefficients are right at every time, and whether their errors hold.

    python -m benchmarks.in_time [cases] [coverage]

All records are synthetic, and no seed here was used for tuning.
"""

import sys

import numpy as np
import xarray as xr

from benchmarks.mixed_fields import KINDS, groups_of, mixed_field
from benchmarks.transients import CASES, SAMPLINGS, sampled, worst_errors
from tests.support import unwarned

FIRST_SEED = 10_000


def cases(count=5):
    print(f"the largest error of {count} seeds, over its limit:", *SAMPLINGS, sep="  ")
    for name in CASES:
        cells = []
        for sampling in SAMPLINGS:
            ratios = []
            for seed in range(FIRST_SEED, FIRST_SEED + count):
                data, parts, limits = sampled(name, seed, sampling)
                ratios.append(max(worst_errors(data.rvmd.decompose(), parts) / limits))
            cells.append(f"{max(ratios):.2f}")
        print(f"{name:44}", *cells, flush=True)


def covered(seed, length, lost=0.0):
    """For each kind of planted oscillation that is found: where two errors cover the truth.

    The truth is the planted field along the patterns that were found. A share of the snapshots is
    ``lost``, half of it in one gap. Each entry holds all times, the last cycle and the lost times.
    """
    field, rng = mixed_field(seed, length), np.random.default_rng(seed)
    is_lost = rng.random(length) < lost / 2
    is_lost[length // 3 :][: round(lost / 2 * length)] = True
    modes = field.data.where(xr.DataArray(~is_lost, dims="time")).rvmd.decompose()
    c, phi, error = modes.coefficient.values, modes.phi.values, modes.coefficient_error.values
    found = {}
    for planted in field.planted:
        truth = planted.field - planted.field[~is_lost].mean(axis=0)
        distances = [np.linalg.norm(c[:, rows] @ phi[rows] - truth) for rows in groups_of(modes)]
        if min(distances, default=np.inf) < 0.8 * np.linalg.norm(truth):
            rows = groups_of(modes)[np.argmin(distances)]
            is_inside = abs(c[:, rows] - truth @ phi[rows].T) < 2 * error[:, rows]
            parts = is_inside, is_inside[-round(1 / planted.frequency) :], is_inside[is_lost]
            found[planted.kind] = [each.mean() if each.size else np.nan for each in parts]
    return found


def coverage(count=40):
    print("two standard errors cover this share of all times, the last cycle, and the lost times")
    for length, lost in ((512, 0), (2048, 0), (8192, 0), (2048, 0.2)):
        found = [covered(seed, length, lost) for seed in range(FIRST_SEED, FIRST_SEED + count)]
        cells = []
        for kind in KINDS:
            shares = np.mean([each[kind] for each in found if kind in each], axis=0)
            cells.append(f"{kind} " + " ".join(f"{each:.0%}" for each in shares[: 2 + bool(lost)]))
        print(f"  {length}, {lost:.0%} lost:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    with unwarned():
        for part in sys.argv[1:] or ("cases", "coverage"):
            {"cases": cases, "coverage": coverage}[part]()
