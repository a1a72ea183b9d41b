"""Every use of a private part of Dask, xarray or Zarr.

If a release changes one, its name here is None or its function finds nothing. A job then takes the
general path, and ``is_opaque`` says that its input goes unchecked.
"""

import importlib
import inspect
import operator
from collections.abc import Callable, Iterator
from typing import Any

import dask.array as da
import zarr
from dask.blockwise import Blockwise
from dask.highlevelgraph import HighLevelGraph, Layer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key


def _optional(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


convert_legacy_graph = _optional("dask._task_spec", "convert_legacy_graph")
zarr_sync = _optional("zarr.core.sync", "sync")
_CAN_QUEUE = "_data_producer" in inspect.signature(Task.__init__).parameters

# The functions with which Dask's tasks index an array.
GETTERS = (
    operator.getitem,
    _optional("dask.array.chunk", "getitem"),
    *(_optional("dask.array.core", f"getter{kind}") for kind in ("", "_nofancy", "_inline")),
)
# xarray's lazy wrappers that change neither the values nor their places.
_TRANSPARENT = (
    "ImplicitToExplicitIndexingAdapter",
    "CopyOnWriteArray",
    "MemoryCachedArray",
    "NativeEndiannessArray",
    "ZarrArrayWrapper",
)


def queued(wanted: bool | Task = True) -> dict[str, bool]:
    """Return the keywords that make the scheduler queue a ``Task`` until a thread is free.

    Given a task, they make a new one be treated as that one is.
    """
    return (
        {"_data_producer": getattr(wanted, "data_producer", wanted is True)} if _CAN_QUEUE else {}
    )


def require_graphs() -> None:
    """Raise if Dask's arrays are expressions and not task graphs."""
    if hasattr(da.Array, "expr"):
        raise ValueError(
            "rvmd builds on the task graphs of Dask's arrays, which array.query-planning=True "
            "replaces. Set it to False before dask.array is imported, for instance with "
            "DASK_ARRAY__QUERY_PLANNING=False in the environment."
        )


def array_info(layer: Layer) -> dict[str, Any]:
    """Return the shape, chunksize and dtype of the array that a layer makes, or nothing."""
    return dict(getattr(layer, "collection_annotations", None) or {})


def is_container(node: Task) -> bool:
    """Return whether a task only puts its arguments into a tuple or a list."""
    return type(node).__name__ in ("Tuple", "List")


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


def _is_slices(value: Any) -> bool:
    return isinstance(value, tuple) and all(isinstance(each, slice) for each in value)


def slices_read(layer: Blockwise) -> dict[Key, tuple[slice, ...]]:
    """Return what each task of one of the ``readers`` takes from its source."""
    return {key: task.args[1].value for key, task in layer.items()}


def unwrapped(handle: Any) -> list[Any]:
    """Return xarray's lazy wrappers, from the outside in, and then the array they wrap."""
    chain = [handle]
    while type(chain[-1]).__module__.startswith("xarray."):
        inner = getattr(chain[-1], "array", getattr(chain[-1], "_array", None))
        if inner is None:
            break
        chain.append(inner)
    return chain


def effect_of(wrapper: Any) -> tuple[Any, ...] | Callable[..., Any] | None:
    """Return the index or the function of single values that a wrapper applies, if any.

    Raise a LookupError for a wrapper that does anything else.
    """
    kind = type(wrapper).__name__
    if kind == "LazilyIndexedArray":
        return tuple(wrapper.key.tuple)
    if kind == "_ElementwiseFunctionArray":
        return wrapper.func
    return dict.fromkeys(_TRANSPARENT)[kind]


def stored_arrays(graph: HighLevelGraph) -> list[Any]:
    """Return the Zarr arrays, or other innermost objects, that the graph reads."""
    return [unwrapped(handle)[-1] for handle, _ in readers(graph)]


def is_zarr(stored: Any) -> bool:
    return isinstance(stored, zarr.Array) and zarr_sync is not None


def is_opaque(graph: HighLevelGraph) -> bool:
    """Return whether the graph reads a file or store that cannot be found in these releases."""
    innermost = stored_arrays(graph)
    # Without that function the tasks cannot be guarded, so any reader counts.
    if not innermost or convert_legacy_graph is None:
        prefixes = "original-open_", "original-from-zarr"
        return any(str(name).startswith(prefixes) for name in graph.layers)
    wrappers = "xarray.core", "xarray.coding", "xarray.backends.zarr"
    return any(
        type(each).__module__.startswith(wrappers)
        or (isinstance(each, zarr.Array) and not zarr_sync)
        for each in innermost
    )


def file_of(stored: Any) -> str:
    """Return the path behind the array of one of xarray's file back ends, or ""."""
    manager = getattr(getattr(stored, "datastore", None), "_manager", None)
    path = next(iter(getattr(manager, "_args", ())), None)
    return path if isinstance(path, str) else ""


def store_of(stored: zarr.Array) -> Any:
    """Return the array's store, without any wrappers."""
    store = stored.store
    while isinstance(store, zarr.storage.WrapperStore) and hasattr(store, "_store"):
        store = store._store
    return store


def values_of(variable: Any) -> Any:
    """Return what an xarray variable holds, without loading it as its ``data`` would."""
    return variable._data if hasattr(variable, "_data") else variable.data
