"""The times and the Dask array of a series that is read one step (snapshot) at a time."""

import contextlib
import functools
import math
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import Task

from rvmd_dask.common.errors import InputError, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.engine import internals, tiling
from rvmd_dask.engine.resources import chunk_bytes
from rvmd_dask.io.readers import file_names
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.subsets import indices_in_span

_MIN_TASKS = 8
_EVEN_RTOL = 0.02  # of the longest time step: by so much even steps may differ
_JITTER = 0.4  # steps by which a rounded time may be off; a lost snapshot shifts some by 0.5

Loader = Callable[[Sequence[Any]], Iterable[np.ndarray]]


def order_steps(
    files: Sequence[Location],
    stated: Sequence[float | None],
    options: ReaderOptions,
    by_folder: bool = True,
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the indices of the selected steps in the order of time, and their coordinates.

    ``files`` has an entry per step, and ``stated`` the time that the file gives for it, or None.
    The times are the stated ones, or else the folders' names if ``by_folder``, or else they come
    from the files' names. The options ``dt`` and ``time`` are applied, and the source is recorded
    in the provenance. The coordinates are ``{"time": ...}``, or empty for steps that are merely
    consecutive.
    """
    if None not in stated and (len(set(stated)) > 1 or len(stated) == 1):
        times = np.array(stated, float)
        options.provenance.time = "stated in the files"
    elif by_folder and (from_folders := _times_from_folders(files)) is not None:
        times = from_folders
        options.provenance.time = "the folders' names"
    else:
        return order_by_names(files, options)
    order = np.argsort(times, kind="stable")
    times = times[order]
    if options.dt is not None:
        times = options.dt * even_positions(times, "the times of the files")
    chosen = indices_in_span(times, options.time)
    return order[chosen], {"time": times[chosen]}


def even_positions(times: np.ndarray, what: str) -> np.ndarray:
    """Return the multiples of ``dt`` that replace ``times``, or raise if that would distort them.

    Gaps in an even grid are kept. Times that jitter or do not rise are counted, with a warning.
    """
    count, steps = np.arange(len(times)), np.diff(times)
    if not len(steps) or np.ptp(steps) <= _EVEN_RTOL * steps.max():
        return count
    if steps.min() <= 0 or np.abs((times - times[0]) / steps.mean() - count).max() < _JITTER:
        warn(f"dt replaces {what}, which are not evenly spaced. The frequencies assume they are.")
        return count
    multiples = steps / steps.min()
    if np.allclose(multiples, multiples.round(), atol=0.1, rtol=0):
        return np.r_[0, np.cumsum(multiples.round())]
    raise InputError(
        f"dt cannot replace {what}, whose longest step is {multiples.max():.3g} times the "
        "shortest. Leave out dt (--dt), so that each snapshot is fitted at its own time."
    )


def order_by_names(
    files: Sequence[Location], options: ReaderOptions
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Do as ``order_steps`` for sorted files, by the dates or the numbers in their names."""
    dates = file_names.dates_in(files)
    # Among the files of several variables each date repeats, so the dates have not sorted them.
    order = np.arange(len(files)) if dates is None else np.argsort(dates)
    steps = file_names.step_numbers(files, dates)
    if options.dt is not None and (np.any(steps % 1) or np.any(np.diff(steps) < 0)):
        steps = even_positions(steps, "the numbers in the names")
    elif np.any(np.diff(steps) < 0):
        raise InputError(
            f"The numbers in the names, from {files[0].name} on, do not rise in the order of the "
            "files. Rename the files, or confirm their order by giving dt (--dt)."
        )
    times = steps * (options.dt or 1)
    if options.dt is None and dates is not None:
        options.provenance.time = "a snapshot to a file, by the dates in their names"
        chosen = order[indices_in_span(dates[order], options.time)]
        return chosen, {"time": dates[chosen]}
    options.provenance.time = "a snapshot to a file, by the numbers in their names"
    chosen = indices_in_span(times, options.time)
    has_gaps = np.any(np.diff(steps) != 1)
    return order[chosen], {"time": times[chosen]} if options.dt is not None or has_gaps else {}


def _times_from_folders(files: Sequence[Location]) -> np.ndarray | None:
    """Return the names of the innermost folders that are a distinct number for each file."""
    for names in list(zip(*(file.path.split("/")[::-1] for file in files), strict=False))[1:]:
        with contextlib.suppress(ValueError):
            if len(set(names)) == len(names) > 1:
                return np.array(names, float)
    return None


@dataclass(frozen=True, repr=False)
class _Batch:
    """The task that loads some consecutive steps into one chunk."""

    load: Loader
    steps: Sequence[Any]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self) -> np.ndarray:
        values = np.empty((len(self.steps), *self.shape), self.dtype)
        # A loader that stopped early would otherwise leave some of this memory unwritten.
        for index, snapshot in zip(range(len(values)), self.load(self.steps), strict=True):
            values[index] = snapshot.reshape(self.shape)
        return values


def stack_lazily(
    load: Callable[[Any], np.ndarray], steps: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype
) -> da.Array:
    """Return the Dask array of shape (len(steps), *shape), where ``load`` reads one step."""
    return stack_in_batches(functools.partial(map, load), steps, shape, dtype)


def stack_in_batches(
    load: Loader, steps: Sequence[Any], shape: tuple[int, ...], dtype: np.dtype
) -> da.Array:
    """Return the Dask array of shape (len(steps), *shape), where ``load`` reads many steps.

    A task reads several steps, since its overhead exceeds the cost of a small snapshot. A chunk has
    at most a quarter of Dask's chunk size or one step, and ``1 / _MIN_TASKS`` of the steps, rounded
    up.
    """
    max_steps = max(1, chunk_bytes() // 4 // (math.prod(map(int, shape)) * dtype.itemsize))
    size = min(max_steps, math.ceil(len(steps) / _MIN_TASKS))
    sizes = da.core.normalize_chunks(size, (len(steps),))[0]
    name = f"rvmd-open-{uuid.uuid4().hex}"
    tasks = {}
    for index, span in enumerate(tiling.spans(sizes)):
        key = (name, index, *[0] * len(shape))
        tasks[key] = Task(key, _Batch(load, steps[span], shape, dtype), **internals.queued())
    return da.Array(tasks, name, (sizes, *((n,) for n in shape)), dtype=dtype)
