"""The time and the passes of a solve, over those of another checkout.

    python -m benchmarks.solve_time CHECKOUT [long]

Both solve the same synthetic data and the wake, in turn, three times. The read is not counted.
With `long`, they solve one series of 5.4 million samples instead, once.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

IS_LONG = "long" in sys.argv[2:]
REPEATS = 1 if IS_LONG else 3
STREAMED = {"method": "streaming"}
# The data, the keywords of prepare, and those of decompose.
CASES = [
    ("wake", {}, {}),
    ("wake", {}, {"n_modes": 5}),
    ("wake", STREAMED, {}),
    ("mixed, 2048", {}, {}),
    ("mixed, 8192", {}, {}),
    ("jet", {}, {}),
    ("jet", {}, {"n_modes": 24, "alpha": 10_000}),
    ("forty years", STREAMED, {}),
    ("forty years", STREAMED, {"n_modes": 10}),
    ("microphones", {}, {}),
    ("one series", {}, {}),
    ("one series", {}, {"n_modes": 7, "alpha": 2000}),
]
if IS_LONG:
    CASES = [CASES[0], *CASES[-2:]]


def write(directory):
    from benchmarks.long_record import signal
    from benchmarks.mixed_fields import mixed_field, plain_cases
    from examples.synthetic_climate import climate
    from examples.synthetic_jet import jet
    from tests.support import wake

    for name, values in {
        "wake": wake().to_dataarray().transpose("time", ...),
        "mixed, 2048": mixed_field(10_000, 2048).values,
        "mixed, 8192": mixed_field(10_000, 8192).values,
        "jet": jet(),
        "forty years": climate(points=1000),
        "microphones": plain_cases(10_000)["8 microphones, 2% damping"][0],
        "one series": signal(5_400_000 if IS_LONG else 500_000),
    }.items():
        np.save(directory / f"{name}.npy", np.reshape(np.asarray(values), (len(values), -1)))


def solve_all(directory):
    """With whichever package the working directory holds."""
    sys.path.insert(0, ".")
    import rvmd_dask

    warnings.simplefilter("ignore", rvmd_dask.RVMDWarning)
    rows = []
    for name, read, options in [CASES[0], *CASES]:  # the first call pays for imports
        data = xr.DataArray(np.load(directory / f"{name}.npy"), dims=("time", "x"))
        prepared, start = data.rvmd.prepare(**read), time.perf_counter()
        products = prepared.decompose(**options).products
        rows.append([time.perf_counter() - start, products])
    print(json.dumps(rows[1:]))


def main(other):
    with tempfile.TemporaryDirectory() as directory:
        write(Path(directory))
        command = [sys.executable, Path(__file__).resolve(), "--solve", directory, *sys.argv[2:]]
        runs = [
            [json.loads(subprocess.check_output(command, cwd=home)) for home in (".", other)]
            for _ in range(REPEATS)
        ]
    ours, theirs = np.transpose(runs, (1, 2, 3, 0))
    for (name, read, options), new, old in zip(CASES, ours, theirs, strict=True):
        passes = f", {new[1, 0]:.0f} passes for {old[1, 0]:.0f}" if read else ""
        ratio = np.median(new[0] / old[0])
        print(f"{name} {read | options}: {np.median(new[0]):.2f} s, {ratio:.2f} times{passes}")


if __name__ == "__main__":
    solve_all(Path(sys.argv[2])) if sys.argv[1] == "--solve" else main(sys.argv[1])
