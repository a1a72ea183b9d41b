"""Passes over the data, block by block, as the plan lays them out."""

import functools
import math
import uuid
from collections.abc import Iterator

import numpy as np

from rvmd_dask import progress
from rvmd_dask.engine import kernels, scratch, tiling
from rvmd_dask.engine.cluster import chunk_bytes
from rvmd_dask.engine.field import Treatment
from rvmd_dask.engine.lanes import Job, Lanes
from rvmd_dask.engine.plan import Design, Layout
from rvmd_dask.engine.source import Source
from rvmd_dask.engine.staging import Staging
from rvmd_dask.locations import Location


class Passes:
    """Reads the variables as often as asked, and stages those that need it once."""

    def __init__(
        self,
        design: Design,
        treatment: Treatment,
        scratch_root: Location,
        scratch_name: str | None,
        show_progress: bool | None,
    ) -> None:
        self.treatment, self._panel_bytes = treatment, design.panel_bytes
        self._file_bytes = min(design.block_limit, 4 * chunk_bytes())
        self._root, self._name = scratch_root, scratch_name or uuid.uuid4().hex
        self._is_resumable = scratch_name is not None
        self._show = show_progress
        self._scratch: scratch.Scratch | None = None
        self._sources: dict[str, list[Source]] = {}

    def close(self) -> None:
        """Remove the scratch files. A later pass stages them again."""
        if self._scratch is not None:
            self._scratch.close()
            self._scratch = None
        elif self._is_resumable:  # a killed run may have left files that were not needed again
            scratch.directory_in(self._root, self._name).remove()

    def sources(self, layout: Layout) -> list[Source]:
        """The values, and then the weights if there are any."""
        field = layout.field
        if field.name not in self._sources:
            arrays = [field.data] if field.weights is None else [field.data, field.weights]
            self._sources[field.name] = [Source(array) for array in arrays]
        return self._sources[field.name]

    def run(
        self,
        layout: Layout,
        kernel: kernels.Kernel,
        *constants: np.ndarray,
        first_block: int = 0,
        short_start: bool = False,
    ) -> Iterator[tuple[int, kernels.Sums]]:
        """Yield, after each round, the number of blocks done and that round's sums."""
        field, boxes = layout.field, tiling.boxes(layout.tiles)
        values, *weights = self.sources(layout)
        staging = self._stage(layout, first_block) if layout.staged else None
        history = field.length * field.data.itemsize
        sizes = [math.prod(tiling.shape_of(box)) * history for box in boxes]

        def job(index: int) -> Job:
            box = boxes[index]
            block = kernels.Block(
                staging.block(index) if staging else values.region((slice(0, field.length), *box)),
                weights[0].region(box) if weights else None,
                box,
                field.data.shape[1:],
                self.treatment,
                self._panel_bytes,
            )
            return Job(functools.partial(block.reduce, kernel), block.regions, sizes[index])

        lanes = Lanes("reduce", self.sources(layout), kernels.add, constants, short_start)
        done = sum(sizes[:first_block])
        with progress.byte_bar(self._show, f"reading {field.name}", sum(sizes), done) as bar:
            yield from lanes.run(job, range(first_block, len(boxes)), bar.update)

    def _stage(self, layout: Layout, first_block: int) -> Staging:
        self._scratch = self._scratch or scratch.Scratch(self._root, self._name)
        staging = Staging(layout, self._scratch.directory, self._file_bytes)
        source, present = self.sources(layout)[0], self._scratch.sizes()
        jobs = [
            Job(file.write, [file.region], file.size)
            for file in staging.files(source, first_block)
            if present.get(file.name) != file.size
        ]
        if jobs:
            lanes = Lanes("stage", [source], _nothing)
            total = sum(job.size for job in jobs)
            with progress.byte_bar(self._show, f"staging {layout.field.name}", total) as bar:
                for _ in lanes.run(jobs.__getitem__, range(len(jobs)), bar.update):
                    pass
        return staging


def _nothing(*_: None) -> None:
    return None
