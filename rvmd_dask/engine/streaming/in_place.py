"""The graphs of the three reads, which need neither blocks nor scratch space."""

import functools
import itertools
import operator
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from dask.typing import Key

from rvmd_dask.common import progress
from rvmd_dask.engine.field import Preprocessing
from rvmd_dask.engine.graphs.graph import Graph, Job, OnProgress
from rvmd_dask.engine.passes import Passes
from rvmd_dask.engine.phi import from_input
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reductions import kernels
from rvmd_dask.engine.reductions.cleaning import Sums
from rvmd_dask.engine.streaming import coordinates, first_read, kept_patterns, missing_counts, slabs
from rvmd_dask.engine.streaming.kept_patterns import KeptPatterns
from rvmd_dask.engine.streaming.slabs import Slab


class InPlace(Passes):
    """Passes whose tasks take the chunks as they are."""

    @functools.cached_property
    def _kept(self) -> dict[str, list[KeptPatterns]]:
        return defaultdict(list)

    def close(self) -> None:
        self.release_patterns()
        super().close()

    def release_patterns(self) -> None:
        self._kept.clear()

    def _may_group(self, layout: Layout) -> bool:
        return all(source.loads_incrementally for source in self.sources(layout))

    def partition_for_sketch(self, layout: Layout, count: int) -> Partition:
        needs_means = self.preprocessing.lost is not None
        return partitioning.for_sketch(
            layout.field, self._available, count, needs_means, self._may_group(layout)
        )

    def sketch(
        self,
        layout: Layout,
        partition: Partition,
        numbering: first_read.Numbering,
        done: int,
        start: Sums,
        on_progress: OnProgress,
    ) -> None:
        """Make the first read, from task ``done`` on, and add it to ``start``.

        ``on_progress`` gets the number of tasks done and their sums. If an earlier read has found
        the lost snapshots, each point's mean is read first, to fill its gaps.
        """
        field, preprocessing = layout.field, self.preprocessing
        graph = self._graph(layout, None, partition.task_count)
        preprocessing_key = graph.constant(preprocessing)
        mean_rows = from_input.weight_rows(field, np.zeros((0, field.length)), preprocessing)
        rows = None if preprocessing.lost is None else graph.constant(mean_rows)

        def tasks() -> Iterator[Key]:
            index = itertools.count()
            for column in slabs.columns(field, self.sources(layout), partition):
                inputs = [preprocessing_key]
                left = [slab for slab in column if next(index) >= done]
                if left and rows is not None:
                    means = functools.partial(_means, field.data.dtype.kind == "c")
                    patterns = self._second_read(graph, column, rows, preprocessing_key)[0]
                    inputs.append(graph.add_task("means", means, patterns))
                for slab in left:
                    task = functools.partial(first_read.sketch_slab, slab, numbering)
                    yield graph.add_job("sketch", Job(task, slab.loaders), *inputs)

        name, size = f"reading {field.name}{self.purpose}", int(field.data.nbytes)
        with progress.byte_bar(self._show, name, size, partition.task_count, done) as show:

            def report(count: int, sums: Sums) -> None:
                show(done + count)
                on_progress(done + count, sums)

            # Every combining task holds a copy, so the arrays of length T are left out.
            stripped = replace(preprocessing, time_weights=None, lost=None)
            combine = functools.partial(missing_counts.combine, field.length, stripped)
            graph.fold(tasks(), partition.task_count - done, combine, start, report)

    def product(self, layout: Layout, rows: np.ndarray, keep_patterns: bool) -> Sums:
        """Make the second and the third read, which are one if a task holds all times of a tile.

        With ``keep_patterns`` the patterns stay on the workers, if they fit. Then φ costs no read.
        """
        field, preprocessing, available = layout.field, self.preprocessing, self._available
        earlier = self._kept[field.name] if keep_patterns else []
        # Kept patterns can be combined only if they have the same tiles.
        count = max([len(rows), *(len(each.rows) for each in earlier)])
        partition = partitioning.for_product(
            field, available, count, preprocessing.fill_gaps, self._may_group(layout)
        )
        graph = self._graph(layout, None, partition.task_count)
        keys: list[Key] = []
        weights = graph.constant(from_input.weight_rows(field, rows, preprocessing))
        preprocessing_key = graph.constant(preprocessing)

        def tasks() -> Iterator[Key]:
            for column in slabs.columns(field, self.sources(layout), partition):
                patterns, done = self._second_read(graph, column, weights, preprocessing_key)
                keys.append(patterns)
                yield from done
                if partition.spans_all_times:
                    continue
                for slab in column:
                    job = Job(functools.partial(coordinates.third_read, slab), slab.loaders)
                    yield graph.add_job("coordinates", job, patterns, preprocessing_key)

        nbytes = partitioning.pattern_bytes(field, len(rows), preprocessing.is_single)
        kept_bytes = sum(each.nbytes for kept in self._kept.values() for each in kept)
        limit = partitioning.pattern_memory_limit(available)
        keeps = keep_patterns and kept_bytes + nbytes <= limit
        reads = 1 if partition.spans_all_times else 2
        name, size = f"refining {field.name}", reads * int(field.data.nbytes)
        with progress.byte_bar(self._show, name, size, reads * partition.task_count) as show:
            sums = graph.fold(
                tasks(), reads * partition.task_count, kernels.add, {}, show, keys if keeps else ()
            )
        if keeps:
            earlier.append(KeptPatterns(rows, partition, graph, keys, nbytes))
        return coordinates.finalize(sums, preprocessing.snapshot_weights(field.length))

    def _second_read(
        self, graph: Graph, column: list[Slab], rows: Key, preprocessing: Key
    ) -> tuple[Key, list[Key]]:
        """Add the second read of a ``column`` of slabs to the graph.

        Returns the key of its patterns, and for each slab the key of its other sums. The patterns'
        task has two inputs, so that Dask never fuses it and changes its key.
        """
        first, length = column[0], column[0].shape[0]
        if first.steps == [slice(0, length)]:
            job = Job(functools.partial(coordinates.both_reads, first), first.loaders)
            both = graph.add_job("patterns", job, rows, preprocessing)
            sums = graph.add_task("coordinates", operator.itemgetter(1), both)
            return graph.add_task("kept", _first, both, preprocessing), [sums]
        parts = []
        for slab in column:
            job = Job(functools.partial(coordinates.second_read, slab), slab.loaders)
            parts.append(graph.add_job("patterns", job, rows, preprocessing))
        done = [graph.add_task("progress", _no_sums, part) for part in parts]
        total = graph.tree_reduce(operator.add, parts)
        finalize = functools.partial(_finalize_patterns, length)
        return graph.add_task("kept", finalize, total, preprocessing), done

    def phi_and_mean(self, layout: Layout, a: np.ndarray) -> from_input.Patterns:
        kept = self._kept[layout.field.name]
        patterns = kept_patterns.phi_and_mean(layout.field, kept, a, self.preprocessing.center)
        return patterns or super().phi_and_mean(layout, a)


def _first(both: tuple[Any, Any], _: object) -> Any:
    return both[0]


def _no_sums(_: object) -> Sums:
    return {}


def _finalize_patterns(
    length: int, sums: np.ndarray, preprocessing: Preprocessing
) -> list[coordinates.TilePatterns]:
    return [coordinates.patterns_of(preprocessing, length, sums)]


def _means(is_complex: bool, patterns: list[coordinates.TilePatterns]) -> list[np.ndarray]:
    return [each.mean if is_complex else each.mean.real for each in patterns]
