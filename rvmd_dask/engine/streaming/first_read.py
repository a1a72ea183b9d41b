"""The first read: the sketch Y = S W^½ Q, the exact energy, and the counts of missing values.

A task knows no point's mean, so the sketch is centred at the end, which is right if no point has
gaps. If gaps are found, the read is repeated with the means, which fill them.
"""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.field import Preprocessing
from rvmd_dask.engine.graphs.source import Shared
from rvmd_dask.engine.precision import match_precision
from rvmd_dask.engine.reductions import kernels, panels
from rvmd_dask.engine.reductions.cleaning import Sums, valid_weights
from rvmd_dask.engine.streaming import missing_counts
from rvmd_dask.engine.streaming.slabs import Slab, Tile
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.operators import inner, power

_KEY_PREFIX = "sketch@"  # followed by the piece's first snapshot


@dataclass(frozen=True)
class Numbering:
    """The index of a variable's ``first`` point among all, and the ``count`` of sketch rows."""

    first: int
    count: int


class _CountSketch:
    """The same sketch as ``sketching.signed_sums``, for panels of the points ``index``.

    The points are arranged in lines that have one for each row of the sketch. Summing the lines is
    ten times as fast as a sparse product. Consecutive points are in that order already. ``roots``
    are the square roots of the points' weights.
    """

    def __init__(self, index: np.ndarray, roots: np.ndarray, count: int) -> None:
        self._largest = roots.max() or 1
        signs, rows = sketching.signs_of(index) * roots / self._largest, index % count
        self._order, self._rows = None, rows[:count]
        if index[-1] - index[0] >= len(index):
            order = np.argsort(rows, kind="stable")
            self._rows, column = np.unique(rows[order], return_inverse=True)
            line = np.arange(len(order)) - np.searchsorted(rows[order], rows[order])
            places = line * len(self._rows) + column
            self._order = np.zeros(places.max() + 1, int)
            laid_out = np.zeros(len(self._order))
            self._order[places], laid_out[places] = order, signs[order]
            signs = laid_out
        self._signs = signs

    def add(self, panel: np.ndarray, sketch: np.ndarray) -> None:
        """Add the sums of the ``panel`` (n, point) to the ``sketch`` (n, count)."""
        panel = panel if self._order is None else panel.take(self._order, axis=1)
        signs, width = match_precision(self._signs, panel), len(self._rows)
        whole, left = len(signs) // width * width, len(signs) % width
        lines = panel[:, :whole].reshape(len(panel), -1, width)
        sums = np.einsum("tjm,jm->tm", lines, signs[:whole].reshape(-1, width))
        sums[:, :left] += panel[:, whole:] * signs[whole:]
        sums = self._largest * precision.to_double(sums)
        if self._order is not None:
            sketch[:, self._rows] += sums
            return
        # The rows are consecutive and wrap around, and slices are several times as fast as indices.
        first = self._rows[0]
        fitting = min(width, sketch.shape[1] - first)
        sketch[:, first : first + fitting] += sums[:, :fitting]
        sketch[:, : width - fitting] += sums[:, fitting:]


def sketch_slab(
    slab: Slab,
    numbering: Numbering,
    shared: Shared,
    preprocessing: Preprocessing,
    means: list[np.ndarray] | None = None,
) -> Sums:
    """Return the sums of one task. ``means`` has an array per tile, NaN at the points left out."""
    length = slab.times.stop - slab.times.start
    sketch = np.zeros((length, numbering.count), np.result_type(slab.dtype, float))
    total: Sums = {}
    with np.errstate(over="ignore", invalid="ignore"):  # reported once the read is done
        for index, tile in enumerate(slab.load(shared)):
            mean = None if means is None else means[index]
            state = _sketch_tile(slab, tile, numbering, preprocessing, mean, sketch)
            found = missing_counts.tile_entries(slab.first_tile + index, state)
            total = missing_counts.combine(slab.shape[0], preprocessing, total, found)
    return total | {f"{_KEY_PREFIX}{slab.times.start}": sketch.T}


def _sketch_tile(
    slab: Slab,
    tile: Tile,
    numbering: Numbering,
    preprocessing: Preprocessing,
    mean: np.ndarray | None,
    sketch: np.ndarray,
) -> Sums:
    """Add the tile to the ``sketch`` (time, count), and return its ``missing_counts`` state."""
    places = tiling.flat_indices(tile.slices, slab.shape[1:])
    splitter = slab.panels(tile, preprocessing, mean)
    weight = valid_weights(tile.weight)
    first, count = numbering.first, numbering.count
    if mean is not None:
        weight = weight * np.isfinite(mean)
        filling = np.where(splitter.has_shift, mean - splitter.shift, 0)
    sketchers = {
        span.start: _CountSketch(first + places[span], weight[span] ** 0.5, count)
        for span in splitter.columns
    }
    counter = missing_counts.MissingCounter(tile.weight != 0, slab.shape[0], preprocessing.lost)
    snapshot_weights = preprocessing.snapshot_weights(slab.shape[0])[slab.times]
    sums = np.zeros(len(weight), sketch.dtype)
    energy = np.zeros(len(snapshot_weights))
    rounding = 0.0  # the error in the energy of the last snapshot
    for step, values in tile.steps:
        begin = step.start - slab.times.start
        for panel in splitter.split(values):
            counter.record_panel(len(values), panel)
            times, points = slice(begin + panel.times.start, begin + panel.times.stop), panel.points
            if mean is not None and panel.absent is not None:
                np.copyto(panel.values, filling[points], where=panel.absent)
            sketchers[points.start].add(panel.values, sketch[times])
            sums[points] += match_precision(snapshot_weights[times], panel.values) @ panel.values
            exact = power(precision.to_double(panel.values[-1])) @ weight[points]
            panel_energy = panels.energies(panel.values, weight[points])
            energy[times] += panel_energy
            if times.stop == len(snapshot_weights):
                rounding += panel_energy[-1] - exact
        counter.end_step(step)
    shift, is_blank = precision.to_double(splitter.shift), counter.is_blank
    if mean is None:
        snapshot_weights = snapshot_weights * ~is_blank
    sketch_of_shift = np.zeros((1, count), sketch.dtype)
    for span in splitter.columns:
        sketchers[span.start].add(shift[None, span], sketch_of_shift)
    sketch += sketch_of_shift * (snapshot_weights > 0)[:, None]
    total_weight = snapshot_weights.sum()
    shifted_mean = sums / (total_weight or 1)
    moments = {
        "share": total_weight,
        "mean": (shift + shifted_mean) * np.sqrt(weight),
        "scatter": snapshot_weights @ energy - total_weight * (power(shifted_mean) @ weight),
        "rounding": np.array([rounding] if preprocessing.is_single else []),
    }
    return counter.state() | moments | {"weight": tile.weight, "places": places}


def finalize(sums: Sums, preprocessing: Preprocessing) -> Sums:
    """Return the sums of a whole variable, with the sketch (count, T) centred and weighted in time.

    Each snapshot's energy is estimated from the sketch, and scaled to the exact total.
    """
    starts = sorted(
        int(name.removeprefix(_KEY_PREFIX)) for name in sums if name.startswith(_KEY_PREFIX)
    )
    pieces = [sums[f"{_KEY_PREFIX}{start}"] for start in starts]
    sketch = np.empty((len(pieces[0]), len(sums["seen"])), pieces[0].dtype)  # in C order
    np.concatenate(pieces, axis=1, out=sketch)
    weights = preprocessing.snapshot_weights(sketch.shape[1])
    if preprocessing.lost is None:
        weights = weights * (sums["seen"] > 0)
    with np.errstate(over="ignore", invalid="ignore"):
        if preprocessing.center and weights.any():
            # One snapshot is subtracted first, so that constant data gives exact zeros.
            sketch -= sketch[:, [np.argmax(weights > 0)]]
            sketch -= (sketch @ weights / weights.sum())[:, None]
        sketch *= np.sqrt(weights)
        energy = inner(sketch.T, sketch.T)
        energy = energy if energy.any() else weights
        energy = energy / (energy.sum() or 1) * sums["energy"]
    others = {name: value for name, value in sums.items() if not name.startswith(_KEY_PREFIX)}
    return kernels.add(others, {"signed_sums": sketch, "estimated_energy": energy})
