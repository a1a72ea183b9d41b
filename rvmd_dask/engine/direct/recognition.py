"""Recognising a Dask array that is a Zarr array with at most slices, transposes and CF decoding.

Its tasks are traced: they are run on a ``Region`` in place of values. Any unknown task or wrapper
means that the array is not recognised.
"""

import itertools
import weakref
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef

from rvmd_dask.engine import internals, tiling
from rvmd_dask.engine.direct.chunks import ChunkFormat
from rvmd_dask.engine.direct.regions import Region

# The check for absent chunks and the read both ask for the region, and a sliced array is traced
# task by task. Graphs are not hashable, so entries go by identity and are dropped with their graph.
_traced: dict[tuple, Region | None] = {}


class _Unrecognised(Exception):
    pass


def region_of(array: da.Array) -> Region | None:
    """Return the region of a Zarr array that ``array`` equals, or None if it is not recognised."""
    graph = array.dask
    if internals.convert_legacy_graph is None or not array.size or not array.ndim:
        return None
    reads_zarr = any(map(internals.is_zarr, internals.stored_arrays(graph)))
    if any(layer.annotations for layer in graph.layers.values()) or not reads_zarr:
        return None
    key = id(graph), array.name, array.chunks, array.dtype
    if key not in _traced:
        try:
            region = _trace_array(array)
        except (_Unrecognised, AttributeError, LookupError, TypeError, ValueError):
            # The built-in errors come from a release that builds its tasks or wrappers differently.
            region = None
        _traced[key] = region
        weakref.finalize(graph, _traced.pop, key, None)
    return _traced[key]


def _trace_array(array: da.Array) -> Region:
    """Infer the selection from the first and the last chunk, and verify it on the others.

    In a fully blockwise graph, the first, middle and last chunk of each axis stand for all.
    """
    graph = array.dask
    along = [np.flatnonzero(sizes) for sizes in array.chunks]
    if internals.is_fully_blockwise(graph):
        along = [np.unique(each[[0, len(each) // 2, -1]]) for each in along]
    else:
        graph = graph.cull(set(flatten(array.__dask_keys__())))
    ends = [np.cumsum((0, *sizes)) for sizes in array.chunks]
    tracer = _Tracer(graph)

    def traced(index: tuple[Any, ...]) -> tuple[Region, tiling.Slices]:
        slices = (slice(int(end[i]), int(end[i + 1])) for end, i in zip(ends, index, strict=True))
        return tracer.value_of((array.name, *map(int, index))), tuple(slices)

    first, last = (traced(tuple(each[end] for each in along))[0] for end in (0, -1))
    selections = list(first.selections)
    for axis, start, end, size in zip(
        first.axes, first.spans, last.spans, array.shape, strict=True
    ):
        step = (end[-1] - start[0]) // (size - 1) if size > 1 else 1
        selections[axis] = range(start[0], start[0] + step * size, step)
    whole = replace(first, selections=tuple(selections))
    for region, slices in map(traced, itertools.product(*along)):
        if region != whole[slices] or region.chunks is not whole.chunks:
            raise _Unrecognised
    return replace(whole, dtype=array.dtype)


class _Tracer:
    """An interpreter of the tasks that only index or transpose, with regions for values."""

    def __init__(self, graph: HighLevelGraph) -> None:
        self._graph = graph
        self._nodes = None
        if not internals.is_fully_blockwise(graph):
            self._nodes = internals.convert_legacy_graph(dict(graph))
        self._opened: dict[int, Region] = {}

    def value_of(self, key: Any) -> Any:
        if self._nodes is None:
            return self._value(internals.task_of(self._graph, key))
        return self._value(self._nodes[key])

    def _value(self, node: Any) -> Any:
        if isinstance(node, Alias | TaskRef):
            return self.value_of(node.target if isinstance(node, Alias) else node.key)
        if isinstance(node, DataNode):
            return node.value
        if not isinstance(node, Task):
            return node
        if internals.is_container(node):
            return tuple(map(self._value, node.args))
        if node.func is np.transpose:
            return self._value(node.args[0]).transpose(self._value(node.kwargs["axes"]))
        if node.func not in internals.GETTERS:
            raise _Unrecognised
        source, choice, *locks = map(self._value, node.args)
        if any(locks[1:]) or any(map(self._value, node.kwargs.values())):
            raise _Unrecognised
        if not isinstance(source, Region):
            if id(source) not in self._opened:
                self._opened[id(source)] = _region_of_handle(source)
            source = self._opened[id(source)]
        return source[_require_basic(choice)]


def _require_basic(index: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the index if it is basic indexing, of slices and integers only."""
    if not all(isinstance(each, slice | int | np.integer) for each in index):
        raise _Unrecognised
    return index


def _region_of_handle(handle: Any) -> Region:
    """Return the region for a Zarr array within xarray's lazy wrappers."""
    *wrappers, stored = internals.unwrapped(handle)
    if not isinstance(stored, zarr.Array) or (chunks := ChunkFormat.of(stored)) is None:
        raise _Unrecognised
    region = Region(
        chunks, tuple(map(range, stored.shape)), tuple(range(stored.ndim)), stored.dtype
    )
    for effect in map(internals.effect_of, reversed(wrappers)):
        if isinstance(effect, tuple):
            region = region[_require_basic(effect)]
        elif effect:
            region = replace(region, cf_decoders=(*region.cf_decoders, effect))
    return region
