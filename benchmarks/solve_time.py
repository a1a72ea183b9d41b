"""The time of a solve, without the read, on synthetic data and the wake.

    python -m benchmarks.solve_time [long] [CHECKOUT]

Each time is the median of three. With `long`, one series of 5.4 million samples is solved once.
With the CHECKOUT of another version, the two run in turn and the ratios are printed too.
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

IS_LONG = "long" in sys.argv[1:]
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


def main(others):
    with tempfile.TemporaryDirectory() as directory:
        write(Path(directory))
        command = [sys.executable, Path(__file__).resolve(), "--solve", directory, *sys.argv[1:]]
        runs = [
            [json.loads(subprocess.check_output(command, cwd=home)) for home in (".", *others)]
            for _ in range(REPEATS)
        ]
    for (name, read, options), (ours, *theirs) in zip(
        CASES, np.transpose(runs, (2, 1, 3, 0)), strict=True
    ):
        refinements = f", {ours[1, 0]:.0f} refinement(s)" if read else ""
        ratios = "".join(f", {np.median(ours[0] / each[0]):.2f} times" for each in theirs)
        print(f"{name} {read | options}: {np.median(ours[0]):.2f} s{refinements}{ratios}")


if __name__ == "__main__":
    if "--solve" in sys.argv:
        solve_all(Path(sys.argv[2]))
    else:
        main([each for each in sys.argv[1:] if each != "long"])
