"""Building a pass over the data as one Dask graph, and running it."""

import bisect
import collections
import itertools
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
from dask.base import get_scheduler
from dask.callbacks import Callback
from dask.core import toposort
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef
from dask.typing import Key
from distributed import Client, Future

from rvmd_dask.engine import internals, resources, tiling
from rvmd_dask.engine.graphs import blas, reachability
from rvmd_dask.engine.graphs.reachability import ReachabilityCheck
from rvmd_dask.engine.graphs.source import Loadable
from rvmd_dask.engine.graphs.upstream import Upstream

Join = Callable[[Any, Any], Any]
Watch = Callable[[int, Any], Any]  # of the number of things done, and their total


@dataclass(frozen=True)
class Job:
    """``function(shared, *inputs)``, where ``shared`` lets it load ``loaders``."""

    function: Callable[..., Any]
    loaders: Sequence[Loadable]


@dataclass(frozen=True, repr=False)
class _Call:
    """Opaque to Dask, which would otherwise take the tasks inside a loader for its own."""

    function: Callable[..., Any]
    needs: tuple[Key, ...]
    reachability_checks: tuple[ReachabilityCheck, ...]
    blas_threads: int

    def __call__(self, *values: Any) -> Any:
        for reachability_check in self.reachability_checks:
            reachability_check.require()
        shared = dict(zip(self.needs, values, strict=False))
        with blas.limited(self.blas_threads):
            return self.function(shared, *values[len(self.needs) :])


class Graph:
    def __init__(
        self,
        inputs: Iterable[Upstream],
        blas_threads: int = 1,
        sights: Iterable[ReachabilityCheck] = (),
    ) -> None:
        self.token = uuid.uuid4().hex
        self._inputs, self._blas_threads = list(inputs), blas_threads
        self._reachability_checks = (*sights, *reachability.demanded())
        self._tasks: dict[Key, Any] = {}
        self._annotations: dict[Key, Any] = {}
        self.futures: list[Future] = []  # of the results that a fold was asked to keep

    def _key(self, label: str) -> Key:
        return (f"rvmd-{label}-{self.token}", len(self._tasks))

    def constant(self, value: Any) -> Key:
        """A value that is sent once, however many tasks use it."""
        key = self._key("constant")
        self._tasks[key] = DataNode(key, value)
        return key

    def load(self, label: str, job: Job, *inputs: Key) -> Key:
        needs = tuple(frozenset().union(*(loader.needs for loader in job.loaders)))
        self._adopt(needs)
        call = _Call(job.function, needs, self._reachability_checks, self._blas_threads)
        is_root = all(map(self._is_constant, needs))
        return self.call(label, call, *needs, *inputs, is_root=is_root)

    def call(
        self,
        label: str,
        function: Callable[..., Any],
        *inputs: Key,
        key: Key | None = None,
        is_root: bool = False,
    ) -> Key:
        self._adopt(inputs)
        key = key or self._key(label)
        # Dask then queues it, and does not send it ahead to the worker that has the constants.
        is_root = is_root or all(map(self._is_constant, inputs))
        self._tasks[key] = Task(key, function, *map(TaskRef, inputs), **internals.queued(is_root))
        return key

    def _is_constant(self, key: Key) -> bool:
        return isinstance(self._tasks.get(key), DataNode)

    def include(self, other: "Graph", keys: Iterable[Key]) -> None:
        """Take over the tasks of an ``other`` graph that lead to ``keys``."""
        pending = list(keys)
        while pending:
            if (key := pending.pop()) not in self._tasks and key in other._tasks:
                self._tasks[key] = task = other._tasks[key]
                pending += getattr(task, "dependencies", ())
                if key in other._annotations:
                    self._annotations[key] = other._annotations[key]

    def _adopt(self, keys: Sequence[Key]) -> None:
        for upstream in self._inputs:
            for key in upstream.ancestors(keys, stop=self._tasks) & upstream.nodes.keys():
                self._tasks[key] = upstream.task(key)
                if key in upstream.annotations:
                    self._annotations[key] = upstream.annotations[key]

    def combine(self, join: Join, keys: Sequence[Key]) -> Key:
        """Reduce in pairs, so that no task holds more than two partial results."""
        if len(keys) == 1:
            return keys[0]
        halves = keys[: len(keys) // 2], keys[len(keys) // 2 :]
        return self.call("sum", join, *(self.combine(join, half) for half in halves))

    def layered(self, name: str, **annotations: Any) -> HighLevelGraph:
        """Our tasks in the layer ``name``, and the input's in layers by their annotations."""
        if not self._annotations:
            layer = MaterializedLayer(self._tasks, annotations or None)
            return HighLevelGraph({name: layer}, {name: set()})
        # Layers may not depend on each other in a circle: each change of annotations is a step up.
        needs: dict[Key, Any] = {
            key: getattr(task, "dependencies", frozenset()) & self._tasks.keys()
            for key, task in self._tasks.items()
        }
        levels: dict[Key, int] = {}
        groups: dict[tuple[int, int], dict[Key, Any]] = collections.defaultdict(dict)
        for key in toposort(needs, dependencies=needs):
            theirs = self._annotations.get(key)
            steps = (levels[p] + (self._annotations.get(p) is not theirs) for p in needs[key])
            levels[key] = max(steps, default=0)
            groups[levels[key], id(theirs)][key] = self._tasks[key]
        layers: dict[str, Any] = {}
        below: dict[str, set[str]] = {}
        for index, (_, tasks) in enumerate(sorted(groups.items())):
            label, theirs = f"{name}-{index}", self._annotations.get(next(iter(tasks)), {})
            below[label] = set(list(layers)[-1:])
            layers[label] = MaterializedLayer(tasks, annotations | dict(theirs) or None)
        return HighLevelGraph(layers | {name: MaterializedLayer({})}, below | {name: set(layers)})

    def compute(self, key: Key) -> Any:
        return self._run([key], _second, None, nothing, ())

    def total(
        self,
        label: str,
        jobs: Sequence[Job],
        join: Join,
        start: Any,
        watch: Watch,
        inputs: Sequence[Key] = (),
    ) -> Any:
        """Run the jobs, each on the same ``inputs``, and ``fold`` their results."""
        keys = (self.load(label, job, *inputs) for job in jobs)
        return self.fold(keys, len(jobs), join, start, watch)

    def fold(
        self,
        keys: Iterator[Key],
        count: int,
        join: Join,
        start: Any,
        watch: Watch,
        keep: Sequence[Key] = (),
    ) -> Any:
        """Join ``start`` and the results of ``count`` tasks, and show ``watch`` the growing total.

        The tasks are summed in segments, each a tree. A segment is the most that a lost worker
        or a killed run can cost; there are few enough for this process to add them up. Tasks
        that are made earlier run earlier, so ``keys`` should make each when it is asked for it.
        The results of the tasks ``keep`` stay in memory for as long as this graph's ``futures``.
        """
        segments = tiling.segments(count)
        parts = [
            self.combine(join, list(itertools.islice(keys, each.stop - each.start)))
            for each in segments
        ]

        def report(done: int, total: Any) -> None:
            watch(segments[done - 1].stop, total)

        return self._run(parts, join, start, report, keep)

    def _run(
        self, parts: list[Key], join: Join, start: Any, watch: Watch, keep: Sequence[Key]
    ) -> Any:
        """In the same order on every scheduler, so that a run can be repeated to the last bit."""
        if client := resources.active_client():
            return self._run_on(client, parts, join, start, watch, keep)
        keys = itertools.accumulate(
            parts, lambda *pair: self.call("total", join, *pair), initial=self.constant(start)
        )
        _, *midway, last = keys
        counts = {key: count for count, key in enumerate(midway, 1)}
        with Callback(posttask=lambda key, total, *_: key in counts and watch(counts[key], total)):
            total, *kept = get_scheduler(cls=da.Array)(self._tasks, [last, *keep])
        self._tasks |= {key: DataNode(key, value) for key, value in zip(keep, kept, strict=True)}
        watch(len(parts), total)
        return total

    def _run_on(
        self,
        client: Client,
        parts: list[Key],
        join: Join,
        total: Any,
        watch: Watch,
        keep: Sequence[Key],
    ) -> Any:
        positions = {key: place for place, key in enumerate(self._tasks)}
        ends = [positions[part] for part in parts]
        earlier_first = {k: len(ends) - bisect.bisect_left(ends, p) for k, p in positions.items()}
        graph = self.layered(f"rvmd-{self.token}", priority=earlier_first.get)
        # Constants belong in the graph: scattered, they would die with a worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GiB"}):
            futures = client.get(graph, [*parts, *keep], sync=False)
        try:
            with resources.off_duty():
                for count, future in enumerate(futures[: len(parts)], 1):
                    total = join(total, resources.result_of(future))
                    future.release()
                    if count == len(parts) or futures[count].status != "finished":
                        watch(count, total)
            self.futures, futures = futures[len(parts) :], []
        finally:
            for future in futures:  # not cancel: the scheduler trips over futures already released
                future.release()
        return total


def nothing(*_: Any) -> None:
    """The join for jobs that only write, and the watch of those who do not care."""


def _second(_: Any, value: Any) -> Any:
    return value
