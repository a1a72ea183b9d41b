"""Computing φ from the patterns that the refinements have left on the workers, without a read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
from dask.typing import Key

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field
from rvmd_dask.engine.graphs.graph import Graph
from rvmd_dask.engine.phi import from_input
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.streaming.coordinates import TilePatterns

_SPAN_TOLERANCE = 1e-9  # the relative residual up to which a lies in the span of the kept rows
_POINTS_AT_ONCE = 2**14  # arbitrary; bounds the temporary copies


@dataclass(frozen=True)
class KeptPatterns:
    """The patterns Q ``rows`` of one refinement, under ``keys`` of the ``graph`` that made them."""

    rows: np.ndarray
    partition: Partition
    graph: Graph
    keys: list[Key]
    nbytes: int


def phi_and_mean(
    field: Field, kept: Sequence[KeptPatterns], a: np.ndarray, center: bool
) -> from_input.Patterns | None:
    """Return φ = Q a lazily, or None if it is no combination of the ``kept`` patterns.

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
    graph, tiles = Graph([]), kept[0].partition.tiles
    name, weights = f"rvmd-phi-{graph.token}", graph.constant(mixing)
    futures = [each.graph.futures for each in kept]
    locations = []  # for each refinement and tile: the key of its task, and its index in that task
    for each in kept:
        graph.include(each.graph, each.keys)
        sizes = zip(each.keys, each.partition.tiles_per_task, strict=True)
        locations.append([(key, index) for key, size in sizes for index in range(size)])
    positions = zip(tiling.all_indices(tiles), tiling.all_slices(tiles), *locations, strict=True)
    for place, slices, *tile_locations in positions:
        keys, indices = zip(*tile_locations, strict=True)
        combine = _Combination(indices, tiling.shape_of(slices), center, futures)
        graph.add_task("phi", combine, weights, *keys, key=(name, 0, *place))
    dtype = np.result_type(mixing, field.data.dtype)
    stacked = da.Array(graph.to_high_level_graph(name), name, ((len(a) + 1,), *tiles), dtype=dtype)
    return from_input.split_phi_and_mean(field, stacked)


@dataclass(frozen=True, repr=False)
class _Combination:
    """A task that combines the patterns of one tile into φ.

    Its ``futures`` keep the patterns on the workers for as long as the graph lives, and are not
    pickled.
    """

    indices: tuple[int, ...]
    space: tuple[int, ...]
    center: bool
    futures: object = None

    def __reduce__(self) -> tuple:
        return _Combination, (self.indices, self.space, self.center)

    def __call__(self, mixing: np.ndarray, *kept: list[TilePatterns]) -> np.ndarray:
        parts = [each[index] for each, index in zip(kept, self.indices, strict=True)]
        mean = parts[0].mean
        stacked = np.empty((len(mixing) + 1, len(mean)), np.result_type(mixing, mean))
        for span in tiling.spans(
            tiling.even_sizes(len(mean), math.ceil(len(mean) / _POINTS_AT_ONCE))
        ):
            stacked[:-1, span] = mixing @ np.concatenate([each.values[:, span] for each in parts])
        stacked[-1] = mean if self.center else 0
        np.copyto(stacked, np.nan, where=np.isnan(mean))
        return stacked.reshape(-1, *self.space)
