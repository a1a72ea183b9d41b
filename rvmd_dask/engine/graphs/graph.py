"""Building a pass over the data as one Dask graph, and running it.

A single tree reduction would give no partial result, and so no progress or checkpoint. Here the n
tasks of a pass form about 2√n segments. Each is a tree, and their results are added in order:

    task  task  task  task    task  task  task  task
      └─sum─┘     └─sum─┘       └─sum─┘     └─sum─┘
         └────sum────┘             └────sum────┘
    start ─────+─────────────────────────+───────────── total

The order is the same on every scheduler, so the result is too, to the last bit.
"""

import bisect
import collections
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import toposort
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future

from rvmd_dask.engine import internals, reachability, resources, tiling
from rvmd_dask.engine.graphs import blas
from rvmd_dask.engine.graphs.source import Loadable
from rvmd_dask.engine.graphs.upstream import Upstream
from rvmd_dask.engine.reachability import ReachabilityCheck

Combine = Callable[[Any, Any], Any]
OnProgress = Callable[[int, Any], Any]  # called with the tasks done, and their total


@dataclass(frozen=True)
class Job:
    """A call ``function(shared, *inputs)``, in which ``loaders`` can be loaded from ``shared``."""

    function: Callable[..., Any]
    loaders: Sequence[Loadable]


@dataclass(frozen=True, repr=False)
class _Call:
    """An opaque callable for a job, since Dask must not see the tasks inside its loaders."""

    function: Callable[..., Any]
    dependencies: tuple[Key, ...]
    reachability_checks: tuple[ReachabilityCheck, ...]
    blas_threads: int

    def __call__(self, *values: Any) -> Any:
        for check in self.reachability_checks:
            check.require()
        shared = dict(zip(self.dependencies, values, strict=False))
        with blas.limited(self.blas_threads):
            return self.function(shared, *values[len(self.dependencies) :])


class Graph:
    """A task graph under construction, which takes the tasks that it needs from its ``inputs``.

    Each job runs the ``checks`` first, and then works with ``blas_threads``.
    """

    def __init__(
        self,
        inputs: Iterable[Upstream],
        blas_threads: int = 1,
        checks: Iterable[ReachabilityCheck] = (),
    ) -> None:
        self.token = uuid.uuid4().hex
        self._inputs, self._blas_threads = list(inputs), blas_threads
        self._reachability_checks = (*checks, *reachability.active_checks())
        self._tasks: dict[Key, Any] = {}
        self._annotations: dict[Key, Any] = {}
        self.futures: list[Future] = []  # the results that fold was asked to keep

    def _key(self, label: str) -> Key:
        return (f"rvmd-{label}-{self.token}", len(self._tasks))

    def constant(self, value: Any) -> Key:
        """Add a value that is sent once, however many tasks use it, and return its key."""
        key = self._key("constant")
        self._tasks[key] = DataNode(key, value)
        return key

    def add_job(self, label: str, job: Job, *inputs: Key) -> Key:
        """Add a task that loads data, with the input's tasks that it needs, and return its key."""
        dependencies = tuple(frozenset().union(*(loader.dependencies for loader in job.loaders)))
        self._add_upstream_tasks(dependencies)
        call = _Call(job.function, dependencies, self._reachability_checks, self._blas_threads)
        is_root = all(map(self._is_constant, dependencies))
        return self._add(self._key(label), call, *dependencies, *inputs, is_root=is_root)

    def add_task(self, label: str, function: Callable[..., Any], *inputs: Key) -> Key:
        """Add the task ``function(*inputs)``, and return its key."""
        return self._add(self._key(label), function, *inputs)

    def _add(
        self, key: Key, function: Callable[..., Any], *inputs: Key, is_root: bool = False
    ) -> Key:
        self._add_upstream_tasks(inputs)
        # Dask queues root tasks, and does not send them ahead to the worker with the constants.
        is_root = is_root or all(map(self._is_constant, inputs))
        self._tasks[key] = Task(key, function, *map(TaskRef, inputs), **internals.queued(is_root))
        return key

    def _is_constant(self, key: Key) -> bool:
        return isinstance(self._tasks.get(key), DataNode)

    def include(self, other: "Graph", keys: Iterable[Key]) -> None:
        """Copy the tasks of an ``other`` graph that lead to ``keys``."""
        pending = list(keys)
        while pending:
            if (key := pending.pop()) not in self._tasks and key in other._tasks:
                self._tasks[key] = task = other._tasks[key]
                pending += getattr(task, "dependencies", ())
                if key in other._annotations:
                    self._annotations[key] = other._annotations[key]

    def _add_upstream_tasks(self, keys: Sequence[Key]) -> None:
        for upstream in self._inputs:
            for key in upstream.ancestors(keys, stop=self._tasks) & upstream.nodes.keys():
                self._tasks[key] = upstream.task(key)
                if key in upstream.annotations:
                    self._annotations[key] = upstream.annotations[key]

    def tree_reduce(self, combine: Combine, keys: Sequence[Key]) -> Key:
        """Reduce in pairs, so that no task holds more than two partial results."""
        if len(keys) == 1:
            return keys[0]
        halves = keys[: len(keys) // 2], keys[len(keys) // 2 :]
        return self.add_task("sum", combine, *(self.tree_reduce(combine, half) for half in halves))

    def to_array(
        self, label: str, tasks: Iterable[tuple], chunks: tiling.Chunks, dtype: np.dtype
    ) -> da.Array:
        """Return a lazy array whose chunks, in C order, are the ``tasks`` (function, *inputs)."""
        name = f"rvmd-{label}-{self.token}"
        for index, task in zip(np.ndindex(*map(len, chunks)), tasks, strict=True):
            self._add((name, *index), *task)
        return da.Array(self._layers(name), name, chunks, dtype=dtype)

    def _layers(self, name: str, **annotations: Any) -> HighLevelGraph:
        """Return the graph, in which the layer ``name`` has or depends on all tasks.

        Dask annotates layers and not tasks, so tasks with different annotations get different
        layers.
        """
        if not self._annotations:
            layer = MaterializedLayer(self._tasks, annotations or None)
            return HighLevelGraph({name: layer}, {name: set()})
        # Layers may not form a cycle, so each change of annotations starts a new level.
        dependencies: dict[Key, Any] = {
            key: getattr(task, "dependencies", frozenset()) & self._tasks.keys()
            for key, task in self._tasks.items()
        }
        levels: dict[Key, int] = {}
        groups: dict[tuple[int, int], dict[Key, Any]] = collections.defaultdict(dict)
        for key in toposort(dependencies, dependencies=dependencies):
            upstream_annotations = self._annotations.get(key)
            steps = (
                levels[p] + (self._annotations.get(p) is not upstream_annotations)
                for p in dependencies[key]
            )
            levels[key] = max(steps, default=0)
            groups[levels[key], id(upstream_annotations)][key] = self._tasks[key]
        layers: dict[str, Any] = {}
        below: dict[str, set[str]] = {}
        for index, (_, tasks) in enumerate(sorted(groups.items())):
            label = f"{name}-{index}"
            upstream_annotations = self._annotations.get(next(iter(tasks)), {})
            below[label] = set(list(layers)[-1:])
            layers[label] = MaterializedLayer(
                tasks, annotations | dict(upstream_annotations) or None
            )
        return HighLevelGraph(layers | {name: MaterializedLayer({})}, below | {name: set(layers)})

    def compute(self, key: Key) -> Any:
        return self.fold(iter([key]), 1, _second, None, noop)

    def total(
        self,
        label: str,
        jobs: Sequence[Job],
        combine: Combine,
        start: Any,
        on_progress: OnProgress,
    ) -> Any:
        """Run the jobs, and ``fold`` their results."""
        keys = (self.add_job(label, job) for job in jobs)
        return self.fold(keys, len(jobs), combine, start, on_progress)

    def fold(
        self,
        keys: Iterator[Key],
        count: int,
        combine: Combine,
        start: Any,
        on_progress: OnProgress,
        keep: Sequence[Key] = (),
    ) -> Any:
        """Combine ``start`` with the results of ``count`` tasks, and report the growing total.

        A segment is the most that a lost worker or a killed run can cost, and there are few enough
        for this process to add them up. Tasks that are added earlier run earlier, so ``keys``
        should add each only when it is asked for it. The results of the tasks ``keep`` stay in
        memory for as long as this graph's ``futures`` do.
        """
        segments = tiling.segments(count)
        parts = [
            self.tree_reduce(combine, list(itertools.islice(keys, each.stop - each.start)))
            for each in segments
        ]

        def report(done: int, total: Any) -> None:
            on_progress(segments[done - 1].stop, total)

        if client := resources.active_client():
            return self._run_on(client, parts, combine, start, report, keep)
        # A local scheduler has no futures, so it adds the parts itself, in the same order.
        totals = itertools.accumulate(
            parts,
            lambda *pair: self.add_task("total", combine, *pair),
            initial=self.constant(start),
        )
        _, *midway, last = totals
        counts = {key: count for count, key in enumerate(midway, 1)}

        def after_task(key: Key, total: Any, *_: Any) -> None:
            if key in counts:
                report(counts[key], total)

        with Callback(posttask=after_task):
            total, *kept = get_scheduler(cls=da.Array)(self._tasks, [last, *keep])
        self._tasks |= {key: DataNode(key, value) for key, value in zip(keep, kept, strict=True)}
        report(len(parts), total)
        return total

    def _run_on(
        self,
        client: Client,
        parts: list[Key],
        combine: Combine,
        total: Any,
        on_progress: OnProgress,
        keep: Sequence[Key],
    ) -> Any:
        positions = {key: place for place, key in enumerate(self._tasks)}
        ends = [positions[part] for part in parts]
        priorities = {k: len(ends) - bisect.bisect_left(ends, p) for k, p in positions.items()}
        graph = self._layers(f"rvmd-{self.token}", priority=priorities.get)
        # Constants belong in the graph: scattered, they would die with a worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GiB"}):
            futures = client.get(graph, [*parts, *keep], sync=False)
        try:
            with resources.seceded():
                for count, future in enumerate(futures[: len(parts)], 1):
                    total = combine(total, resources.wait_for_result(future))
                    future.release()
                    if count == len(parts) or futures[count].status != "finished":
                        on_progress(count, total)
            self.futures, futures = futures[len(parts) :], []
        finally:
            # Futures are released, since cancelling released ones causes errors in the scheduler.
            for future in futures:
                future.release()
        return total


def noop(*_: Any) -> None:
    """Do nothing, as the ``combine`` of jobs that only write, or in place of ``on_progress``."""


def _second(_: Any, value: Any) -> Any:
    return value
