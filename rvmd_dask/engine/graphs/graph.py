"""Building a pass over the data as one Dask graph, and running it."""

import bisect
import collections
import itertools
import uuid
from collections.abc import Callable, Iterable, Sequence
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
from distributed import Client

from rvmd_dask.engine import internals, resources, tiling
from rvmd_dask.engine.graphs import blas, landmarks
from rvmd_dask.engine.graphs.landmarks import Landmark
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
    landmarks: tuple[Landmark, ...]
    blas_threads: int

    def __call__(self, *values: Any) -> Any:
        for landmark in self.landmarks:
            landmark.require()
        shared = dict(zip(self.needs, values, strict=False))
        with blas.limited(self.blas_threads):
            return self.function(shared, *values[len(self.needs) :])


class Graph:
    def __init__(
        self, inputs: Iterable[Upstream], blas_threads: int = 1, sights: Iterable[Landmark] = ()
    ) -> None:
        self.token = uuid.uuid4().hex
        self._inputs, self._blas_threads = list(inputs), blas_threads
        self._landmarks = (*sights, *landmarks.demanded())
        self._tasks: dict[Key, Any] = {}
        self._annotations: dict[Key, Any] = {}

    def _key(self, label: str) -> Key:
        return (f"rvmd-{label}-{self.token}", len(self._tasks))

    def constant(self, value: Any) -> Key:
        """A value that is sent once, however many tasks use it."""
        key = self._key("constant")
        self._tasks[key] = DataNode(key, value)
        return key

    def load(self, label: str, job: Job, *inputs: Key) -> Key:
        needs = tuple(frozenset().union(*(loader.needs for loader in job.loaders)))
        call = _Call(job.function, needs, self._landmarks, self._blas_threads)
        return self.call(label, call, *needs, *inputs)

    def call(
        self, label: str, function: Callable[..., Any], *inputs: Key, key: Key | None = None
    ) -> Key:
        self._adopt(inputs)
        key = key or self._key(label)
        # Dask then queues it, and does not send it ahead to the worker that has the constants.
        is_root = all(isinstance(self._tasks.get(each), DataNode) for each in inputs)
        self._tasks[key] = Task(key, function, *map(TaskRef, inputs), **internals.queued(is_root))
        return key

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
        return self._fold([key], _second, None, nothing)

    def total(
        self,
        label: str,
        jobs: Sequence[Job],
        join: Join,
        start: Any,
        watch: Watch,
        inputs: Sequence[Key] = (),
    ) -> Any:
        """Join ``start`` and the results of the jobs, and show ``watch`` the total as it grows.

        The jobs are summed in segments, each a tree. A segment is the most that a lost worker
        or a killed run can cost; there are few enough for this process to add them up.
        """
        segments = tiling.segments(len(jobs))
        parts = [
            self.combine(join, [self.load(label, job, *inputs) for job in jobs[segment]])
            for segment in segments
        ]
        return self._fold(parts, join, start, lambda n, total: watch(segments[n - 1].stop, total))

    def _fold(self, parts: list[Key], join: Join, start: Any, watch: Watch) -> Any:
        """In the same order on every scheduler, so that a run can be repeated to the last bit."""
        if client := resources.active_client():
            return self._fold_on(client, parts, join, start, watch)
        keys = itertools.accumulate(
            parts, lambda *pair: self.call("total", join, *pair), initial=self.constant(start)
        )
        _, *midway, last = keys
        counts = {key: count for count, key in enumerate(midway, 1)}
        with Callback(posttask=lambda key, total, *_: key in counts and watch(counts[key], total)):
            total = get_scheduler(cls=da.Array)(self._tasks, last)
        watch(len(parts), total)
        return total

    def _fold_on(
        self, client: Client, parts: list[Key], join: Join, total: Any, watch: Watch
    ) -> Any:
        places = {key: place for place, key in enumerate(self._tasks)}
        ends = [places[part] for part in parts]
        earlier_first = {k: len(ends) - bisect.bisect_left(ends, p) for k, p in places.items()}
        graph = self.layered(f"rvmd-{self.token}", priority=earlier_first.get)
        # Constants belong in the graph: scattered, they would die with a worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 GiB"}):
            futures = client.get(graph, parts, sync=False)
        try:
            with resources.off_duty():
                for count, future in enumerate(futures, 1):
                    total = join(total, resources.result_of(future))
                    future.release()
                    if count == len(parts) or futures[count].status != "finished":
                        watch(count, total)
        finally:
            for future in futures:  # not cancel: the scheduler trips over futures already released
                future.release()
        return total


def nothing(*_: Any) -> None:
    """The join for jobs that only write, and the watch of those who do not care."""


def _second(_: Any, value: Any) -> Any:
    return value
