"""The stores and files that a Dask array reads, as far as its graph shows them."""

import asyncio
import contextlib
import functools
import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.blockwise import Blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, TaskRef
from zarr.buffer import default_buffer_prototype

from rvmd_dask.common.locations import Location, without_secrets
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import internals
from rvmd_dask.engine.graphs.landmarks import Landmark

_MOST_LANDMARKS = 4
_LOOKUPS_AT_ONCE = 32
_LOOKUP_OVER_LISTING = 50  # what it costs to ask for a key, against finding it in a listing

Index = tuple[int, ...]


@dataclass(frozen=True)
class Absence:
    """Which of the chunks that are read a Zarr array does not have."""

    store: str
    fill_value: Any
    dims: tuple[Any, ...]
    used: set[Index]
    absent: set[Index]

    def spans_whole(self, dim: Any) -> bool:
        """Whether no point has chunks at some places along ``dim`` and lacks them at others."""
        axis = self.dims.index(dim) if dim in self.dims else 0
        lacking, having = (
            {index[:axis] + index[axis + 1 :] for index in indices}
            for indices in (self.absent, self.used - self.absent)
        )
        return lacking.isdisjoint(having)


def landmarks_of(graph: HighLevelGraph) -> tuple[Landmark, ...]:
    """One for each of the first few directories that are read from."""
    found: dict[str, Landmark] = {}
    for handle, _ in _readers(graph):
        name, exists = _whereabouts(unwrapped(handle)[-1])
        directory = os.path.dirname(name)
        is_wanted = name and directory not in found and len(found) < _MOST_LANDMARKS
        if is_wanted and retried(exists):
            found[directory] = Landmark(f"the input {name}", exists)
    return tuple(found.values())


def reads_zarr(graph: HighLevelGraph) -> bool:
    return any(_is_zarr(unwrapped(handle)[-1]) for handle, _ in _readers(graph))


def is_opaque(graph: HighLevelGraph) -> bool:
    """Whether it reads a file or a store that this release of the libraries does not show us."""
    ends = [unwrapped(handle)[-1] for handle, _ in _readers(graph)]
    if not ends or internals.convert_legacy_graph is None:  # then its tasks run unguarded
        return any(
            str(name).startswith(("original-open_", "original-from-zarr")) for name in graph.layers
        )
    for end in ends:
        kind = type(end)
        is_wrapper = kind.__module__.startswith(
            ("xarray.core", "xarray.coding", "xarray.backends.zarr")
        )
        if is_wrapper or (isinstance(end, zarr.Array) and internals.run_for_store is None):
            return True
    return False


def absences_in(array: da.Array) -> list[Absence]:
    graph = array.dask.cull(set(flatten(array.__dask_keys__())))
    found = []
    for handle, layer in _readers(graph):
        wrappers = unwrapped(handle)
        stored = wrappers[-1]
        if not _is_zarr(stored) or not stored.ndim:
            continue
        used = _chunks_used(stored, wrappers, [task.args[1].value for task in layer.values()])
        if absent := retried(functools.partial(_absent, stored, used)):
            names = getattr(stored.metadata, "dimension_names", None)
            dims = np.ravel(np.array(names or stored.attrs.get("_ARRAY_DIMENSIONS", ())))
            found.append(Absence(_name(stored), stored.fill_value, tuple(dims), used, absent))
    return found


def _readers(graph: HighLevelGraph) -> Iterator[tuple[Any, Mapping]]:
    """The layers of ``from_array``, each with the object from which its tasks take slices."""
    for name, layer in graph.layers.items():
        parents = [graph.layers[parent] for parent in graph.dependencies[name]]
        if not isinstance(layer, Blockwise) or sum(map(len, parents)) > 1:
            continue
        arguments: Any = getattr(next(iter(layer.values()), None), "args", ())
        handle, slices = arguments[:2] if len(arguments) > 1 else (None, None)
        if isinstance(slices, DataNode) and _is_slices(slices.value):
            handle = graph[handle.key] if isinstance(handle, TaskRef) else handle
            yield handle.value if isinstance(handle, DataNode) else handle, layer


def _is_slices(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(each, slice) for each in value)


def unwrapped(handle: Any) -> list[Any]:
    """xarray's lazy wrappers, from the outside in, and then what they wrap."""
    chain = [handle]
    while type(chain[-1]).__module__.startswith("xarray."):
        inner = getattr(chain[-1], "array", getattr(chain[-1], "_array", None))
        if inner is None:
            break
        chain.append(inner)
    return chain


def _is_zarr(stored: Any) -> bool:
    return isinstance(stored, zarr.Array) and internals.run_for_store is not None


def _whereabouts(stored: Any) -> tuple[str, Any]:
    """The name, which is empty if unknown, and a test of whether it is there."""
    if _is_zarr(stored):
        metadata = ".zarray" if stored.metadata.zarr_format == 2 else "zarr.json"
        return _name(stored), functools.partial(_exists, stored.store_path / metadata)
    if isinstance(file := getattr(stored, "file", None), Location):
        return str(file), file.exists
    manager = getattr(getattr(stored, "datastore", None), "_manager", None)
    path = next(iter(getattr(manager, "_args", ())), None)
    return (path if isinstance(path, str) else ""), functools.partial(os.path.exists, str(path))


def _exists(path: zarr.storage.StorePath) -> bool:
    # Unlike exists(), get() lets a timeout show.
    return internals.run_for_store(path.get()) is not None


def _name(stored: zarr.Array) -> str:
    store = stored.store
    while isinstance(store, zarr.storage.WrapperStore) and hasattr(store, "_store"):
        store = store._store
    if isinstance(store, zarr.storage.FsspecStore):
        return without_secrets(store.fs.unstrip_protocol(store.path))
    return without_secrets(str(getattr(store, "root", store)))


def _chunks_used(stored: zarr.Array, wrappers: list[Any], all_slices: list[tuple]) -> set[Index]:
    sizes = stored.shards or stored.chunks
    along = [np.arange(n) // size for n, size in zip(stored.shape, sizes, strict=True)]
    axes = list(range(stored.ndim))  # those that a selection has left
    for wrapper in reversed(wrappers[:-1]):
        selection = getattr(getattr(wrapper, "key", None), "tuple", (slice(None),) * len(axes))
        if "Vectorized" in type(wrapper).__name__ or len(selection) != len(axes):
            return set(itertools.product(*(np.unique(each).tolist() for each in along)))
        for axis, choice in zip(axes, selection, strict=True):
            along[axis] = along[axis][choice]
        axes = [axis for axis in axes if along[axis].ndim]
    used: set[Index] = set()
    for slices in all_slices:
        cuts = dict(zip(axes, slices, strict=True))
        met = (np.unique(each[cuts.get(axis, ...)]).tolist() for axis, each in enumerate(along))
        used.update(itertools.product(*met))
    return used


def _absent(stored: zarr.Array, used: set[Index]) -> set[Index]:
    store, root = stored.store, stored.store_path
    doubtful = {(root / stored.metadata.encode_chunk_key(index)).path: index for index in used}

    async def exists(key: str) -> bool:
        # Over HTTP, exists() takes any failure for a no, and get() lets it show.
        return (
            await store.exists(key) or await store.get(key, default_buffer_prototype()) is not None
        )

    async def look() -> set[Index]:
        if store.supports_listing and _LOOKUP_OVER_LISTING * len(used) > stored.nchunks:
            with contextlib.suppress(Exception):  # the listing only saves lookups
                async for key in store.list_prefix(f"{root.path}/".lstrip("/")):
                    doubtful.pop(key, None)
        absent, keys = set(), list(doubtful)  # a web server's listing proves no absence
        for first in range(0, len(keys), _LOOKUPS_AT_ONCE):
            some = keys[first : first + _LOOKUPS_AT_ONCE]
            found = await asyncio.gather(*map(exists, some))
            absent |= {
                doubtful[key] for key, is_there in zip(some, found, strict=True) if not is_there
            }
        return absent

    return internals.run_for_store(look())
