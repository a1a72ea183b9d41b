"""The demo's report, beside that of another version.

    python -m benchmarks.report CHECKOUT

Both draw the result of that version's demo, each in a fresh process.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.harness import REPEATS, show


def seconds(checkout, *arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], cwd=checkout, check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    ours, theirs = Path(__file__).parents[1], sys.argv[1]
    with tempfile.TemporaryDirectory() as home:
        seconds(theirs, "-m", "rvmd_dask", "demo", "-o", home)
        report = f"-m rvmd_dask report {home}/modes.zarr -o {home}/report.html --overwrite".split()
        imports = "-c", "import dask.array, matplotlib.pyplot, xarray, zarr"
        runs = [
            (seconds(ours, *report), seconds(theirs, *report), seconds(ours, *imports))
            for _ in range(REPEATS)
        ]
    for run in runs:
        print("  ours {:.1f} s, theirs {:.1f} s, the libraries' imports {:.1f} s".format(*run))
    show("ours over theirs", [run[0] / run[1] for run in runs], "1")
