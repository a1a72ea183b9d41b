"""The time of the demo's report, over that of importing the libraries, in fresh processes.

python -m benchmarks.report
"""

import subprocess
import sys
import tempfile
import time

from benchmarks.harness import REPEATS


def seconds(*arguments):
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        seconds("-m", "rvmd_dask", "demo", "-o", home)
        report = f"-m rvmd_dask report {home}/modes.zarr -o {home}/report.html --overwrite".split()
        for _ in range(REPEATS):
            whole = seconds(*report)
            imports = seconds("-c", "import dask.array, matplotlib.pyplot, xarray, zarr")
            print(f"{whole:.1f} s, {whole / imports:.1f} times the imports' {imports:.1f} s")
