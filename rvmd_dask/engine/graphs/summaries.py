"""Computing first the reductions in the input, such as means, on which many chunks depend.

In ``x / x.std()`` no chunk can be used until all have been read, so Dask holds them all, and it
does so again in every pass. With that summary computed first, the chunks are independent again.
"""

import collections
import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode
from dask.typing import Key

from rvmd_dask.engine import internals
from rvmd_dask.engine.graphs.graph import Graph
from rvmd_dask.engine.graphs.upstream import Upstream

_MAX_BYTES = 2**29  # arbitrary; the values are sent with every graph


class Summaries:
    """The reductions that are broadcast within ``fields`` or ``weights``, or that are a weight.

    It is false if there are none, or if they are too large to be put into graphs.
    """

    def __init__(self, fields: Sequence[da.Array], weights: Sequence[da.Array]) -> None:
        arrays = [*fields, *weights]
        self._graph = HighLevelGraph.merge(*(array.dask for array in arrays))
        names = {each.name for each in weights if self._is_reduction(each.name)}
        names |= self._search([each.name for each in arrays if each.name not in names])
        self._keys: list[tuple] = []
        self._values: dict[Key, np.ndarray] = {}
        if names:
            used = self._graph.cull(set(flatten([array.__dask_keys__() for array in arrays])))
            keys = [key for key in used if isinstance(key, tuple) and key[0] in names]
            if sum(self._chunk_bytes(str(key[0])) for key in keys) <= _MAX_BYTES:
                self._keys = keys

    def __bool__(self) -> bool:
        return bool(self._keys)

    def compute(self) -> None:
        """Compute all summaries in one read."""
        if self._keys:
            graph = Graph([Upstream(self._graph, self._keys)])
            values = graph.compute(graph.add_task("summaries", _listed, *self._keys))
            self._values = dict(zip(self._keys, values, strict=True))

    def put_into(self, array: da.Array) -> da.Array:
        """Return the same array, with the computed values in place of the tasks that made them.

        Before ``compute`` it gets placeholders, and serves only to plan the tasks that will remain.
        """
        nodes: dict[str, dict[Key, DataNode]] = collections.defaultdict(dict)
        for key in self._keys:
            nodes[key[0]][key] = DataNode(key, self._values.get(key))
        if nodes.keys().isdisjoint(array.dask.layers):
            return array
        layers = {name: MaterializedLayer(each) for name, each in nodes.items()}
        graph = HighLevelGraph(
            array.dask.layers | layers, array.dask.dependencies | {name: set() for name in layers}
        )
        return da.Array(graph.cull_layers([array.name]), array.name, array.chunks, meta=array)

    def _size(self, name: str) -> float:
        """Return a layer's size, or NaN, which fails every comparison, if it is no array."""
        return math.prod(internals.array_info(self._graph.layers[name]).get("shape", [math.nan]))

    def _chunk_bytes(self, name: str) -> int:
        info = internals.array_info(self._graph.layers[name])
        return int(math.prod(info["chunksize"]) * np.dtype(info["dtype"]).itemsize)

    def _arrays_below(self, name: str) -> set[str]:
        """Return the nearest layers that this one depends on and that are arrays."""
        parents = self._graph.dependencies[name]
        arrays = {parent for parent in parents if self._size(parent) >= 0}
        return arrays.union(*map(self._arrays_below, parents - arrays))

    def _is_reduction(self, name: str) -> bool:
        """Return whether the layer depends on an array of at least twice its size."""
        below = self._graph.cull_layers([name]).layers
        return any(self._size(each) >= 2 * self._size(name) for each in below)

    def _search(self, pending: list[str]) -> set[str]:
        """Return the last layers before ``pending`` that are reductions and are then broadcast."""
        found, seen = set(), set(pending)
        while pending:
            name = pending.pop()
            size, chunks = self._size(name), len(self._graph.layers[name])
            sizes = {parent: self._size(parent) for parent in self._arrays_below(name)}
            is_concatenation = max(sizes.values(), default=0) < size <= sum(sizes.values())
            for parent in sizes.keys() - seen:
                is_broadcast = (
                    2 * sizes[parent] <= size and len(self._graph.layers[parent]) != chunks
                )
                if is_broadcast and not is_concatenation and self._is_reduction(parent):
                    found.add(parent)
                else:
                    pending.append(parent)
                seen.add(parent)
        return found


def _listed(*values: np.ndarray) -> list[np.ndarray]:
    return list(values)
