"""Computing φ from the patterns that the refinements have left on the workers, without a read."""

from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.typing import Key

from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph
from rvmd_dask.engine.passes.reader import stacked_array
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reductions.over_points import TilePatterns

_SPAN_TOLERANCE = 1e-9  # the relative residual up to which a lies in the span of the kept rows
_POINTS_AT_ONCE = 2**14  # arbitrary; bounds the temporary copies


@dataclass(frozen=True)
class KeptPatterns:
    """The patterns Q ``rows`` of one refinement, under ``keys`` of the ``graph`` that made them."""

    rows: np.ndarray
    partition: Partition
    graph: Graph
    keys: list[Key]


def combined(
    kept: Sequence[KeptPatterns], a: np.ndarray, dtype: np.dtype, center: bool
) -> da.Array | None:
    """Return φ = Q a and the mean lazily, or None if φ is no combination of the ``kept`` patterns.

    The kept rows must be orthogonal. The graph also holds the tasks that made the patterns, under
    the same keys. Dask runs them only if the patterns are gone: after a worker died, or on another
    cluster.
    """
    if not kept or any(each.partition.tiles != kept[0].partition.tiles for each in kept):
        return None
    rows = np.concatenate([each.rows for each in kept])
    mixing = (a @ rows.conj().T) / np.linalg.norm(rows, axis=1) ** 2
    residual = np.linalg.norm(a - mixing @ rows, axis=1)
    if (residual > _SPAN_TOLERANCE * np.linalg.norm(a, axis=1)).any():
        return None
    graph = Graph([])
    locations = []  # for each refinement and tile: the key of its task, and its index in that task
    for each in kept:
        graph.include(each.graph, each.keys)
        sizes = zip(each.keys, each.partition.tiles_per_task, strict=True)
        locations.append([(key, index) for key, size in sizes for index in range(size)])
    weights, inputs = graph.constant(mixing.astype(dtype)), []
    for of_tile in zip(*locations, strict=True):
        keys, indices = zip(*of_tile, strict=True)
        inputs.append([weights, graph.constant(indices), *keys])
    function = _Combination(center, [each.graph.futures for each in kept])
    return stacked_array(graph, kept[0].partition.tiles, inputs, function, len(a) + 1, dtype)


@dataclass(frozen=True, repr=False)
class _Combination:
    """A task that combines the patterns of one tile into φ.

    Its ``futures`` keep the patterns on the workers for as long as the graph lives, and are not
    pickled.
    """

    center: bool
    futures: object = None

    def __reduce__(self) -> tuple:
        return _Combination, (self.center,)

    def __call__(
        self, mixing: np.ndarray, indices: tuple[int, ...], *kept: list[TilePatterns]
    ) -> np.ndarray:
        parts = [each[index] for each, index in zip(kept, indices, strict=True)]
        mean = parts[0].mean
        stacked = np.empty((len(mixing) + 1, len(mean)), mixing.dtype)
        for span in tiling.spans(tiling.even_sizes(len(mean), 1 + len(mean) // _POINTS_AT_ONCE)):
            stacked[:-1, span] = mixing @ np.concatenate([each.values[:, span] for each in parts])
        stacked[-1] = mean * self.center
        np.copyto(stacked, np.nan, where=np.isnan(mean))
        return stacked
