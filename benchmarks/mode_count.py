"""How often ``n_modes="auto"`` is right.

    python -m benchmarks.mode_count [FILE ...]

Runs synthetic fields with known modes and with none, the wake, and any further files.
"""

import collections
import json
import sys

import numpy as np
import xarray as xr

import rvmd_dask
from benchmarks.known_fields import NOISES, known_field, noise_field
from tests.support import tied_pairs, unwarned, wake

FIELDS, BACKGROUNDS = range(5000, 5200), range(5000, 5300)  # none was used for tuning


def synthetic(fields=FIELDS, backgrounds=BACKGROUNDS):
    right, recovered = collections.defaultdict(list), []
    for field in map(known_field, fields):
        modes = field.data.rvmd.decompose()
        for kind in ("all with modes", field.kind):
            right[kind].append(field.is_right_count(modes.sizes["mode"]))
        hits = field.recovered(modes.phi.values, modes.frequency.values)
        recovered += hits[field.above_noise].tolist()
    for seed in backgrounds:
        modes = xr.DataArray(noise_field(seed), dims=("time", "x")).rvmd.decompose()
        for kind in ("all noise", f"{NOISES[seed % len(NOISES)]} noise"):
            right[kind].append(not (modes.p_value < 0.05).any())
    for kind, outcomes in right.items():
        print(f"{kind:20} right count in {np.mean(outcomes):6.1%} of {len(outcomes)}")
    print(f"planted modes recovered: {np.mean(recovered):.1%}")


def real(name, data):
    modes = data.rvmd.decompose(missing="mean")
    share = (modes.energy / modes.snapshot_energy.sum()).values
    found = ", ".join(f"{f:.4g} ({s:.1%})" for f, s in zip(modes.frequency, share, strict=True))
    print(f"\n{name}: {modes.mode_choice}\n  {modes.frequency.units}: {found}")
    print(f"  pairs {tied_pairs(modes)}", *json.loads(modes.warnings), sep="\n  ")


if __name__ == "__main__":
    with unwarned():
        synthetic()
        real("wake", wake())
        for path in sys.argv[1:]:
            real(path, rvmd_dask.open_snapshots(path))
