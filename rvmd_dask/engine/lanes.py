"""Running many tasks with few partial results.

Each worker thread gets a lane: a chain of tasks in which each adds to the sum of the one
before. So there is one partial sum per thread, and it stays where it is. Lanes end after a
round. That bounds the graph and the work lost with a worker, lets new workers join, and is
the moment for a checkpoint.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rvmd_dask.engine.cluster import resources
from rvmd_dask.engine.graph import Graph
from rvmd_dask.engine.source import Loadable, Source

_LONGEST_LANE = 24


@dataclass(frozen=True)
class Job:
    """``function(shared, *constants)``, given the lane's result so far as a last argument."""

    function: Callable[..., Any]
    regions: Sequence[Loadable]
    size: int


@dataclass(frozen=True)
class Lanes:
    label: str
    sources: Sequence[Source]
    join: Callable[[Any, Any], Any]
    constants: Sequence[np.ndarray] = ()
    short_start: bool = False  # so that the first checkpoint comes early

    def run(
        self, job: Callable[[int], Job], indices: range, advance: Callable[[int], Any]
    ) -> Iterator[tuple[int, Any]]:
        """Yield, after each round, the index of the next job and the round's joined result."""
        length = 1 if self.short_start else _LONGEST_LANE
        while indices:
            have = resources()
            now, indices = indices[: length * have.threads], indices[length * have.threads :]
            graph = Graph(self.sources, have.blas_threads(len(now)))
            constants = [graph.constant(value) for value in self.constants]
            ends, sizes = [], {}
            for lane in range(min(have.threads, len(now))):
                before: list[Any] = []
                for each in map(job, now[lane :: have.threads]):
                    key = graph.load(self.label, each.function, each.regions, *constants, *before)
                    sizes[key], before = each.size, [key]
                ends += before
            yield now.stop, graph.run(graph.combine(self.join, ends), sizes, advance)
            length = min(2 * length, _LONGEST_LANE)
