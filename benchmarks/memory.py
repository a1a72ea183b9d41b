"""The plan's memory against the measured peaks, for every operator.

    python -m benchmarks.memory DIRECTORY

A peak is what a process gains over its size before the job. The target is a factor of 1.5.
"""

import sys
from pathlib import Path

import xarray as xr

from benchmarks.harness import alone, cluster, measured, opened, stored
from benchmarks.long_record import signal
from examples.synthetic_climate import climate
from examples.synthetic_jet import jet
from tests.support import unwarned

CASES = {  # the data, and the options
    "gram": (lambda: jet(4000, 64, 512, 8), {"n_modes": 8, "method": "gram"}),
    "gram-double": (
        lambda: jet(4000, 64, 512, 8),
        {"n_modes": 8, "method": "gram", "precision": "double"},
    ),
    "memory": (lambda: jet(60_000, 10, 40, 5), {"n_modes": 5, "alpha": 10_000}),
    "climate": (climate, {"n_modes": 10}),
    "series": (
        lambda: xr.DataArray(signal(1_000_000), dims="time", name="p").chunk(),
        {"n_modes": 7},
    ),
}


def compare(path, options):
    with cluster(memory="4GiB") as client, unwarned():
        plan = opened(path).rvmd.plan(**options)
        with measured(client) as result:
            modes = opened(path).rvmd.decompose(**options)
            modes.to_zarr(path.with_name("modes.zarr"), mode="w", consolidated=False)
    pairs = (plan.task_memory, result.worker_growth), (plan.client_memory, result.client_growth)
    task, own = (f"{a / 2**20:.0f} for {b / 2**20:.0f} MiB ({a / b:.2f})" for a, b in pairs)
    print(f"{path.stem}, {plan.method}: a worker {task}, this process {own}", flush=True)


if __name__ == "__main__":
    for name, (make, options) in CASES.items():
        alone(compare, stored(Path(sys.argv[1]).resolve(), name.split("-")[0], make), options)
