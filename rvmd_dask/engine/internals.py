"""The private parts of Dask and Zarr that are used. Each is None if a release has dropped it."""

import importlib
import inspect
from typing import Any

import dask.array as da
from dask.task_spec import Task


def _optional(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


convert_legacy_graph = _optional("dask._task_spec", "convert_legacy_graph")
zarr_sync = _optional("zarr.core.sync", "sync")
_CAN_QUEUE = "_data_producer" in inspect.signature(Task.__init__).parameters


def queued(wanted: bool = True) -> dict[str, bool]:
    """Return the keywords that make the scheduler queue a ``Task`` until a thread is free."""
    return {"_data_producer": wanted} if _CAN_QUEUE else {}


def require_graphs() -> None:
    """Raise if Dask's arrays are expressions and not task graphs."""
    if hasattr(da.Array, "expr"):
        raise ValueError(
            "rvmd builds on the task graphs of Dask's arrays, which array.query-planning=True "
            "replaces. Set it to False before dask.array is imported, for instance with "
            "DASK_ARRAY__QUERY_PLANNING=False in the environment."
        )
