"""Single against double precision, on the wake, a synthetic jet and any files.

    python -m benchmarks.precision [FILE ...]

The modes are those that stand out. Targets: frequencies to 1e-5, and subspaces to 1e-4.
"""

import sys

import numpy as np
import scipy

from examples.synthetic_jet import jet
from rvmd_dask import open_snapshots
from rvmd_dask.results.result import Result
from tests.support import unwarned, wake


def patterns(modes):
    return np.nan_to_num(
        np.hstack([p.phi.values.reshape(len(p.phi), -1) for p in Result(modes).parts])
    )


def compare(name, data, method="gram"):
    double = data.rvmd.decompose(precision="double", method=method, missing="mean")
    if not double.sizes["mode"]:
        print(f"{name}: no mode stands out")
        return
    single = data.rvmd.decompose(precision="single", method=method, missing="mean")
    ours, theirs = patterns(single), patterns(double)
    tied = [list(pair) for pair in Result(double).tied]
    groups = tied + [[row] for row in range(len(ours)) if row not in np.ravel(tied)]
    angle = max(scipy.linalg.subspace_angles(ours[rows].T, theirs[rows].T).max() for rows in groups)
    shift = float(abs(single.frequency / double.frequency - 1).max())
    print(
        f"{name}, {method}: error of G {single.rounding_error:.0e}, "
        f"frequencies {shift:.0e}, subspaces {angle:.0e}"
    )


if __name__ == "__main__":
    with unwarned():
        for method in ("gram", "streaming"):
            compare("wake", wake(), method)
            compare("wake + 1e5", wake().astype(float) + 1e5, method)
            compare("jet", jet().compute(), method)
            compare("jet + 1e5", jet().compute() + np.float32(1e5), method)
        for path in sys.argv[1:]:
            compare(path, open_snapshots(path).load())
