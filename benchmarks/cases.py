"""Reading a case, against a plain loop over PyVista's reader on one thread.

python -m benchmarks.cases CASE/case.foam FIELD
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyvista as pv

from benchmarks.harness import cluster, show
from rvmd_dask import open_snapshots


def plain_loop(path, name, part=slice(None)):
    """As a careful user would: only that field, and no patches."""
    reader = pv.get_reader(path)
    reader.disable_all_cell_arrays()
    reader.enable_cell_array(name)
    reader.cell_to_point_creation = False
    reader.disable_all_patch_arrays()
    reader.enable_patch_array("internalMesh")
    total = 0
    for moment in reader.time_values[part]:
        reader.set_active_time_value(moment)
        total += np.asarray(reader.read()["internalMesh"].cell_data[name]).sum()
    return total


def seconds(function, *arguments, **options):
    start = time.perf_counter()
    function(*arguments, **options)
    return time.perf_counter() - start


def main(path, name):
    def ours(**options):
        values = open_snapshots(path, var=name)[name].data
        return seconds(values.map_blocks(np.sum, keepdims=True).compute, **options)

    plain_loop(path, name)
    print(f"opening takes {seconds(open_snapshots, path, var=name):.2f} s")
    ratios = [ours(scheduler="sync") / seconds(plain_loop, path, name) for _ in range(5)]
    show("one thread: ours over the loop", ratios, "at most 1.3")
    with cluster(preload="pyvista") as client:

        def halves():
            client.gather(
                [
                    client.submit(
                        plain_loop, path, name, slice(i, None, 2), workers=[w], pure=False
                    )
                    for i, w in enumerate(client.nthreads())
                ]
            )

        ours(), halves()
        show("two workers", [ours() / seconds(halves) for _ in range(5)], "at most 1.3")


def lengthened(case, home, repeats):
    """The same case with links to its times, many times over."""
    steps = [each for each in case.parent.iterdir() if each.name[0].isdigit()]
    for name in ("constant", "system"):
        (home / name).symlink_to(case.parent / name)
    for index, step in enumerate(steps * repeats, 1):
        (home / str(index)).symlink_to(step)
    (home / case.name).touch()
    return str(home / case.name)


if __name__ == "__main__":
    main(*sys.argv[1:])
    print("25 times as long:")
    with tempfile.TemporaryDirectory() as directory:
        main(lengthened(Path(sys.argv[1]).resolve(), Path(directory), 25), sys.argv[2])
