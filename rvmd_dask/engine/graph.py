"""Building and running task graphs whose tasks load their own input."""

import uuid
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, as_completed

from rvmd_dask.engine import blas
from rvmd_dask.engine.cluster import active_client
from rvmd_dask.engine.source import Loadable, Source


@dataclass(frozen=True)
class _Call:
    """Opaque to Dask, which would otherwise take the tasks inside a region for its own."""

    function: Callable[..., Any]
    needs: tuple[Key, ...]
    blas_threads: int

    def __call__(self, *values: Any) -> Any:
        shared = dict(zip(self.needs, values, strict=False))
        with blas.limited(self.blas_threads):
            return self.function(shared, *values[len(self.needs) :])


class Graph:
    def __init__(self, sources: Iterable[Source], blas_threads: int = 1) -> None:
        self.token = uuid.uuid4().hex
        self._sources = list(sources)
        self._blas_threads = blas_threads
        self._tasks: dict[Key, Any] = {}
        self._needs: set[Key] = set()

    def _key(self, label: str) -> Key:
        return (f"rvmd-{label}-{self.token}", len(self._tasks))

    def constant(self, value: Any) -> Key:
        """A value that is sent once, however many tasks use it."""
        key = self._key("constant")
        self._tasks[key] = DataNode(key, value)
        return key

    def load(
        self, label: str, function: Callable[..., Any], regions: Iterable[Loadable], *inputs: Key
    ) -> Key:
        """Add ``function(shared, *inputs)``, where ``shared`` lets it load ``regions``."""
        needs = tuple(frozenset().union(*(region.needs for region in regions)))
        self._needs.update(needs)
        return self.call(label, _Call(function, needs, self._blas_threads), *needs, *inputs)

    def call(
        self, label: str, function: Callable[..., Any], *inputs: Key, key: Key | None = None
    ) -> Key:
        key = key or self._key(label)
        self._tasks[key] = Task(key, function, *map(TaskRef, inputs))
        return key

    def combine(self, function: Callable[[Any, Any], Any], keys: Sequence[Key]) -> Key:
        """Reduce in pairs, so that no worker holds more than two partial results at once."""
        if len(keys) == 1:
            return keys[0]
        halves = keys[: len(keys) // 2], keys[len(keys) // 2 :]
        return self.call("sum", function, *(self.combine(function, half) for half in halves))

    def tasks(self) -> dict[Key, Any]:
        tasks = dict(self._tasks)
        for source in self._sources:
            tasks |= source.ordinary_tasks(self._needs)
        return tasks

    def run(self, result: Key, sizes: Mapping[Key, int], advance: Callable[[int], Any]) -> Any:
        """Compute ``result``, calling ``advance`` with the size of each task that finishes."""
        if client := active_client():
            return _run_on_cluster(client, self.tasks(), result, sizes, advance)
        with Callback(posttask=lambda key, *_: advance(sizes.get(key, 0))):
            return get_scheduler(cls=da.Array)(self.tasks(), result)


def _run_on_cluster(
    client: Client,
    tasks: dict[Key, Any],
    result: Key,
    sizes: Mapping[Key, int],
    advance: Callable[[int], Any],
) -> Any:
    # The streaming operator's vectors belong in the graph: scattered, they would die with a worker.
    with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GiB"}):
        futures = client.get(tasks, list({*sizes, result}), sync=False)
    try:
        for future in as_completed(futures):
            if future.key == result or future.status != "finished":
                value = future.result()
            advance(sizes.get(future.key, 0))
            future.release()  # or the workers would keep every partial sum
    finally:
        for future in futures:  # not cancel: the scheduler trips over futures already released
            future.release()
    return value
