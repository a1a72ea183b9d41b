"""The layout of the staged files, and the tasks that write and read them.

A column is the chunks at the same points. Each task reads some snapshots of one column and writes
one file of raw values, tile after tile. A tile is one byte range from each of its column's files:

    file 0, first snapshots    | tile 0 | tile 1 | tile 2 |
    file 1, next snapshots     | tile 0 | tile 1 | tile 2 |
"""

import functools
import hashlib
import itertools
import math
from dataclasses import dataclass, field
from typing import Any

import dask.array as da
import numpy as np

from rvmd_dask.common import progress
from rvmd_dask.common.locations import Location
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job, noop
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.prefetch import prefetched
from rvmd_dask.engine.reachability import ReachabilityCheck
from rvmd_dask.engine.resources import Resources, chunk_bytes
from rvmd_dask.workflow.staging.scratch import MARKER, Scratch

_LONG_ROW = 2**14  # bytes, arbitrary; longer rows are written one by one, which saves a copy


@dataclass(frozen=True)
class _StagedFile:
    """One file to be written. ``tiles`` are relative to the column, and ``size`` is in bytes."""

    directory: Location
    name: str
    size: int
    loader: Loadable
    tiles: list[tiling.Slices]

    def write(self, shared: Shared) -> None:
        values, file = self.loader.load(shared), self.directory / self.name
        if values.nbytes != self.size:
            raise ValueError("A chunk's dtype is not the one that its Dask array declares.")
        retried(functools.partial(self._put, values, file))
        if not (self.directory / MARKER).exists():  # the run has failed and cleaned up meanwhile
            file.remove()
            raise FileNotFoundError(f"The scratch directory {self.directory} has been removed.")

    def _put(self, values: np.ndarray, file: Location) -> None:
        tiles = [values[:, *tile] for tile in self.tiles]
        if not file.is_local:  # one call, so that an object store uploads the parts concurrently
            content = bytearray(values.nbytes)
            flat = np.frombuffer(content, values.dtype)
            for tile, span in zip(tiles, tiling.spans([t.size for t in tiles]), strict=True):
                flat[span].reshape(tile.shape)[...] = tile
            return file.fs.pipe_file(file.path, content)
        with file.fs.open(file.path, "wb") as stream:
            for tile in tiles:
                is_by_row = tile[0].nbytes >= _LONG_ROW and tile[0].flags.c_contiguous
                for piece in tile if is_by_row else [np.ascontiguousarray(tile)]:
                    stream.write(piece.reshape(-1).view("u1").data)
        return None


@dataclass(frozen=True, repr=False)
class _StagedTile:
    """A task that loads one tile from the files ``stem``-0, -1, ...

    Its ``scratch`` keeps the files for as long as the graph lives, and is not pickled.
    """

    stem: Location
    groups: tuple[int, ...]  # snapshots per file
    points_before: int
    space: tuple[int, ...]
    dtype: np.dtype
    prefetch_bytes: int
    check: ReachabilityCheck
    scratch: Scratch | None = field(default=None, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"scratch": None}

    def __call__(self) -> np.ndarray:
        self.check.require()
        values = np.empty((sum(self.groups), *self.space), self.dtype)
        targets = [values[span].reshape(-1).view("u1") for span in tiling.spans(self.groups)]
        reads = (functools.partial(self._read, *each) for each in enumerate(targets))
        ahead = 0 if self.stem.is_local else self.prefetch_bytes // len(targets[0])
        for _ in prefetched((functools.partial(retried, read) for read in reads), ahead):
            pass
        return values

    def _read(self, index: int, target: np.ndarray) -> None:
        file = self.stem.with_suffix(f"-{index}")
        start, count = self.groups[index] * self.dtype.itemsize * self.points_before, 0
        try:
            if file.is_local:
                with file.fs.open(file.path, "rb") as stream:
                    stream.seek(start)
                    count = stream.readinto(target.data)
            else:
                content = file.fs.cat_file(file.path, start=start, end=start + len(target))
                target[: (count := len(content))] = np.frombuffer(content, "u1")
        except FileNotFoundError:
            pass
        except Exception as error:
            error.add_note(f"While reading the scratch files {self.stem}-*.")
            raise
        if count != len(target):
            raise FileNotFoundError(
                f"Scratch file {file} is missing or short. Use a scratch location that all "
                "workers reach and that nothing else cleans. Save a result before its process ends."
            )


def staged(
    name: str,
    source: Source,
    tiles: tiling.Chunks,
    scratch: Scratch,
    available: Resources,
    show_progress: bool | None,
) -> da.Array:
    """Copy the ``source`` (T, *space) to scratch, and return it with all times of each tile.

    No tile may cross the edge of a chunk. Files that a killed run has left are not written again.
    """
    data, directory, check = source.array, scratch.directory, scratch.reachability_check
    # An upload holds the values, the file, and the parts that are being sent.
    file_bytes = min(available.task_memory() // 3, 4 * chunk_bytes()) // (
        1 if directory.is_local else 3
    )
    snapshot_bytes = tiling.max_size(data.chunks[1:]) * data.itemsize
    (groups,) = tiling.merge(data.chunks[:1], file_bytes // snapshot_bytes)
    # A killed run may have left files of another layout, which must not have the same names.
    prefix = hashlib.sha256(repr((name, data.chunks, tiles, groups)).encode()).hexdigest()[:12]
    columns = tiling.all_slices(data.chunks[1:])
    ends = [np.cumsum(each).tolist() for each in data.chunks[1:]]
    members: list[list[tiling.Slices]] = [[] for _ in columns]
    filled, reads = [0] * len(columns), []
    for slices in tiling.all_slices(tiles):
        index = [tiling.overlapping(*pair)[0] for pair in zip(ends, slices, strict=True)]
        column = int(np.ravel_multi_index(index, data.numblocks[1:]))
        space = tiling.shape_of(slices)
        layout = directory / f"{prefix}-{column}", groups, filled[column], space, data.dtype
        reads.append((_StagedTile(*layout, available.prefetch_bytes, check, scratch),))
        filled[column] += math.prod(space)
        members[column].append(_within(columns[column], slices))
    present, files = directory.sizes(), []
    for column, (index, span) in itertools.product(
        range(len(columns)), enumerate(tiling.spans(groups))
    ):
        file, size = f"{prefix}-{column}-{index}", groups[index] * filled[column] * data.itemsize
        if size and present.get(file) != size:
            loader = source.loader((span, *columns[column]))
            files.append(_StagedFile(directory, file, size, loader, members[column]))
    if jobs := [Job(file.write, [file.loader]) for file in files]:
        size = sum(file.size for file in files)
        with progress.byte_bar(show_progress, f"staging {name}", size, len(jobs)) as show:
            writing = Graph([source], available.blas_threads(len(jobs)), [check])
            writing.total("stage", jobs, noop, None, show)
    return Graph([]).to_array("staged", reads, ((len(data),), *tiles), data.dtype)


def read_repeatedly(source: Source, tiles: tiling.Chunks) -> da.Array:
    """Return the same array as ``staged`` without scratch, by a read for each tile of a chunk."""
    graph, data = Graph([source]), source.array
    loaders = (source.loader((slice(0, len(data)), *slices)) for slices in tiling.all_slices(tiles))
    tasks = ((np.asarray, graph.add_job("tile", Job(each.load, [each]))) for each in loaders)
    return graph.to_array("tiles", tasks, ((len(data),), *tiles), data.dtype)


def _within(outer: tiling.Slices, slices: tiling.Slices) -> tiling.Slices:
    """Return ``slices`` relative to the start of ``outer``."""
    return tuple(
        slice(span.start - whole.start, span.stop - whole.start)
        for span, whole in zip(slices, outer, strict=True)
    )
