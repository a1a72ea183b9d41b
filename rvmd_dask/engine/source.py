"""Reading parts of a Dask array from inside a task.

If every chunk were a task of its own, the scheduler would load chunks ahead of the sums that
consume them, on other workers too, and memory would depend on its mood. So the tasks that
make one chunk, and no other, run within the task that uses it. Tasks that serve several
chunks (a mean, a rechunk, persisted data) stay ordinary tasks and run once.
"""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import dask
import dask.array as da
import numpy as np
from dask.core import flatten, get_dependencies, toposort
from dask.task_spec import DataNode, TaskRef
from dask.typing import Key

from rvmd_dask.engine import tiling

Shared = Mapping[Key, Any]  # the results of ordinary tasks

_LARGEST_COPIED_ARRAY = 2**20


class Loadable(Protocol):
    @property
    def needs(self) -> frozenset[Key]:
        """The ordinary tasks whose results ``load`` is to be given."""

    def load(self, shared: Shared) -> np.ndarray: ...


@dataclass(frozen=True)
class _Chunk:
    key: Key
    index: tuple[int, ...]
    tasks: dict[Key, Any]
    needs: frozenset[Key]

    def load(self, shared: Shared) -> np.ndarray:
        if self.key in self.needs:
            value = shared[self.key]
        else:
            given = {key: DataNode(key, shared[key]) for key in self.needs}
            try:
                value = dask.get(self.tasks | given, self.key, callbacks=[])
            except Exception as error:  # a codec's own message names neither chunk nor cure
                error.add_note(f"While reading the input's Dask chunk {self.index}: is it damaged?")
                raise
        if np.ma.isMaskedArray(value):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        return np.asarray(value)


@dataclass(frozen=True)
class Region:
    """A box of an array, with the chunks it meets and where each goes."""

    shape: tuple[int, ...]
    dtype: np.dtype
    pieces: list[tuple[_Chunk, tiling.Box, tiling.Box]]

    @property
    def needs(self) -> frozenset[Key]:
        return frozenset().union(*(chunk.needs for chunk, _, _ in self.pieces))

    def load(self, shared: Shared) -> np.ndarray:
        if len(self.pieces) == 1:
            chunk, part, _ = self.pieces[0]
            return np.asarray(chunk.load(shared)[part])
        values = np.empty(self.shape, self.dtype)
        for chunk, part, place in self.pieces:
            piece = chunk.load(shared)[part]
            if not np.can_cast(piece.dtype, values.dtype):  # Dask's dtype is only a promise
                values = values.astype(np.result_type(values, piece))
            values[place] = piece
        return values


class Source:
    """A Dask array's graph, divided into each chunk's own tasks and the ordinary ones.

    With ``inline=False`` all are ordinary: for chunks that are dear and used many times.
    """

    def __init__(self, array: da.Array, inline: bool = True) -> None:
        self.array = array
        keys = array.__dask_keys__()
        self._graph = dict(array.__dask_optimize__(array.__dask_graph__(), keys))
        targets = list(flatten(keys))
        self._dependencies = self._find_dependencies(targets)
        self._ordinary = self._find_ordinary(targets) if inline else set(self._dependencies)
        self._ends = [list(itertools.accumulate(sizes)) for sizes in array.chunks]
        self._chunks: dict[Key, _Chunk] = {}

    def region(self, box: tiling.Box) -> Region:
        along: list[list[tuple[int, slice, slice]]] = []
        for span, ends, sizes in zip(box, self._ends, self.array.chunks, strict=True):
            along.append([])
            for index in tiling.overlapping(ends, span):
                begin = ends[index] - sizes[index]
                low, high = max(begin, span.start), min(ends[index], span.stop)
                part = slice(low - begin, high - begin)
                along[-1].append((index, part, slice(low - span.start, high - span.start)))
        pieces = []
        for choice in itertools.product(*along):
            indices, parts, places = zip(*choice, strict=True) if choice else ((), (), ())
            pieces.append((self._chunk(indices), parts, places))
        return Region(tiling.shape_of(box), self.array.dtype, pieces)

    def ordinary_tasks(self, needs: Iterable[Key]) -> dict[Key, Any]:
        """What the scheduler must run to provide those of ``needs`` that belong to this array."""
        wanted = self._ancestors(key for key in needs if key in self._dependencies)
        return {key: self._graph[key] for key in wanted if key in self._graph}

    def _find_dependencies(self, targets: list[Key]) -> dict[Key, set[Key]]:
        found = {
            # get_dependencies, which old-style tasks need, overlooks futures outside the graph.
            key: set(getattr(node, "dependencies", None) or get_dependencies(self._graph, key))
            - {key}
            for key, node in self._graph.items()
        }
        # The optimiser drops the futures of a persisted array, but they keep its data alive.
        if absent := set(targets).union(*found.values()) - found.keys():
            original = dict(self.array.__dask_graph__())
            self._graph |= {key: original[key] for key in absent if key in original}
        return found | {key: set() for key in absent}

    def _ancestors(self, keys: Iterable[Key], stop: Iterable[Key] = ()) -> set[Key]:
        """``keys`` and all they depend on, short of the keys in ``stop``."""
        seen: set[Key] = set()
        pending = list(keys)
        while pending:
            if (key := pending.pop()) not in seen and key not in stop:
                seen.add(key)
                pending += self._dependencies[key]
        return seen

    def _is_constant(self, key: Key) -> bool:
        """Whether any number of chunks may take a copy, as of the handle of a Zarr array."""
        node = self._graph.get(key)
        return isinstance(node, DataNode) and not (
            isinstance(node.value, np.ndarray) and node.value.nbytes > _LARGEST_COPIED_ARRAY
        )

    def _belongs_to_scheduler(self, key: Key) -> bool:
        name = str(key[0] if isinstance(key, tuple) else key)
        is_future = key not in self._graph or isinstance(self._graph[key], TaskRef)
        return is_future or "p2p" in name or "shuffle-barrier" in name

    def _find_ordinary(self, targets: list[Key]) -> set[Key]:
        constants = set(filter(self._is_constant, self._dependencies))
        shared = self._ancestors(filter(self._belongs_to_scheduler, self._dependencies))
        settled = shared | constants
        seen: set[Key] = set()
        for target in targets:
            reached = self._ancestors([target], stop=settled)
            shared |= reached & seen
            settled |= reached & seen
            seen |= reached
        # A task that reads nothing itself only cuts up or combines shared results. Inside ours
        # it would pull those results, whole, to one worker.
        reading = set(constants)
        for key in toposort(self._dependencies, dependencies=self._dependencies):
            inputs = self._dependencies[key]
            if key not in shared and (not inputs or not reading.isdisjoint(inputs)):
                reading.add(key)
        return self._dependencies.keys() - reading

    def _chunk(self, index: tuple[int, ...]) -> _Chunk:
        key: Key = (self.array.name, *index)
        if key not in self._chunks:
            own = self._ancestors([key], stop=self._ordinary)
            needs = {key}.union(*(self._dependencies[each] for each in own)) - own
            tasks = {each: self._graph[each] for each in own}
            self._chunks[key] = _Chunk(key, index, tasks, frozenset(needs))
        return self._chunks[key]
