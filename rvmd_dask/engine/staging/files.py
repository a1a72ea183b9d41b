"""The layout of the staged files, and the tasks that write and read them.

A column is the chunks at the same points. Each task reads some snapshots of one column and writes
one file of raw values, tile after tile. A block is one byte range from each of its column's files:

    file 0, first snapshots    | tile 0 | tile 1 | tile 2 |
    file 1, next snapshots     | tile 0 | tile 1 | tile 2 |
                                          block 1
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from dask.typing import Key

from rvmd_dask.common.locations import Location
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.prefetch import prefetched
from rvmd_dask.engine.staging.scratch import MARKER, Scratch

_LONG_ROW = 2**14  # bytes, arbitrary; longer rows are written one by one, which saves a copy


@dataclass(frozen=True)
class StagedFile:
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


@dataclass(frozen=True)
class StagedBlock:
    """A ``Loadable`` for one block, of the shape (T, points), in the files ``stem``-0, -1, ..."""

    stem: Location
    groups: tuple[int, ...]  # snapshots per file
    points_before: int
    points: int
    dtype: np.dtype
    prefetch_bytes: int
    dependencies: frozenset[Key] = frozenset()

    @property
    def shape(self) -> tuple[int, ...]:
        return sum(self.groups), self.points

    def load(self, shared: Shared) -> np.ndarray:
        values = np.empty(self.shape, self.dtype)
        targets = [values[span].reshape(-1).view("u1") for span in tiling.spans(self.groups)]
        reads = (functools.partial(self._read, *each) for each in enumerate(targets))
        ahead = 0 if self.stem.is_local else self.prefetch_bytes // len(targets[0])
        for _ in prefetched((functools.partial(retried, read) for read in reads), ahead):
            pass
        return values

    def load_each(self, blocks: Sequence[Self], shared: Shared) -> Iterator[np.ndarray]:
        return (each.load(shared) for each in blocks)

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
                "workers reach and that nothing else cleans."
            )


class Staging:
    """The location of each tile of one variable in the scratch directory."""

    def __init__(
        self, layout: Layout, scratch: Scratch, file_bytes: int, prefetch_bytes: int
    ) -> None:
        self._field, self._directory, self._prefetch_bytes = (
            layout.field,
            scratch.directory,
            prefetch_bytes,
        )
        self.reachability_check = scratch.reachability_check
        data = layout.field.data
        snapshot = tiling.max_size(layout.field.space_chunks) * data.itemsize
        (self._groups,) = tiling.merge(data.chunks[:1], file_bytes // snapshot)
        # A killed run may have left files of another layout, which must not have the same names.
        identity = repr((layout.field.name, data.chunks, layout.tiles, self._groups))
        self._prefix = hashlib.sha256(identity.encode()).hexdigest()[:12]
        self._columns = tiling.all_slices(layout.field.space_chunks)
        ends = [list(itertools.accumulate(sizes)) for sizes in layout.field.space_chunks]
        self._tiles: list[list[tiling.Slices]] = [[] for _ in self._columns]
        self._locations: list[tuple[int, int, int]] = []  # column, points before, points
        filled = [0] * len(self._columns)
        for slices in tiling.all_slices(layout.tiles):
            index = [tiling.overlapping(*pair)[0] for pair in zip(ends, slices, strict=True)]
            column = int(np.ravel_multi_index(index, data.numblocks[1:]))
            points = math.prod(tiling.shape_of(slices))
            self._locations.append((column, filled[column], points))
            filled[column] += points
            self._tiles[column].append(_within(self._columns[column], slices))

    def block(self, index: int) -> StagedBlock:
        column, before, points = self._locations[index]
        stem = self._directory / f"{self._prefix}-{column}"
        return StagedBlock(
            stem, self._groups, before, points, self._field.data.dtype, self._prefetch_bytes
        )

    def files(self, source: Source, first_block: int) -> Iterator[StagedFile]:
        """Yield the files that the blocks from ``first_block`` on are read from."""
        for column in sorted({place[0] for place in self._locations[first_block:]}):
            for index, span in enumerate(tiling.spans(self._groups)):
                loader = source.loader((span, *self._columns[column]))
                size = math.prod(loader.shape) * loader.dtype.itemsize
                name = f"{self._prefix}-{column}-{index}"
                yield StagedFile(self._directory, name, size, loader, self._tiles[column])


def _within(outer: tiling.Slices, slices: tiling.Slices) -> tiling.Slices:
    """Return ``slices`` relative to the start of ``outer``."""
    return tuple(
        slice(span.start - whole.start, span.stop - whole.start)
        for span, whole in zip(slices, outer, strict=True)
    )
