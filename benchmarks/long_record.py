"""50,000 snapshots of 20,000 points on two workers of 1 GiB, where G would take 20 GB.

    python -m benchmarks.long_record DIRECTORY [MODES]

The synthetic store, 3.4 GiB, stays in DIRECTORY for the next run.
"""

import sys
from pathlib import Path

import numpy as np

from benchmarks.harness import cluster, measured
from benchmarks.out_of_core import opened
from examples.synthetic_jet import SCREECH, SLOW, jet
from tests.support import unwarned


def main(directory, count):
    path = directory / "jet-long.zarr"
    if not path.exists():
        jet(50_000, 100, 200, rows_per_chunk=1).to_zarr(
            path.with_suffix(".draft"), mode="w", consolidated=False
        )
        path.with_suffix(".draft").rename(path)
    with cluster() as client, measured(client) as result:
        modes = opened(path).rvmd.decompose(count, alpha=10_000)
        modes.to_zarr(directory / "modes.zarr", mode="w", consolidated=False)
    print(f"{count} modes, method {modes.method}: {result}")
    print(
        f"{modes.products + 2} passes with the first and phi's (target: at most 20); "
        f"converged {modes.converged}"
    )
    for tone in (SLOW, SCREECH, 2 * SCREECH):
        nearest = modes.frequency.values[np.abs(modes.frequency.values - tone).argmin()]
        print(f"planted {tone}, nearest {nearest:.5f}")

    smaller = jet(3000, 16, 128)
    gram, streamed = (
        smaller.rvmd.decompose(count, alpha=10_000, method=m) for m in ("gram", "streaming")
    )
    difference = abs(gram.objective.values[-1] - streamed.objective.values[-1])
    print(
        f"3000 snapshots: Gram and streaming objectives differ by {difference:.0e} (target: 1e-6)"
    )


if __name__ == "__main__":
    with unwarned():
        main(Path(sys.argv[1]).resolve(), int(sys.argv[2]) if sys.argv[2:] else 8)
