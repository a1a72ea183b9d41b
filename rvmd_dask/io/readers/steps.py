"""What readers of one snapshot at a time share: the times, and a lazy array of the snapshots."""

import contextlib
import functools
import numbers
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from rvmd_dask.common.errors import warn
from rvmd_dask.common.locations import Location
from rvmd_dask.engine import internals, tiling
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.io.readers import file_names
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.subsets import indices_in_span

_MIN_TASKS = 8
_EVEN_RTOL = 0.02  # of the longest time step: by so much even steps may differ

Loader = Callable[[Sequence[Any]], Iterable[np.ndarray]]


def timeline(
    files: Sequence[Location],
    stated: Sequence[float | None],
    options: ReaderOptions,
    by_folder: bool = True,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Which steps to take, in the order of time, and their coordinate if they have one.

    ``files`` has an entry per step, and ``stated`` the time that the file gives for it.
    """
    if None not in stated and (len(set(stated)) > 1 or len(stated) == 1):
        times, options.provenance.time = np.array(stated, float), "stated in the files"
    elif by_folder and (from_folders := _times_from_folders(files)) is not None:
        times, options.provenance.time = from_folders, "the folders' names"
    else:
        return _timeline_from_names(files, options)
    order = np.argsort(times, kind="stable")
    times = times[order]
    if options.dt is not None:
        intervals = np.diff(times)
        if len(intervals) and np.ptp(intervals) > _EVEN_RTOL * intervals.max():
            warn("dt replaces times that are not evenly spaced. The frequencies assume they are.")
        times = options.dt * np.arange(len(order))
    chosen = indices_in_span(times, options.time)
    return order[chosen], {"time": times[chosen]}


def _timeline_from_names(
    files: Sequence[Location], options: ReaderOptions
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the ``timeline`` of sorted files by the dates or the numbers in their names."""
    dates = file_names.dates_in(files)
    times = file_names.step_numbers(files, dates) * (options.dt or 1)
    if options.dt is None and dates is not None:
        options.provenance.time = "a snapshot to a file, by the dates in their names"
        labels = times if _is_in_step_numbers(options.time, times[-1]) else dates
        chosen = indices_in_span(labels, options.time)
        return chosen, {"time": dates[chosen]}
    options.provenance.time = "a snapshot to a file, by the numbers in their names"
    chosen = indices_in_span(times, options.time)
    has_gaps = times[-1] != len(files) - 1
    return chosen, {"time": times[chosen]} if options.dt is not None or has_gaps else {}


def _times_from_folders(files: Sequence[Location]) -> np.ndarray | None:
    for names in list(zip(*(file.path.split("/")[::-1] for file in files), strict=False))[1:]:
        with contextlib.suppress(ValueError):
            if len(set(names)) == len(names) > 1:
                return np.array(names, float)
    return None


def _is_in_step_numbers(span: slice | None, last: float) -> bool:
    """Whether the span is given in snapshots, and not in dates."""
    ends = [span.start, span.stop] if isinstance(span, slice) else []
    # The command gives text, in which a larger number is a year.
    return any(
        isinstance(each, numbers.Real) or (str(each).isdigit() and int(each) <= last)
        for each in ends
    )


@dataclass(frozen=True, repr=False)
class _Batch:
    load: Loader
    steps: Sequence[Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self) -> np.ndarray:
        values = np.empty((len(self.steps), *self.shape), self.dtype)
        for index, snapshot in enumerate(self.load(self.steps)):
            values[index] = snapshot.reshape(self.shape)
        return values


def lazily(
    load: Callable[[Any], np.ndarray], steps: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype
) -> da.Array:
    return stack_in_batches(functools.partial(map, load), steps, shape, dtype)


def stack_in_batches(
    load: Loader, steps: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype
) -> da.Array:
    """Several steps to a task, since a task costs more than a small snapshot."""
    max_steps = max(1, chunk_bytes() // 4 // (int(np.prod(shape)) * dtype.itemsize))
    size = min(max_steps, -(-len(steps) // _MIN_TASKS))
    sizes = da.core.normalize_chunks(size, (len(steps),))[0]
    name = f"rvmd-open-{uuid.uuid4().hex}"
    tasks = {}
    for index, span in enumerate(tiling.spans(sizes)):
        key = (name, index, *[0] * len(shape))
        tasks[key] = Task(key, _Batch(load, steps[span], shape, dtype), **internals.queued())
    return da.Array(tasks, name, (sizes, *((n,) for n in shape)), dtype=dtype)
