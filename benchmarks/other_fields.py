"""``regress`` and ``composite`` on snapshot chunks, in plain reads and in memory.

    python -m benchmarks.other_fields DIRECTORY

The synthetic stores are those that `out_of_core peers tenfold` leaves in DIRECTORY.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks import out_of_core
from benchmarks.harness import REPEATS, cached, cluster, measured, opened, plain_read, show
from tests.support import unwarned

WRITING = {"mode": "w", "consolidated": False}
CALLS = {
    "regress": lambda modes, other: modes.rvmd.regress(other),
    "composite": lambda modes, other: modes.rvmd.composite(other, 2),
}


def modes_of_probes(path):
    """Four modes of a few points."""
    field = opened(path)
    probes = {dim: slice(size // 8, None, size // 4) for dim, size in field[0].sizes.items()}
    with unwarned():
        return field.isel(probes).compute().rvmd.decompose(4)


def timed(name, modes, path):
    with cluster() as client, measured(client) as result:
        CALLS[name](modes, opened(path)).to_zarr(path.with_name("maps.zarr"), **WRITING)
    print(f"  {name} of {path.name}: {result}", flush=True)
    return result


def in_plain_reads(path):
    modes, rows = modes_of_probes(path), []
    for _ in range(REPEATS):
        read = plain_read(path)
        rows.append([timed(name, modes, path).seconds / read for name in CALLS])
    for name, ratios in zip(CALLS, np.transpose(rows), strict=True):
        show(f"{name} of {path.name}, in plain reads", ratios, "at most 1.5")


def tenfold(directory, layout):
    paths = [cached(out_of_core.store(directory, layout, ny, 200)) for ny in (700, 7000)]
    modes = modes_of_probes(paths[0])
    for name in CALLS:
        small, large = (timed(name, modes, path).peak_mib for path in paths)
        print(f"{name}, ten times the points: {large / small:.2f} times the worker memory")


if __name__ == "__main__":
    home = Path(sys.argv[1]).resolve()
    in_plain_reads(cached(out_of_core.store(home, "snapshot")))
    for layout in ("snapshot", "space"):
        tenfold(home, layout)
