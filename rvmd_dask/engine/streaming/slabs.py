"""Slabs, the parts of a variable that streaming tasks read."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, InvalidRanges, Preprocessing
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reductions.panels import PanelSplitter


class Tile(NamedTuple):
    """A tile being loaded. ``steps`` yields slices of the record and their values (time, point)."""

    slices: tiling.Slices
    weight: np.ndarray
    steps: Iterator[tuple[slice, np.ndarray]]


@dataclass(frozen=True)
class Slab:
    """The input of one task: some steps of some tiles."""

    first_tile: int  # the index of the first among all tiles of the variable
    tiles: list[tiling.Slices]
    steps: list[slice]
    values: list[Loadable]  # one for each step of each tile, tile by tile
    weights: list[Loadable]  # none, or one for each tile
    shape: tuple[int, ...]  # of the whole variable
    dtype: np.dtype
    invalid: InvalidRanges

    @property
    def loaders(self) -> list[Loadable]:
        return [*self.values, *self.weights]

    @property
    def times(self) -> slice:
        return slice(self.steps[0].start, self.steps[-1].stop)

    def load(self, shared: Shared) -> Iterator[Tile]:
        """Yield the tiles, each of whose steps must be consumed in order before the next tile.

        Later steps may be prefetched while one is in use.
        """
        arrays = self.values[0].load_each(self.values, shared)
        for index, slices in enumerate(self.tiles):
            weight = np.ones(np.prod(tiling.shape_of(slices), dtype=int))
            if self.weights:
                weight[:] = self.weights[index].load(shared).reshape(-1)
            steps = (
                (each, next(arrays).reshape(each.stop - each.start, -1)) for each in self.steps
            )
            yield Tile(slices, weight, steps)

    def panels(
        self, tile: Tile, preprocessing: Preprocessing, mean: np.ndarray | None = None
    ) -> PanelSplitter:
        return PanelSplitter(
            len(tile.weight), self.dtype, self.invalid, preprocessing.is_single, mean
        )


def columns(field: Field, sources: Sequence[Source], partition: Partition) -> Iterator[list[Slab]]:
    """Yield lists of the slabs at the same points. ``sources`` are the values and any weights."""
    all_tiles, all_steps = tiling.all_slices(partition.tiles), tiling.spans(partition.steps)
    for group in tiling.spans(partition.tiles_per_task):
        tiles = all_tiles[group]
        weights = [source.loader(tile) for source in sources[1:] for tile in tiles]
        yield [
            Slab(
                group.start,
                tiles,
                all_steps[span],
                [sources[0].loader((step, *tile)) for tile in tiles for step in all_steps[span]],
                list(weights),
                field.data.shape,
                field.data.dtype,
                field.invalid,
            )
            for span in tiling.spans(partition.steps_per_task)
        ]
