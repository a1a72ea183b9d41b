"""How good the default modes are, and how many products with G they take.

    python -m benchmarks.quality [FILE:K:ALPHA ...]

Runs the wake, any further files, and then 100 synthetic fields with known modes.
"""

import collections
import sys

import numpy as np
import xarray as xr

import rvmd_dask
from benchmarks.known_fields import ALPHA, KINDS, known_field
from tests.support import PAPER, unwarned, wake

SOLVERS = {
    "default": {"alpha": ALPHA},
    "default, no alpha": {},
    "paper's solver": {"alpha": ALPHA, **PAPER, "max_sweeps": 3000},
}
SEEDS = range(1000, 1100)  # none of these was used to tune the greedy start


def real_data(name, data, count, alpha, **uniform):
    prepared = data.rvmd.prepare()
    default = prepared.decompose(count, alpha=alpha)
    plain = prepared.decompose(count, alpha=alpha, accelerate=False, max_sweeps=50_000)
    blind = prepared.decompose(count, alpha=alpha, **PAPER, **uniform)
    print(
        f"{name}: objective {default.objective[-1]:.6f} (paper's {blind.objective[-1]:.6f}); "
        f"products {default.products} (plain {plain.products}, "
        f"{plain.products / default.products:.0f} times as many)"
    )


def known_modes():
    found, objective = collections.defaultdict(list), collections.defaultdict(list)
    for field in map(known_field, SEEDS):
        prepared = xr.DataArray(field.values, dims=("time", "x")).rvmd.prepare()
        for name, options in SOLVERS.items():
            modes = prepared.decompose(len(field.phi), **options)
            hits = field.recovered(modes.phi.values, modes.frequency.values)[field.above_noise]
            found[name, field.kind] += hits.tolist()
            found[name, "all"] += hits.tolist()
            objective[name].append(modes.objective.values[-1])
    print(f"\n{'recovered':18}{'modes':>6}" + "".join(f"{name:>20}" for name in SOLVERS))
    for kind in (*KINDS, "all"):
        shares = "".join(f"{np.mean(found[name, kind]):20.1%}" for name in SOLVERS)
        print(f"{kind:18}{len(found['default', kind]):6}{shares}")
    print(f"{'mean objective':24}" + "".join(f"{np.mean(objective[n]):20.4f}" for n in SOLVERS))
    weak = {name: np.array(found[name, "weak tones"]) for name in SOLVERS}
    only = weak["paper's solver"] & ~weak["default"], weak["default"] & ~weak["paper's solver"]
    print(
        f"weak-tone fields: {only[0].sum()} found by uniform alone, {only[1].sum()} by greedy alone"
    )


if __name__ == "__main__":
    with unwarned():
        real_data("wake", wake(), 10, 1000, max_frequency=0.6)
        for path, count, alpha in (argument.rsplit(":", 2) for argument in sys.argv[1:]):
            real_data(path, rvmd_dask.open_snapshots(path), int(count), float(alpha))
        known_modes()
