"""The graphs of the three reads, which need neither whole histories nor scratch space."""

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
from rvmd_dask.engine.graphs.graph import Graph, Job, Watch
from rvmd_dask.engine.passes import Passes
from rvmd_dask.engine.phi import from_input
from rvmd_dask.engine.planning import streamed
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.planning.time_steps import TimeSteps
from rvmd_dask.engine.reductions import kernels
from rvmd_dask.engine.reductions.cleaning import Sums
from rvmd_dask.engine.streaming import coordinates, first_read, kept_patterns, missing_counts, slabs
from rvmd_dask.engine.streaming.kept_patterns import Kept
from rvmd_dask.engine.streaming.slabs import Slab


class InPlace(Passes):
    """Passes whose tasks take the chunks as they are."""

    @functools.cached_property
    def _kept(self) -> dict[str, list[Kept]]:
        return defaultdict(list)

    def close(self) -> None:
        self.forget()
        super().close()

    def forget(self) -> None:
        self._kept.clear()

    def _may_group(self, layout: Layout) -> bool:
        return all(source.streams for source in self.sources(layout))

    def cut_for_sketch(self, layout: Layout, count: int) -> TimeSteps:
        needs_means = self.preprocessing.lost is not None
        return streamed.for_sketch(
            layout.field, self._have, count, needs_means, self._may_group(layout)
        )

    def sketch(
        self,
        layout: Layout,
        cut: TimeSteps,
        numbering: first_read.Numbering,
        done: int,
        start: Sums,
        watch: Watch,
    ) -> None:
        """Make the first read, from task ``done`` on. ``watch`` is told the tasks and their sums.

        Once an earlier read has found the lost frames, the means are read first, to fill the gaps.
        """
        field, preprocessing = layout.field, self.preprocessing
        graph = self._graph(layout, None, cut.task_count)
        given = graph.constant(preprocessing)
        of_means = from_input.rows_of(field, np.zeros((0, field.length)), preprocessing)
        rows = None if preprocessing.lost is None else graph.constant(of_means)

        def tasks() -> Iterator[Key]:
            index = itertools.count()
            for column in slabs.columns(field, self.sources(layout), cut):
                inputs, left = [given], [slab for slab in column if next(index) >= done]
                if left and rows is not None:
                    means = functools.partial(_means, field.data.dtype.kind == "c")
                    patterns = self._second_read(graph, column, rows, given)[0]
                    inputs.append(graph.call("means", means, patterns))
                for slab in left:
                    job = Job(functools.partial(first_read.sketched, slab, numbering), slab.loaders)
                    yield graph.load("sketch", job, *inputs)

        name, size = f"reading {field.name}{self.purpose}", int(field.data.nbytes)
        with progress.of_bytes(self._show, name, size, cut.task_count, done) as show:

            def report(count: int, sums: Sums) -> None:
                show(done + count)
                watch(done + count, sums)

            # Without what has an entry for each snapshot, since every sum's task holds a copy.
            lean = replace(preprocessing, time_weights=None, lost=None)
            join = functools.partial(missing_counts.join, field.length, lean)
            graph.fold(tasks(), cut.task_count - done, join, start, report)

    def product(self, layout: Layout, rows: np.ndarray, remember: bool) -> Sums:
        """Make the second and the third read. They are one if a task can hold whole histories."""
        field, preprocessing, have = layout.field, self.preprocessing, self._have
        earlier = self._kept[field.name] if remember else []
        count = max([len(rows), *(len(each.rows) for each in earlier)])  # for the same tiles
        cut = streamed.for_product(
            field, have, count, preprocessing.fill_gaps, self._may_group(layout)
        )
        graph, keys = self._graph(layout, None, cut.task_count), list[Key]()
        weights = graph.constant(from_input.rows_of(field, rows, preprocessing))
        given = graph.constant(preprocessing)

        def tasks() -> Iterator[Key]:
            for column in slabs.columns(field, self.sources(layout), cut):
                patterns, done = self._second_read(graph, column, weights, given)
                keys.append(patterns)
                yield from done
                for slab in () if cut.has_whole_histories else column:
                    job = Job(functools.partial(coordinates.third_read, slab), slab.loaders)
                    yield graph.load("coordinates", job, patterns, given)

        nbytes = streamed.pattern_bytes(field, len(rows), preprocessing.is_single)
        held = sum(each.nbytes for own in self._kept.values() for each in own)
        keeps = remember and held + nbytes <= streamed.room_for_patterns(have)
        reads = 1 if cut.has_whole_histories else 2
        name, size = f"refining {field.name}", reads * int(field.data.nbytes)
        with progress.of_bytes(self._show, name, size, reads * cut.task_count) as show:
            sums = graph.fold(
                tasks(), reads * cut.task_count, kernels.add, {}, show, keys if keeps else ()
            )
        if keeps:
            earlier.append(Kept(rows, cut, graph, keys, nbytes))
        return coordinates.finished(sums, preprocessing.shares(field.length))

    def _second_read(
        self, graph: Graph, column: list[Slab], rows: Key, preprocessing: Key
    ) -> tuple[Key, list[Key]]:
        """Return the key of the patterns of the ``column``, and that of each task's other sums.

        The patterns' task has two inputs, so that Dask never fuses it and changes its key.
        """
        first, length = column[0], column[0].shape[0]
        if first.steps == [slice(0, length)]:
            job = Job(functools.partial(coordinates.both_reads, first), first.loaders)
            both = graph.load("patterns", job, rows, preprocessing)
            sums = graph.call("coordinates", operator.itemgetter(1), both)
            return graph.call("kept", _first, both, preprocessing), [sums]
        parts = [
            graph.load(
                "patterns",
                Job(functools.partial(coordinates.second_read, slab), slab.loaders),
                rows,
                preprocessing,
            )
            for slab in column
        ]
        done = [graph.call("progress", _no_sums, part) for part in parts]
        total = graph.combine(operator.add, parts)
        return graph.call("kept", functools.partial(_finished, length), total, preprocessing), done

    def phi_and_mean(self, layout: Layout, a: np.ndarray) -> from_input.Patterns:
        kept = self._kept[layout.field.name]
        patterns = kept_patterns.phi_and_mean(layout.field, kept, a, self.preprocessing.center)
        return patterns or super().phi_and_mean(layout, a)


def _first(both: tuple[Any, Any], _: object) -> Any:
    return both[0]


def _no_sums(_: object) -> Sums:
    return {}


def _finished(
    length: int, sums: np.ndarray, preprocessing: Preprocessing
) -> list[coordinates.TilePatterns]:
    return [coordinates.patterns_of(preprocessing, length, sums)]


def _means(is_complex: bool, patterns: list[coordinates.TilePatterns]) -> list[np.ndarray]:
    return [each.mean if is_complex else each.mean.real for each in patterns]
