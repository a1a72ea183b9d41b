"""Cheap sums by which every read proves that it sees the same values as the first.

The points are divided into cells. A cell's checksum is the sum of its finite values with random
factors, so it does not depend on how a read is divided into tasks. It is compared within rounding,
since workers with other processors may compute derived input differently in the last bit.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from rvmd_dask.common.errors import InputError
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field
from rvmd_dask.solver.problem.sketching import uniform_at

_CELLS = 4096  # unless there are more chunks; so many that a tile's edges cut few of them
# Changes up to these shares of the norms of a cell's fluctuation and of its mean count as rounding.
_FLUCTUATION_TOLERANCE, _MEAN_TOLERANCE = 1e-4, 1e-6


def factors(axis: int, span: slice) -> np.ndarray:
    """Return the factors for the indices ``span`` along an ``axis``. Checkpoints depend on them."""
    values = 2 * uniform_at(np.arange(span.start, span.stop) + (axis << 48)) - 1
    return values + np.copysign(0.5, values)


def squared_tolerance(squares: np.ndarray, length: int, shift: np.ndarray) -> np.ndarray:
    """Return that of each point, from the ``squares`` of ``length`` values less their ``shift``."""
    return _FLUCTUATION_TOLERANCE**2 * squares + length * abs(_MEAN_TOLERANCE * shift) ** 2


def cells_of(field: Field) -> tiling.Chunks:
    return tiling.split(field.space_chunks, math.ceil(field.points / _CELLS))


def by_cell(cells: tiling.Chunks, tile: tiling.Slices, by_point: np.ndarray) -> np.ndarray:
    """Add up the points' sums over time and their squared tolerances, (2, n_points), by cell.

    The result has the shape (2, *the cells that the tile overlaps).
    """
    sums = by_point.reshape(2, *tiling.shape_of(tile))
    for axis, (sizes, span) in enumerate(zip(cells, tile, strict=True), 1):
        ends = np.cumsum(sizes)
        starts = np.r_[0, ends[(span.start < ends) & (ends < span.stop)] - span.start]
        weights = factors(axis, span) ** np.array([[1], [2]])
        weights = np.expand_dims(weights, [n for n in range(1, sums.ndim) if n != axis])
        sums = np.add.reduceat(sums * weights, starts, axis)
    return sums


def overlapped(cells: tiling.Chunks, tile: tiling.Slices) -> tiling.Slices:
    """Return the cells that a tile overlaps, as slices of their grid."""
    found = map(tiling.overlapping, (list(itertools.accumulate(each)) for each in cells), tile)
    return tuple(slice(each.start, each.stop) for each in found)


@dataclass(frozen=True)
class Checksums:
    """The ``cells`` of the variable ``name``, and their ``sums`` once a read has found them."""

    name: str
    cells: tiling.Chunks
    sums: np.ndarray | None = None

    def require(self, found: np.ndarray, tile: tiling.Slices | None = None) -> None:
        """Raise unless the checksums are as in the first read.

        ``found`` is from ``by_cell``, over all times, for a ``tile`` or the whole variable. Cells
        that lie partly outside the tile are not compared.
        """
        if self.sums is None:
            return
        within = overlapped(self.cells, tile) if tile else ()
        with np.errstate(over="ignore", invalid="ignore"):
            differs = np.array(abs(found[0] - self.sums[within]) > np.sqrt(found[1].real))
        for axis, (sizes, span) in enumerate(zip(self.cells, tile or (), strict=False)):
            edges = np.cumsum((0, *sizes))[within[axis].start : within[axis].stop + 1]
            differs.swapaxes(0, axis)[(edges[:-1] < span.start) | (edges[1:] > span.stop)] = False
        if differs.any():
            raise InputError(
                f"The values of {self.name!r} have changed since they were first read. Decompose "
                "again, with a new checkpoint if you use one, and leave the input as it is until "
                "the result is saved. Snapshots may be appended meanwhile."
            )

    def with_sums(self, found: np.ndarray) -> Self:
        """Return the checksums after a whole read, which must agree with any read before."""
        self.require(found)
        return type(self)(self.name, self.cells, found[0]) if self.sums is None else self
