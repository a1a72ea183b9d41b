"""Loading parts of a Dask array inside the task that uses them.

If chunks were tasks of their own, Dask could load them far ahead of their use, or on another
worker, and memory would have no bound. So the tasks that make one chunk, and no other, are inlined.
Tasks that serve several chunks (a rechunk, a rolling window, persisted data) stay with the
scheduler.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import dask.array as da
import numpy as np
from dask.core import flatten, toposort
from dask.typing import Key

from rvmd_dask.engine import tiling
from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.direct import Region, region_of
from rvmd_dask.engine.graphs.upstream import GuardedTask, Upstream

Shared = Mapping[Key, Any]  # the results of the tasks that are not inlined


class Loadable(Protocol):
    """A part of an array that a task can load."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype: ...

    @property
    def dependencies(self) -> frozenset[Key]:
        """Return the keys whose results ``load`` needs in ``shared``."""

    def load(self, shared: Shared) -> np.ndarray: ...

    def load_each(self, loaders: Sequence[Any], shared: Shared) -> Iterator[np.ndarray]:
        """Yield the values of several ``loaders`` of this class, in order.

        Each array may overwrite the one before, and must not be changed.
        """


@dataclass(frozen=True)
class _Chunk:
    dependencies: tuple[Key, ...]
    make: GuardedTask | None  # None if the chunk is itself the only dependency

    def load(self, shared: Shared) -> np.ndarray:
        given = [shared[key] for key in self.dependencies]
        value = given[0] if self.make is None else self.make(*given)
        if np.ma.isMaskedArray(value):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        return np.asarray(value)


@dataclass(frozen=True)
class Loader:
    """A part of a Dask array, loaded through the array's own tasks.

    Each of the ``pieces`` is a chunk, the selection within it, and the selection in the output.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: list[tuple[_Chunk, tiling.Slices, tiling.Slices]]

    @property
    def dependencies(self) -> frozenset[Key]:
        return frozenset().union(*(chunk.dependencies for chunk, _, _ in self.pieces))

    def load(self, shared: Shared) -> np.ndarray:
        return self._into(Buffer(), shared)

    def load_each(self, loaders: Sequence[Self], shared: Shared) -> Iterator[np.ndarray]:
        buffer = Buffer()
        return (each._into(buffer, shared) for each in loaders)

    def _into(self, buffer: Buffer, shared: Shared) -> np.ndarray:
        if len(self.pieces) == 1:
            chunk, part, _ = self.pieces[0]
            return np.asarray(chunk.load(shared)[part])
        values = buffer.shaped(self.shape, self.dtype)
        for chunk, part, place in self.pieces:
            piece = chunk.load(shared)[part]
            if not np.can_cast(piece.dtype, values.dtype):  # a chunk may differ from Dask's dtype
                values = values.astype(np.result_type(values, piece))
            values[place] = piece
        return values


class Source(Upstream):
    """A Dask array from which tasks load parts.

    With ``inline=False`` all its tasks stay with the scheduler. With ``optimize=False`` they also
    keep their keys, and so can serve another array in the same graph.

    A Zarr array as it was opened is read directly, without its tasks. A task may then fetch up to
    ``prefetch_bytes`` ahead.
    """

    def __init__(
        self, array: da.Array, inline: bool = True, optimize: bool = True, prefetch_bytes: int = 0
    ) -> None:
        region = region_of(array)
        targets = [] if region else list(flatten(array.__dask_keys__()))
        super().__init__(array.dask, targets, optimize)
        self._region = region and replace(
            region, reachability_checks=self.reachability_checks, prefetch_bytes=prefetch_bytes
        )
        self.array = array
        self._scheduled = self._find_scheduled(targets) if inline else None
        self._ends = [list(itertools.accumulate(sizes)) for sizes in array.chunks]

    @property
    def loads_incrementally(self) -> bool:
        """Return whether a task can load chunk after chunk, without holding them all at once."""
        if self._scheduled is None:
            return self._region is not None
        return all(map(self.is_constant, self._scheduled))

    def loader(self, slices: tiling.Slices) -> Loader | Region:
        if self._region is not None:
            return self._region[slices]
        along: list[list[tuple[int, slice, slice]]] = []
        for span, ends, sizes in zip(slices, self._ends, self.array.chunks, strict=True):
            along.append([])
            for index in tiling.overlapping(ends, span):
                begin = ends[index] - sizes[index]
                low, high = max(begin, span.start), min(ends[index], span.stop)
                part = slice(low - begin, high - begin)
                along[-1].append((index, part, slice(low - span.start, high - span.start)))
        pieces = []
        for choice in itertools.product(*along):
            indices, parts, positions = zip(*choice, strict=True) if choice else ((), (), ())
            pieces.append((self._chunk((self.array.name, *indices)), parts, positions))
        return Loader(tiling.shape_of(slices), self.array.dtype, pieces)

    def _find_scheduled(self, targets: list[Key]) -> set[Key]:
        """Return the keys that stay with the scheduler, and are not inlined."""
        shared = self.ancestors(key for key in self.dependencies if not self.runs_anywhere(key))
        seen: set[Key] = set()
        for target in targets:
            reached = self.ancestors([target], stop=shared)
            shared |= reached & seen
            seen |= reached
        # A task that reads nothing itself only slices or combines shared results. If inlined,
        # it would pull those results, whole, to one worker.
        inlined: set[Key] = set()
        for key in toposort(self.dependencies, dependencies=self.dependencies):
            parents = self.dependencies[key]
            reads = not parents or any(p in inlined or self.is_constant(p) for p in parents)
            if reads and key not in shared:
                inlined.add(key)
        return self.dependencies.keys() - inlined

    def _chunk(self, key: Key) -> _Chunk:
        if self._scheduled is None or key in self._scheduled:
            return _Chunk((key,), None)
        guarded = self.guarded(self.ancestors([key], stop=self._scheduled))
        return _Chunk(guarded.dependencies, guarded)
