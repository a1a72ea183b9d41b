"""The stores and files that a Dask array reads, as far as its graph shows them."""

import functools
import os
from collections.abc import Iterator
from typing import Any

import zarr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, TaskRef

from rvmd_dask.common.locations import Location, without_secrets
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import internals
from rvmd_dask.engine.graphs.reachability import ReachabilityCheck

_MAX_CHECKS = 4  # arbitrary


def reachability_checks_of(graph: HighLevelGraph) -> tuple[ReachabilityCheck, ...]:
    """Return a check for each of the first few directories that the graph reads from."""
    found: dict[str, ReachabilityCheck] = {}
    for handle, _ in readers(graph):
        name, exists = _name_and_exists(unwrapped(handle)[-1])
        directory = os.path.dirname(name)
        is_wanted = name and directory not in found and len(found) < _MAX_CHECKS
        if is_wanted and retried(exists):
            found[directory] = ReachabilityCheck(f"the input {name}", exists)
    return tuple(found.values())


def reads_zarr(graph: HighLevelGraph) -> bool:
    return any(is_zarr(unwrapped(handle)[-1]) for handle, _ in readers(graph))


def is_opaque(graph: HighLevelGraph) -> bool:
    """Return whether the graph reads a file or store that cannot be found in these releases."""
    innermost = [unwrapped(handle)[-1] for handle, _ in readers(graph)]
    # Without that function the tasks cannot be guarded, so any reader counts.
    if not innermost or internals.convert_legacy_graph is None:
        return any(
            str(name).startswith(("original-open_", "original-from-zarr")) for name in graph.layers
        )
    for stored in innermost:
        kind = type(stored)
        is_wrapper = kind.__module__.startswith(
            ("xarray.core", "xarray.coding", "xarray.backends.zarr")
        )
        if is_wrapper or (isinstance(stored, zarr.Array) and internals.zarr_sync is None):
            return True
    return False


def readers(graph: HighLevelGraph) -> Iterator[tuple[Any, Blockwise]]:
    """Yield the source object and the layer of each ``from_array`` in the graph."""
    for name, layer in graph.layers.items():
        parents = [graph.layers[parent] for parent in graph.dependencies[name]]
        if not isinstance(layer, Blockwise) or sum(map(len, parents)) > 1 or not len(layer):
            continue
        block = next(iter(layer.output_blocks or [(0,) * len(layer.output_indices)]))
        arguments: Any = getattr(task_of(graph, (layer.output, *block)), "args", ())
        handle, slices = arguments[:2] if len(arguments) > 1 else (None, None)
        if isinstance(slices, DataNode) and _is_slices(slices.value):
            handle = graph[handle.key] if isinstance(handle, TaskRef) else handle
            yield handle.value if isinstance(handle, DataNode) else handle, layer


def task_of(graph: HighLevelGraph, key: Any) -> Any:
    """Return one task, without materialising the rest of its layer."""
    layer = graph.layers.get(key[0]) if isinstance(key, tuple) else None
    return layer.cull({key}, ())[0][key] if isinstance(layer, Blockwise) else graph[key]


def is_fully_blockwise(graph: HighLevelGraph) -> bool:
    """Return whether each layer is one task or an unculled ``Blockwise``.

    All chunks then follow the same rule, so that a few of them stand for all.
    """
    return all(
        len(layer) == 1 or (isinstance(layer, Blockwise) and not layer.output_blocks)
        for layer in graph.layers.values()
    )


def _is_slices(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(each, slice) for each in value)


def unwrapped(handle: Any) -> list[Any]:
    """Return xarray's lazy wrappers, from the outside in, and then the array that they wrap."""
    chain = [handle]
    while type(chain[-1]).__module__.startswith("xarray."):
        inner = getattr(chain[-1], "array", getattr(chain[-1], "_array", None))
        if inner is None:
            break
        chain.append(inner)
    return chain


def is_zarr(stored: Any) -> bool:
    return isinstance(stored, zarr.Array) and internals.zarr_sync is not None


def _name_and_exists(stored: Any) -> tuple[str, Any]:
    """Return the name of a store or file, empty if unknown, and a test of whether it exists."""
    if is_zarr(stored):
        metadata = ".zarray" if stored.metadata.zarr_format == 2 else "zarr.json"
        return name_of(stored), functools.partial(_exists, stored.store_path / metadata)
    if isinstance(file := getattr(stored, "file", None), Location):
        return str(file), file.exists
    manager = getattr(getattr(stored, "datastore", None), "_manager", None)
    path = next(iter(getattr(manager, "_args", ())), None)
    return (path if isinstance(path, str) else ""), functools.partial(os.path.exists, str(path))


def _exists(path: zarr.storage.StorePath) -> bool:
    # Unlike exists(), get() raises on a timeout.
    return internals.zarr_sync(path.get()) is not None


def name_of(stored: zarr.Array) -> str:
    store = stored.store
    while isinstance(store, zarr.storage.WrapperStore) and hasattr(store, "_store"):
        store = store._store
    if isinstance(store, zarr.storage.FsspecStore):
        return without_secrets(store.fs.unstrip_protocol(store.path))
    return without_secrets(str(getattr(store, "root", store)))
