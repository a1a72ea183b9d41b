"""Slabs, the parts of a variable that one task reads."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import InvalidRanges, Preprocessing
from rvmd_dask.engine.graphs.source import Loadable, Shared
from rvmd_dask.engine.reductions.checksums import Checksums, overlapped
from rvmd_dask.engine.reductions.panels import Tile
from rvmd_dask.engine.reductions.sums import Sums, add


class Context(NamedTuple):
    """What all tasks of a pass need, and is sent only once. ``rows`` (n, T) weight the times."""

    preprocessing: Preprocessing
    checksums: Checksums
    rows: np.ndarray


@dataclass(frozen=True)
class Slab:
    """The input of one task: some steps of some tiles."""

    first_tile: int  # the index of the first among all tiles of the variable
    tiles: list[tiling.Slices]
    steps: list[slice]
    values: Sequence[Loadable]  # one for each step of each tile, tile by tile
    weights: Sequence[Loadable]  # none, or one for each tile
    shape: tuple[int, ...]  # of the whole variable
    dtype: np.dtype
    invalid: InvalidRanges
    history_bytes: int

    @property
    def loaders(self) -> list[Loadable]:
        return [*self.values, *self.weights]

    @property
    def times(self) -> slice:
        return slice(self.steps[0].start, self.steps[-1].stop)

    def load(self, shared: Shared, context: Context) -> Iterator[Tile]:
        """Yield the tiles, each of which must be used before the next.

        Later steps may be prefetched meanwhile. A tile with a single step may be used repeatedly.
        """
        arrays = self.values[0].load_each(self.values, shared)
        described = self.dtype, self.invalid, self.history_bytes, context.preprocessing
        for index, slices in enumerate(self.tiles):
            weight = np.ones(math.prod(tiling.shape_of(slices)))
            if self.weights:
                weight[:] = self.weights[index].load(shared).reshape(-1)
            steps = ((s, next(arrays).reshape(s.stop - s.start, -1)) for s in self.steps)
            loaded = list(steps) if len(self.steps) == 1 else steps
            yield Tile(slices, self.shape, weight, loaded, *described, context.checksums.cells)

    def sums(
        self,
        shared: Shared,
        context: Context,
        kernel: Callable[[int, Tile], Sums],
        combine: Callable[[Any, Any], Sums] = add,
    ) -> Sums:
        """Combine what the ``kernel`` makes of each tile and its index, with the ``checksums``."""
        total, cells = Sums(), context.checksums.cells
        found = np.zeros((2, *map(len, cells)), np.result_type(self.dtype, float))
        with np.errstate(over="ignore", invalid="ignore"):  # reported once the read is done
            for index, tile in enumerate(self.load(shared, context)):
                total = combine(total, kernel(index, tile))
                found[:, *overlapped(cells, tile.slices)] += tile.checksums
        return total | {"checksums": found}
