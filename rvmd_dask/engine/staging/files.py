"""Turning chunks of whole snapshots into blocks of whole histories, through scratch files.

Each task reads some snapshots of one column of chunks and writes one file: raw values, tile
after tile. A block is then one byte range from each of its column's files.
"""

import functools
import hashlib
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dask.typing import Key

from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.staging.scratch import MARKER, Scratch
from rvmd_dask.locations import Location
from rvmd_dask.retrying import retried

_RANGES_AT_ONCE = 8


@dataclass(frozen=True)
class StagedFile:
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
        with file.fs.open(file.path, "wb") as stream:
            for tile in self.tiles:
                stream.write(np.ascontiguousarray(values[:, *tile]).reshape(-1).view("u1").data)


@dataclass(frozen=True)
class StagedBlock:
    stem: Location
    groups: tuple[int, ...]  # snapshots per file
    points_before: int
    points: int
    dtype: np.dtype
    needs: frozenset[Key] = frozenset()

    def load(self, shared: Shared) -> np.ndarray:
        values = np.empty((sum(self.groups), self.points), self.dtype)
        spans = tiling.spans(self.groups)
        for first in range(0, len(spans), _RANGES_AT_ONCE):
            indices = range(first, min(first + _RANGES_AT_ONCE, len(spans)))
            pieces = retried(functools.partial(self._fetch, indices))
            for index, piece in zip(indices, pieces, strict=True):
                if isinstance(piece, Exception) or len(piece) != values[spans[index]].nbytes:
                    raise FileNotFoundError(
                        f"Scratch file {self.stem}-{index} is missing or short. Use a scratch "
                        "location that all workers reach and that nothing else cleans."
                    )
                values[spans[index]] = np.frombuffer(piece, self.dtype).reshape(-1, self.points)
        return values

    def _fetch(self, indices: range) -> list[bytes | FileNotFoundError]:
        strides = [self.groups[index] * self.dtype.itemsize for index in indices]
        pieces = self.stem.fs.cat_ranges(
            [f"{self.stem.path}-{index}" for index in indices],
            [stride * self.points_before for stride in strides],
            [stride * (self.points_before + self.points) for stride in strides],
        )
        for piece in pieces:  # fsspec returns errors in place of raising them
            if isinstance(piece, Exception) and not isinstance(piece, FileNotFoundError):
                piece.add_note(f"While reading the scratch files {self.stem}-*.")
                raise piece
        return list(pieces)


class Staging:
    """Where each tile of one variable lies in the scratch directory."""

    def __init__(self, layout: Layout, scratch: Scratch, file_bytes: int) -> None:
        self._field, self._directory = layout.field, scratch.directory
        self.landmark = scratch.landmark
        data = layout.field.data
        snapshot = tiling.largest(layout.field.space_chunks) * data.itemsize
        (self._groups,) = tiling.merge(data.chunks[:1], file_bytes // snapshot)
        # Files of another cut, left by a killed run, must never pass for these.
        cut = repr((layout.field.name, data.chunks, layout.tiles, self._groups))
        self._prefix = hashlib.sha256(cut.encode()).hexdigest()[:12]
        self._columns = tiling.all_slices(layout.field.space_chunks)
        ends = [list(itertools.accumulate(sizes)) for sizes in layout.field.space_chunks]
        self._tiles: list[list[tiling.Slices]] = [[] for _ in self._columns]
        self._places: list[tuple[int, int, int]] = []  # column, points before, points
        filled = [0] * len(self._columns)
        for slices in tiling.all_slices(layout.tiles):
            index = [tiling.overlapping(*pair)[0] for pair in zip(ends, slices, strict=True)]
            column = int(np.ravel_multi_index(index, data.numblocks[1:]))
            points = math.prod(tiling.shape_of(slices))
            self._places.append((column, filled[column], points))
            filled[column] += points
            self._tiles[column].append(_within(self._columns[column], slices))

    def block(self, index: int) -> StagedBlock:
        column, before, points = self._places[index]
        stem = self._directory / f"{self._prefix}-{column}"
        return StagedBlock(stem, self._groups, before, points, self._field.data.dtype)

    def files(self, source: Source, first_block: int) -> Iterator[StagedFile]:
        """The files that the blocks from ``first_block`` on are read from."""
        for column in sorted({place[0] for place in self._places[first_block:]}):
            for index, span in enumerate(tiling.spans(self._groups)):
                loader = source.loader((span, *self._columns[column]))
                size = math.prod(loader.shape) * loader.dtype.itemsize
                name = f"{self._prefix}-{column}-{index}"
                yield StagedFile(self._directory, name, size, loader, self._tiles[column])


def _within(outer: tiling.Slices, slices: tiling.Slices) -> tiling.Slices:
    return tuple(
        slice(span.start - whole.start, span.stop - whole.start)
        for span, whole in zip(slices, outer, strict=True)
    )
