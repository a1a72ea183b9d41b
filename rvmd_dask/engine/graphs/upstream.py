"""The tasks that make the user's array, prepared for use in the engine's graphs.

They are wrapped to check reachability and to retry. Dask's own retries need a cluster, and fusion
loses them.
"""

import functools
from collections.abc import Collection, Container, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
from dask.blockwise import optimize_blockwise
from dask.core import get_dependencies
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, GraphNode, Task, TaskRef
from dask.typing import Key

from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import internals, reachability
from rvmd_dask.engine.reachability import ReachabilityCheck, annotate_read_errors


@dataclass(frozen=True, repr=False)
class GuardedTask:
    """A task of the input that checks reachability, retries, and names its chunk in errors."""

    node: GraphNode
    dependencies: tuple[Key, ...]
    reachability_checks: tuple[ReachabilityCheck, ...]
    retries: int

    def __call__(self, *values: Any) -> Any:
        for check in self.reachability_checks:
            check.require()
        given = dict(zip(self.dependencies, values, strict=True))
        key = self.node.key
        with annotate_read_errors(f"Dask chunk {key[1:] if isinstance(key, tuple) else key}"):
            return retried(functools.partial(self.node, given), self.retries)


class Upstream:
    """The part of a graph that leads to the keys ``targets``."""

    def __init__(
        self, graph: HighLevelGraph, targets: Sequence[Key], optimize: bool = True
    ) -> None:
        self.reachability_checks = reachability.checks_of(graph)
        tasks: Mapping = graph
        self.annotations: dict[Key, Mapping[str, Any]] = {}
        if not targets:
            tasks = {}
        elif any(layer.annotations for layer in graph.layers.values()):
            # Dask's fusion of single tasks would drop the annotations.
            fused = optimize_blockwise(graph, targets).cull(set(targets)) if optimize else graph
            for layer in fused.layers.values():
                if layer.annotations:
                    self.annotations |= dict.fromkeys(layer, layer.annotations)
            tasks = fused
        elif optimize:
            tasks = da.optimize(graph, list(targets))
        original = functools.cache(lambda: dict(graph))
        self.nodes: dict[Key, Any] = (internals.convert_legacy_graph or dict)(dict(tasks))
        self.dependencies: dict[Key, frozenset] = {
            key: frozenset(get_dependencies(self.nodes, key))
            if not isinstance(node, GraphNode)
            else node.dependencies
            for key, node in self.nodes.items()
        }
        # Conversion drops the futures of a persisted array, but they keep its data alive.
        for key in set(targets).union(*self.dependencies.values()) - self.dependencies.keys():
            self.dependencies[key] = frozenset()
            if key in original():
                self.nodes[key] = original()[key]

    def is_constant(self, key: Key) -> bool:
        return isinstance(self.nodes.get(key), DataNode)

    def runs_anywhere(self, key: Key) -> bool:
        """Return whether a task can be inlined.

        Futures, the barriers of shuffles, and tasks with annotations other than ``retries`` cannot.
        """
        is_plain = type(self.nodes.get(key)) in (Task, Alias)
        return is_plain and self.annotations.get(key, {}).keys() <= {"retries"}

    def ancestors(self, keys: Iterable[Key], stop: Container[Key] = ()) -> set[Key]:
        """Return ``keys`` and all that they depend on, without entering the keys in ``stop``."""
        seen: set[Key] = set()
        pending = list(keys)
        while pending:
            if (key := pending.pop()) not in seen and key not in stop:
                seen.add(key)
                pending += self.dependencies.get(key, ())
        return seen

    def guarded(self, keys: Collection[Key]) -> GuardedTask:
        """Fuse the tasks ``keys``, which must have a single output, into one guarded task."""
        node = GraphNode.fuse(*(self.nodes[key] for key in keys))
        return GuardedTask(
            node, tuple(node.dependencies), self.reachability_checks, max(map(self._retries, keys))
        )

    def _retries(self, key: Key) -> int:
        """Return the ``retries`` annotation, which Dask honours only on a cluster, unfused."""
        retries = self.annotations.get(key, {}).get("retries") or 0
        return int(retries(key) if callable(retries) else retries)

    def task(self, key: Key) -> Any:
        """Return the node for the scheduler to run, guarded if it is a plain task."""
        node = self.nodes[key]
        if type(node) is not Task or node.is_coro:
            return node
        guarded = self.guarded([key])
        return Task(key, guarded, *map(TaskRef, guarded.dependencies), **internals.queued(node))
