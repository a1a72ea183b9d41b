"""φ from staged blocks, for snapshots so large that all their modes would not fit in a task.

It is made at once and waits in scratch files of its own, so that the staged data can go.
"""

import functools
import io
import uuid
from dataclasses import dataclass

import dask.array as da
import numpy as np

from rvmd_dask import progress
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Invalid, Treatment
from rvmd_dask.engine.graphs.graph import Graph, Job, nothing
from rvmd_dask.engine.graphs.source import Shared
from rvmd_dask.engine.phi import from_input
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.resources import resources
from rvmd_dask.engine.staging.files import StagedBlock, Staging
from rvmd_dask.engine.staging.scratch import Scratch
from rvmd_dask.locations import Location
from rvmd_dask.retrying import retried


def phi_from_scratch(
    layout: Layout,
    staging: Staging,
    a: np.ndarray,
    treatment: Treatment,
    root: Location,
    show: bool | None,
) -> tuple[da.Array, da.Array]:
    field, all_slices = layout.field, tiling.all_slices(layout.tiles)
    rows, home = from_input.rows_of(field, a, treatment), Scratch(root, uuid.uuid4().hex)
    files = [home.directory / f"phi-{index}.npy" for index in range(len(all_slices))]
    jobs = [
        Job(functools.partial(_write, staging.block(index), field.invalid, treatment, file), [])
        for index, file in enumerate(files)
    ]
    graph = Graph([], resources().blas_threads(len(jobs)), [staging.landmark])
    with progress.of_bytes(
        show, f"phi of {field.name}", int(field.data.nbytes), len(jobs)
    ) as watch:
        graph.total("phi-sum", jobs, nothing, None, watch, [graph.constant(rows)])
    home.wait_for_tasks()
    name, places = f"rvmd-phi-{graph.token}", np.ndindex(*map(len, layout.tiles))
    lazy = Graph([])
    for place, file, slices in zip(places, files, all_slices, strict=True):
        lazy.call("phi", _Stored(file, tiling.shape_of(slices), home), key=(name, 0, *place))
    chunks = ((len(rows),), *layout.tiles)
    meta = np.empty((0,) * len(chunks), rows.dtype)
    return from_input.parted(field, da.Array(lazy.layered(name), name, chunks, meta=meta))


def _write(
    block: StagedBlock,
    invalid: Invalid,
    treatment: Treatment,
    file: Location,
    shared: Shared,
    rows: np.ndarray,
) -> None:
    sums = from_input.accumulate([(slice(None), block)], invalid, treatment, shared, rows)
    stacked = from_input.finished(treatment, rows.shape[1], sums)

    def put() -> None:
        with file.fs.open(file.path, "wb") as stream:
            np.save(stream, stacked)

    retried(put)


@dataclass(frozen=True, repr=False)
class _Stored:
    """In this process it keeps the files alive."""

    file: Location
    space: tuple[int, ...]
    home: Scratch | None = None

    def __reduce__(self) -> tuple:
        return _Stored, (self.file, self.space)

    def __call__(self) -> np.ndarray:
        try:
            stored = retried(self.file.read)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"phi waited in {self.file}, which is gone. Save a result before its process "
                "ends, or decompose with scratch=False."
            ) from error
        return np.load(io.BytesIO(stored)).reshape(-1, *self.space)
