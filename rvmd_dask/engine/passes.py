"""Passes over the data with one task for each block.

G is a sum over points of the outer product of each point's time series, so a task needs all times
of its points. A block is loaded from the chunks as they are if they allow that, and otherwise from
staged files. ``streaming.in_place`` has the passes that need no blocks.
"""

import contextlib
import functools
import operator
import uuid
from collections.abc import Iterator
from dataclasses import replace

import dask.array as da
import numpy as np

from rvmd_dask.common import progress
from rvmd_dask.common.locations import Location
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, Preprocessing
from rvmd_dask.engine.graphs.graph import Graph, Job, OnProgress, noop
from rvmd_dask.engine.graphs.source import Loadable, Source
from rvmd_dask.engine.phi import from_blocks, from_input
from rvmd_dask.engine.phi.from_scratch import phi_from_scratch
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.planning.design import Design, Layout
from rvmd_dask.engine.reductions import kernels
from rvmd_dask.engine.resources import chunk_bytes, resources
from rvmd_dask.engine.staging import scratch
from rvmd_dask.engine.staging.files import Staging

_PARTS_PER_BLOCK = 2  # arbitrary; each part costs a sum of the size of G


class Passes:
    """A reader of the variables, which stages those that need it once for all passes."""

    def __init__(
        self,
        design: Design,
        preprocessing: Preprocessing,
        scratch_root: Location,
        scratch_name: str | None,
        show_progress: bool | None,
    ) -> None:
        self.preprocessing = preprocessing
        self.purpose = ""  # added to the labels of the next progress bars
        self._panel_bytes, self._block_limit = design.panel_bytes, design.block_limit
        # The resources at planning time, so that a lost worker does not reorder any sum.
        self._available = design.resources
        self._prefetch_bytes = design.resources.prefetch_bytes
        # An upload holds the values, the file, and the parts that are being sent.
        copies = 1 if scratch_root.is_local else 3
        self._file_bytes = min(design.block_limit, 4 * chunk_bytes()) // copies
        self._root, self._name = scratch_root, scratch_name or uuid.uuid4().hex
        self._is_resumable = scratch_name is not None
        self._show = show_progress
        self._scratch: scratch.Scratch | None = None
        self._staged: dict[str, tuple[tiling.Chunks, Staging]] = {}
        self._keeps_scratch = False
        self._sources: dict[str, list[Source]] = {}

    def close(self) -> None:
        """Remove the scratch files, unless a failed run can resume from them."""
        self._staged.clear()
        if self._keeps_scratch:
            return
        if self._scratch is not None:
            self._scratch.close()
            self._scratch = None
        elif self._is_resumable:  # a killed run may have left files that were not needed again
            scratch.directory_in(self._root, self._name).remove()

    def sources(self, layout: Layout) -> list[Source]:
        """Return the source of the values, and then that of the weights if there are any."""
        field = layout.field
        if field.name not in self._sources:
            # What fits into one block is no risk to memory, and the scheduler reads it in parallel.
            is_large = field.data.nbytes > self._block_limit
            self._sources[field.name] = [
                Source(array, is_large, prefetch_bytes=self._prefetch_bytes)
                for array in field.arrays
            ]
        return self._sources[field.name]

    def run(
        self,
        layout: Layout,
        kernel: kernels.Kernel,
        *constants: np.ndarray,
        first_block: int = 0,
        start: kernels.Sums | None = None,
        on_progress: OnProgress = noop,
    ) -> kernels.Sums:
        """Add the ``kernel``'s sums over the blocks from ``first_block`` on to ``start``.

        ``on_progress`` is called now and then with the number of blocks done, and the sums so far.
        """
        field, all_slices = layout.field, tiling.all_slices(layout.tiles)
        with self._keep_scratch_on_failure():
            staging = self._stage(layout, first_block) if layout.staged else None
            blocks = [
                self._block(layout, staging, index, [s] if staging else _parts_of_block(field, s))
                for index, s in enumerate(all_slices)
            ][first_block:]
            jobs = [Job(functools.partial(each.reduce, kernel), each.loaders) for each in blocks]
            graph = self._graph(layout, staging, len(jobs))
            name, size = f"reading {field.name}{self.purpose}", int(field.data.nbytes)
            with progress.byte_bar(self._show, name, size, len(all_slices), first_block) as show:

                def report(count: int, sums: kernels.Sums) -> None:
                    show(first_block + count)
                    on_progress(first_block + count, sums)

                inputs = [graph.constant(value) for value in constants]
                return dict(graph.total("reduce", jobs, kernels.add, start or {}, report, inputs))

    def product(self, layout: Layout, rows: np.ndarray, keep_patterns: bool) -> kernels.Sums:
        """Multiply ``rows`` (k, T) with the variable's G. Only ``InPlace`` keeps patterns."""
        return self.run(layout, kernels.product, rows)

    def release_patterns(self) -> None:
        """Release any patterns that ``product`` has kept on the workers."""

    def blocks(self, layout: Layout) -> da.Array:
        """Return the variable as a Dask array with one block in each chunk."""
        staging = self._stage(layout, 0) if layout.staged else None
        graph = Graph(self.sources(layout), 1, [staging.reachability_check] if staging else [])
        name, data = f"rvmd-blocks-{graph.token}", layout.field.data
        chunks = zip(tiling.all_indices(layout.tiles), tiling.all_slices(layout.tiles), strict=True)
        for index, (place, slices) in enumerate(chunks):
            values = self._loader(layout, staging, index, slices)
            loaded = graph.add_job("block", Job(values.load, [values]))
            shaped = operator.methodcaller("reshape", len(data), *tiling.shape_of(slices))
            graph.add_task("shape", shaped, loaded, key=(name, 0, *place))
        return da.Array(
            graph.to_high_level_graph(name), name, ((len(data),), *layout.tiles), dtype=data.dtype
        )

    def needs_scratch_for_phi(self, layout: Layout, n_modes: int) -> bool:
        """Return whether φ is computed from staged blocks, which saves reading chunks again."""
        if self.preprocessing.filling is not None:
            return layout.staged
        reads = partitioning.phi_reads(
            layout.field, n_modes, self.preprocessing.fill_gaps, resources()
        )
        return layout.staged and reads > 1

    def phi_and_mean(self, layout: Layout, a: np.ndarray) -> from_input.Patterns:
        """Return φ = Q a and the time mean as Dask arrays, for ``a`` (K, T).

        They read the input when they are computed, unless the variable needs scratch for φ. Then
        they are computed at once, and the arrays read scratch files.
        """
        field, preprocessing, sources = layout.field, self.preprocessing, self.sources(layout)
        is_filled = preprocessing.filling is not None
        is_staged = (is_filled or len(a)) and self.needs_scratch_for_phi(layout, len(a))
        if not is_staged and not is_filled:
            available = replace(resources(), threads=self._available.threads)
            return from_input.phi_and_mean(field, sources[0], a, preprocessing, available)
        rows = from_input.weight_rows(field, a, preprocessing)
        all_slices = tiling.all_slices(layout.tiles)
        with self._keep_scratch_on_failure():
            staging = self._stage(layout, 0) if is_staged else None
            blocks = [self._block(layout, staging, i, [s]) for i, s in enumerate(all_slices)]
            graph = self._graph(layout, staging, len(blocks))
            if is_staged:
                return phi_from_scratch(layout, blocks, graph, rows, self._root, self._show)
        return from_blocks.phi_and_mean(layout, blocks, graph, rows)

    def _graph(self, layout: Layout, staging: Staging | None, jobs: int) -> Graph:
        checks = [staging.reachability_check] if staging else []
        return Graph(self.sources(layout), resources().blas_threads(jobs), checks)

    def _loader(
        self, layout: Layout, staging: Staging | None, index: int, slices: tiling.Slices
    ) -> Loadable:
        if staging:
            return staging.block(index)
        return self.sources(layout)[0].loader((slice(0, layout.field.length), *slices))

    def _block(
        self, layout: Layout, staging: Staging | None, index: int, parts: list[tiling.Slices]
    ) -> kernels.Block:
        field, weights = layout.field, self.sources(layout)[1:]
        return kernels.Block(
            parts,
            [self._loader(layout, staging, index, part) for part in parts],
            [source.loader(part) for source in weights for part in parts],
            field.data.shape[1:],
            field.invalid,
            self.preprocessing,
            self._panel_bytes,
        )

    @contextlib.contextmanager
    def _keep_scratch_on_failure(self) -> Iterator[None]:
        """Keep the staged files after an error if a checkpoint can resume from them."""
        self._keeps_scratch = False
        try:
            yield
        except BaseException as error:
            self._staged.clear()
            # A ValueError is a fault of the data, which the next run would only meet again.
            if self._is_resumable and self._scratch and not isinstance(error, ValueError):
                self._scratch.keep()
                self._scratch, self._keeps_scratch = None, True
            raise

    def _stage(self, layout: Layout, first_block: int) -> Staging:
        """Write the files that the blocks from ``first_block`` on need, if they are missing."""
        name = layout.field.name
        if self._staged.get(name, (None,))[0] == layout.tiles:
            return self._staged[name][1]
        self._scratch = self._scratch or scratch.Scratch(self._root, self._name)
        staging = Staging(layout, self._scratch, self._file_bytes, self._prefetch_bytes)
        source, present = self.sources(layout)[0], self._scratch.directory.sizes()
        files = [f for f in staging.files(source, first_block) if present.get(f.name) != f.size]
        if files:
            jobs = [Job(file.write, [file.loader]) for file in files]
            size = sum(file.size for file in files)
            with progress.byte_bar(self._show, f"staging {name}", size, len(jobs)) as show:
                graph = Graph([source], 1, [staging.reachability_check])
                graph.total("stage", jobs, noop, None, show)
        if not first_block:
            self._staged[name] = layout.tiles, staging
        return staging


def _parts_of_block(field: Field, tile: tiling.Slices) -> list[tiling.Slices]:
    """Split a tile at chunk boundaries, so that one part is fetched while another is reduced."""
    points = chunk_bytes() // _PARTS_PER_BLOCK // (field.length * field.data.itemsize)
    return tiling.split_at_chunks(field.space_chunks, tile, points)
