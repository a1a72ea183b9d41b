"""Whether a Dask array is a Zarr array with at most slices, transposes and CF decoding on top.

Its tasks are run on regions in place of values. Anything that is not known means no.
"""

import operator
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.core import flatten
from dask.task_spec import Alias, DataNode, Task, TaskRef

from rvmd_dask.engine import internals, tiling
from rvmd_dask.engine.direct.chunks import Chunks
from rvmd_dask.engine.direct.regions import Region
from rvmd_dask.engine.graphs import origins

_TRANSPARENT = (
    "ImplicitToExplicitIndexingAdapter",
    "CopyOnWriteArray",
    "MemoryCachedArray",
    "NativeEndiannessArray",
    "ZarrArrayWrapper",
)


class _Unknown(Exception):
    pass


def region_of(array: da.Array) -> Region | None:
    graph = array.dask
    if internals.convert_legacy_graph is None or not array.size or not array.ndim:
        return None
    if any(layer.annotations for layer in graph.layers.values()) or not origins.reads_zarr(graph):
        return None
    try:
        return _whole(array)
    except (_Unknown, AttributeError, LookupError, TypeError, ValueError):
        return None  # the others come from a release that builds its tasks or wrappers otherwise


def _whole(array: da.Array) -> Region:
    keys = list(flatten(array.__dask_keys__()))
    tracer = _Tracer(internals.convert_legacy_graph(dict(array.dask.cull(set(keys)))))
    places = zip(keys, tiling.all_slices(array.chunks), strict=True)
    filled = [(tracer.value_of(key), at) for key, at in places if all(tiling.shape_of(at))]
    first, last = filled[0][0], filled[-1][0]
    picks = list(first.picks)
    for axis, start, end, size in zip(
        first.axes, first.spans, last.spans, array.shape, strict=True
    ):
        step = (end[-1] - start[0]) // (size - 1) if size > 1 else 1
        picks[axis] = range(start[0], start[0] + step * size, step)
    whole = replace(first, picks=tuple(picks))
    if any(own != whole[slices] or own.chunks is not whole.chunks for own, slices in filled):
        raise _Unknown
    return replace(whole, dtype=array.dtype)


class _Tracer:
    def __init__(self, nodes: dict[Any, Any]) -> None:
        self._nodes = nodes
        self._opened: dict[int, Region] = {}

    def value_of(self, key: Any) -> Any:
        return self._value(self._nodes[key])

    def _value(self, node: Any) -> Any:
        if isinstance(node, Alias | TaskRef):
            return self.value_of(node.target if isinstance(node, Alias) else node.key)
        if isinstance(node, DataNode):
            return node.value
        if not isinstance(node, Task):
            return node
        if type(node).__name__ in ("Tuple", "List"):
            return tuple(map(self._value, node.args))
        if node.func is np.transpose:
            return self._value(node.args[0]).transpose(self._value(node.kwargs["axes"]))
        getters = da.core.getter, da.core.getter_nofancy, da.core.getter_inline
        if node.func not in (*getters, operator.getitem, da.chunk.getitem):
            raise _Unknown
        source, choice, *locks = map(self._value, node.args)
        if any(locks[1:]) or any(map(self._value, node.kwargs.values())):
            raise _Unknown
        if not isinstance(source, Region):
            if id(source) not in self._opened:
                self._opened[id(source)] = _opened(source)
            source = self._opened[id(source)]
        return source[_basic(choice)]


def _basic(index: tuple[Any, ...]) -> tuple[Any, ...]:
    if not all(isinstance(each, slice | int | np.integer) for each in index):
        raise _Unknown
    return index


def _opened(handle: Any) -> Region:
    *wrappers, stored = origins.unwrapped(handle)
    if not isinstance(stored, zarr.Array) or (chunks := Chunks.of(stored)) is None:
        raise _Unknown
    region = Region(
        chunks, tuple(map(range, stored.shape)), tuple(range(stored.ndim)), stored.dtype
    )
    for wrapper in reversed(wrappers):
        kind = type(wrapper).__name__
        if kind == "LazilyIndexedArray":
            region = region[_basic(wrapper.key.tuple)]
        elif kind == "_ElementwiseFunctionArray":
            region = replace(region, unpacking=(*region.unpacking, wrapper.func))
        elif kind not in _TRANSPARENT:
            raise _Unknown
    return region
