"""Turning the chunks that a Zarr store lacks into missing values.

Zarr reads such a chunk as fill values without a warning. It also leaves out any chunk that holds
only fill values, such as the zeros of open water in a record of sea ice. The two cases are told
apart by the stored values at the edges of the holes.
"""

import functools
import uuid
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.blockwise import Blockwise
from dask.core import flatten, toposort
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import Alias, DataNode, Task, TaskRef

from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import direct, internals, reachability

_EDGES_READ = 16  # arbitrary


@dataclass(frozen=True)
class AbsentChunks:
    """The missing chunks of the Zarr array ``stored``, which the layer ``reader`` reads.

    ``along`` holds chunk indices for each axis. ``used`` and ``absent`` are masks on their grid.
    ``places`` says, for each axis, where on that grid each index of the reader's source lies. It
    is None if the source selects single points.
    """

    stored: zarr.Array
    reader: Blockwise
    fill_value: Any  # after decoding
    along: list[np.ndarray]
    used: np.ndarray
    absent: np.ndarray
    places: list[np.ndarray] | None

    @property
    def first(self) -> tuple[int, ...]:
        """Return the chunk coordinates of the first missing chunk."""
        pairs = zip(self.along, np.argwhere(self.absent)[0], strict=True)
        return tuple(int(axis[place]) for axis, place in pairs)

    def axis_of(self, dim: Hashable) -> int | None:
        """Return the stored axis of ``dim``. It is the first if the axes have no names."""
        names = getattr(self.stored.metadata, "dimension_names", None)
        dims = list(np.ravel(np.array(names or self.stored.attrs.get("_ARRAY_DIMENSIONS", [dim]))))
        return dims.index(dim) if dim in dims else None

    def is_constant_along(self, axis: int) -> bool:
        """Return whether each point that lacks a chunk lacks all its chunks along the ``axis``."""
        return not (self.absent.any(axis) & (self.used & ~self.absent).any(axis)).any()

    def is_fill_data(self) -> bool:
        """Return whether most of the stored values that border on the holes are the fill value."""
        present, edges = self.used & ~self.absent, []
        for axis in range(present.ndim):
            # The chunks before a hole border on it with their last values, and the others with
            # their first.
            for side, at in ((-1, 0), (0, 1)):
                steps = np.diff(self.absent.astype(int), axis=axis) == 1 - 2 * at
                found = np.argwhere(steps) + at * (np.arange(present.ndim) == axis)
                edges += [(tuple(each), axis, side) for each in found[present[*found.T]]]
        sample = edges[:: max(1, len(edges) // _EDGES_READ)]
        return bool(sample) and bool(np.mean([self._share_of_fill(*each) for each in sample]) > 0.5)

    def _share_of_fill(self, place: tuple[int, ...], axis: int, side: int) -> float:
        """Return the share of fill values in the first (0) or the last (−1) layer of a chunk."""
        chunks = zip(direct.chunk_of_each_index(self.stored), self.along, place, strict=True)
        indices = [np.flatnonzero(each == along[at]) for each, along, at in chunks]
        indices[axis] = indices[axis][[side]]
        slices = tuple(slice(int(each[0]), int(each[-1]) + 1) for each in indices)
        values = retried(functools.partial(self.stored.__getitem__, slices))
        return float(np.mean(values == (self.stored.fill_value or 0)))


def absent_chunks_in(array: da.Array) -> list[AbsentChunks]:
    """Return an entry for each Zarr array that lacks chunks which ``array`` reads."""
    graph, reads_all = array.dask, internals.is_fully_blockwise(array.dask)
    if not reads_all and any(map(internals.is_zarr, internals.stored_arrays(graph))):
        graph = graph.cull(set(flatten(array.__dask_keys__())))
    found = []
    for handle, layer in internals.readers(graph):
        *wrappers, stored = internals.unwrapped(handle)
        if not internals.is_zarr(stored) or not stored.ndim or stored.dtype.kind not in "biufc":
            continue
        chunk_of_index = direct.chunk_of_each_index(stored)
        fill = np.full(1, stored.fill_value or 0, stored.dtype)
        selected, fill, is_mapped = _through_wrappers(chunk_of_index, fill, wrappers)
        along = list(map(np.unique, selected))
        places = list(map(np.searchsorted, along, selected))
        used = np.full([len(each) for each in along], not (is_mapped and layer.output_blocks))
        for slices in () if used.all() else internals.slices_read(layer).values():
            used[np.ix_(*map(np.unique, _sliced(places, slices)))] = True
        absent = direct.absent_among(stored, along, used)
        if absent.any() and not reads_all and (region := direct.region_of(array)):
            # A Dask chunk may span stored chunks of which nothing is selected.
            pairs = zip(chunk_of_index, region.selections, strict=True)
            picked = (each[np.array(pick)] for each, pick in pairs)
            used &= functools.reduce(np.logical_and.outer, map(np.isin, along, picked))
            absent &= used
        if absent.any():
            grid = along, used, absent, places if is_mapped else None
            found.append(AbsentChunks(stored, layer, fill.item(), *grid))
    return found


def _through_wrappers(
    axes: list[np.ndarray], fill: np.ndarray, wrappers: list[Any]
) -> tuple[list[np.ndarray], np.ndarray, bool]:
    """Index an array for each axis, and decode the ``fill`` value, as the ``wrappers`` do.

    Also return whether every index could be followed.
    """
    is_mapped = True
    for wrapper in reversed(wrappers):
        try:
            effect = internals.effect_of(wrapper)
        except LookupError:
            is_mapped = False
        else:
            axes = _sliced(axes, effect) if is_mapped and isinstance(effect, tuple) else axes
            fill = effect(fill) if callable(effect) else fill
    return axes, fill, is_mapped


def _sliced(axes: list[np.ndarray], index: tuple[Any, ...]) -> list[np.ndarray]:
    """Apply ``index`` to those of the ``axes`` that no integer has reduced to a scalar."""
    choices = iter(index)
    return [each[next(choices)] if each.ndim else each for each in axes]


def with_nan(array: da.Array, holes: AbsentChunks) -> da.Array:
    """Return ``array`` as it would be if its store had NaN in the ``holes``.

    The NaN enter right after the reader, so that a mean, for instance, leaves them out. All later
    tasks get new keys, since they now give other values than the user's own.
    """
    graph, reader, token = array.dask, holes.reader.output, uuid.uuid4().hex
    users = [graph.layers[name] for name, below in graph.dependencies.items() if reader in below]
    kinds = {np.dtype(internals.array_info(layer).get("dtype")).kind for layer in users}
    if (
        isinstance(holes.fill_value, int)
        and not kinds <= {"f", "c"}
        and not direct.region_of(array)
    ):
        raise ValueError(
            f"{reachability.name_of(holes.stored)} lacks chunks, which arithmetic on integers "
            "cannot leave out. Convert it with astype(float) right after opening it."
        )
    nodes = internals.convert_legacy_graph(dict(graph))
    layers, below = dict(graph.layers), dict(graph.dependencies)
    new: dict[Any, Any] = {}  # the names of layers, and their keys
    for name in toposort(below, dependencies=below):
        if name != reader and not below[name] & new.keys():
            continue
        keys = [key for key in layers[name] if key in nodes]
        if holes.places is None or any(type(nodes[k]) not in (Task, Alias, DataNode) for k in keys):
            raise ValueError(
                f"{reachability.name_of(holes.stored)} lacks chunks, which cannot be masked "
                "through a rechunk or a lazy transpose. Open it with chunks={}, and leave those."
            )
        new[name] = f"{name}-{token}"
        new |= {
            k: (f"{k[0]}-{token}", *k[1:]) if isinstance(k, tuple) else f"{k}-{token}" for k in keys
        }
        if name == reader:
            tasks = {
                new[key]: Task(new[key], _Blanking(holes, slices), TaskRef(key))
                for key, slices in internals.slices_read(layers[name]).items()
            }
        else:
            tasks = {
                new[key]: nodes[key].substitute(
                    {each: new[each] for each in nodes[key].dependencies & new.keys()}, new[key]
                )
                for key in keys
            }
        info = internals.array_info(layers[name])
        layers[new[name]] = MaterializedLayer(tasks, layers[name].annotations, info)
        below[new[name]] = {name} if name == reader else {new.get(n, n) for n in below[name]}
    needed = [name for name in layers if name == reader or name not in new]
    graph = HighLevelGraph({n: layers[n] for n in needed}, {n: below[n] for n in needed})
    dtype = np.result_type(array.dtype, "f4")
    return da.Array(graph, new[array.name], array.chunks, meta=array).astype(dtype)


class _Blanking:
    """A task that puts NaN into the holes of the chunk which a reader takes with ``slices``."""

    def __init__(self, holes: AbsentChunks, slices: tuple[slice, ...]) -> None:
        places = list(map(np.atleast_1d, _sliced(holes.places or [], slices)))
        met, self._places = zip(*(np.unique(p, return_inverse=True) for p in places), strict=True)
        self._absent = holes.absent[np.ix_(*met)]
        self._places = self._places if self._absent.any() else ()

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        chunk = chunk.astype(np.result_type(chunk.dtype, "f4"), copy=bool(self._places))
        if self._places:
            chunk[self._absent[np.ix_(*self._places)].reshape(chunk.shape)] = np.nan
        return chunk
