"""Computing φ from staged blocks, where the input's chunks would be read several times.

That is so if the φ of one chunk's points do not fit in a task, or if gaps are filled. φ is computed
at once and stored in scratch files of its own, so that the staged data can be removed.
"""

import functools
import io
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np

from rvmd_dask.common import progress
from rvmd_dask.common.locations import Location
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Shared
from rvmd_dask.engine.phi import from_blocks, from_input
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.reductions import gaps, kernels
from rvmd_dask.engine.reductions.kernels import Block
from rvmd_dask.engine.staging.scratch import Scratch


def phi_from_scratch(
    layout: Layout,
    blocks: Sequence[Block],
    graph: Graph,
    rows: np.ndarray,
    root: Location,
    show: bool | None,
) -> from_input.Patterns:
    """Write the φ of each block to a file under ``root``, and return arrays that read them."""
    field, all_slices = layout.field, tiling.all_slices(layout.tiles)
    scratch = Scratch(root, uuid.uuid4().hex)
    files = [scratch.directory / f"phi-{index}.npy" for index in range(len(all_slices))]
    jobs = [
        Job(functools.partial(_write, block, file), block.loaders)
        for block, file in zip(blocks, files, strict=True)
    ]
    with progress.byte_bar(
        show, f"phi of {field.name}", int(field.data.nbytes), len(jobs)
    ) as on_progress:
        sums = graph.total("phi-sum", jobs, kernels.add, {}, on_progress, [graph.constant(rows)])
    scratch.wait_for_tasks()
    name, positions = f"rvmd-phi-{graph.token}", tiling.all_indices(layout.tiles)
    lazy = Graph([])
    for place, file, slices in zip(positions, files, all_slices, strict=True):
        lazy.add_task(
            "phi", _PhiFile(file, tiling.shape_of(slices), scratch), key=(name, 0, *place)
        )
    stacked = da.Array(
        lazy.to_high_level_graph(name), name, ((len(rows),), *layout.tiles), dtype=rows.dtype
    )
    return from_input.split_phi_and_mean(
        field, stacked, gaps.unpack_hermitian(sums["observed"]) if sums else None
    )


def _write(block: Block, file: Location, shared: Shared, rows: np.ndarray) -> kernels.Sums:
    preprocessing, sums = block.preprocessing, {}
    if preprocessing.filling is not None:
        stacked, sums["observed"] = from_blocks.phi_of_block(block, shared, rows)
    else:
        steps = [(slice(None), block.values[0])]
        total = from_input.accumulate(block.invalid, preprocessing, steps, shared, rows)
        stacked = from_input.finalize(preprocessing, rows.shape[1], total)

    def put() -> None:
        with file.fs.open(file.path, "wb") as stream:
            np.save(stream, stacked)

    retried(put)
    return sums


@dataclass(frozen=True, repr=False)
class _PhiFile:
    """A task that loads a tile of φ. Its ``scratch`` keeps the files alive, and is not pickled."""

    file: Location
    space: tuple[int, ...]
    scratch: Scratch | None = None

    def __reduce__(self) -> tuple:
        return _PhiFile, (self.file, self.space)

    def __call__(self) -> np.ndarray:
        try:
            stored = retried(self.file.read)
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"phi waited in {self.file}, which is gone. Save a result before its process "
                "ends, or decompose with scratch=False."
            ) from error
        return np.load(io.BytesIO(stored)).reshape(-1, *self.space)
