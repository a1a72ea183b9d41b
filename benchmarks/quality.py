"""How good the default modes are, and how many products with G they take.

    python -m benchmarks.quality [FILE:K:ALPHA ...]

Runs the wake, any further files, and then 100 synthetic fields with known modes.
"""

import collections
import sys

import numpy as np

import rvmd_dask
from benchmarks.known_fields import ALPHA, KINDS, known_field
from tests.support import PAPER, tied_pairs, unwarned, wake

SOLVERS = {
    "default": {"alpha": ALPHA},
    "default, no alpha": {},
    "untied, mirrored": {"alpha": ALPHA, "tie_pairs": False},
    "paper's solver": {"alpha": ALPHA, **PAPER, "max_sweeps": 3000},
}
SEEDS = range(1000, 1100)  # none of these was used to tune the greedy start


def real_data(name, data, count, alpha, **uniform):
    """On the paper's objective, so that the three can be compared; then with the defaults."""
    prepared = data.rvmd.prepare(boundary="mirror")
    fast = prepared.decompose(count, alpha=alpha, tie_pairs=False)
    plain = prepared.decompose(count, alpha=alpha, accelerate=False, max_sweeps=50_000)
    blind = prepared.decompose(count, alpha=alpha, **PAPER, **uniform)
    print(
        f"{name}: objective {fast.objective[-1]:.6f} (paper's {blind.objective[-1]:.6f}); "
        f"products {fast.products} (plain {plain.products}, "
        f"{plain.products / fast.products:.0f} times as many; "
        f"tied and free {data.rvmd.decompose(count, alpha=alpha).products})"
    )


def known_modes(seeds=SEEDS):
    found, errors = collections.defaultdict(list), collections.defaultdict(list)
    ties = collections.Counter()
    for field in map(known_field, seeds):
        for name, options in SOLVERS.items():
            boundary = "mirror" if "mirrored" in name else None
            modes = field.data.rvmd.decompose(len(field.phi), boundary=boundary, **options)
            hits = field.recovered(modes.phi.values, modes.frequency.values)[field.above_noise]
            for kind in (field.kind, "all"):
                found[name, kind] += hits.tolist()
                errors[name, kind] += field.energy_errors(modes)
                ties[name, kind] += len(tied_pairs(modes))

    def table(title, cell):
        print(f"\n{title:26}" + "".join(f"{name:>20}" for name in SOLVERS))
        for kind in (*KINDS, "all"):
            cells = "".join(f"{cell((name, kind)):>20}" for name in SOLVERS)
            print(f"{kind:20}{len(found['default', kind]):6}{cells}")

    table("recovered", lambda key: f"{np.mean(found[key]):.1%}")
    table("tied pairs", ties.__getitem__)
    table(
        "energy error: median, 90th",
        lambda key: "{:.1%}, {:.1%}".format(*np.quantile(errors[key], [0.5, 0.9])),
    )


if __name__ == "__main__":
    with unwarned():
        real_data("wake", wake(), 10, 1000, max_frequency=0.6)
        for path, count, alpha in (argument.rsplit(":", 2) for argument in sys.argv[1:]):
            real_data(path, rvmd_dask.open_snapshots(path), int(count), float(alpha))
        known_modes()
