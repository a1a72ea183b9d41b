"""The plan's memory against the measured peaks, for every operator.

    python -m benchmarks.memory DIRECTORY [CASE ...]

A peak is what a process gains over its size before the job. The target is a factor of 1.5.
The stores without a recipe here are those that `archive` and `out_of_core` leave.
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
    "climate-snapshots": (None, {}),
    "jet-space-320": (None, {"n_modes": 24, "alpha": 10_000}),
    "jet-snapshot-320": (None, {"n_modes": 24, "alpha": 10_000}),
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
    home = Path(sys.argv[1]).resolve()
    for name in sys.argv[2:] or CASES:
        make, options = CASES[name]
        alone(compare, stored(home, name.removesuffix("-double"), make), options)
