"""The kernels of the first read, which also count the missing values.

A task that holds whole histories centres them, and sums G, the snapshots or the sketch. Any other
task knows no point's mean, so it sums the sketch Y = S W^½ Q, which is centred at the end. That is
right if no point has gaps. If gaps are found, the read is repeated with the means, which fill them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rvmd_dask.engine import precision
from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.field import Preprocessing
from rvmd_dask.engine.precision import match_precision
from rvmd_dask.engine.reductions import gaps, missing_counts, panels
from rvmd_dask.engine.reductions.missing_counts import MissingCounter
from rvmd_dask.engine.reductions.panels import Panel, Tile
from rvmd_dask.engine.reductions.sums import Sums, add
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.operators import inner, power

Kernel = Callable[[np.ndarray, np.ndarray], Sums]  # takes a panel and its points' flat indices

_SKETCHED_POINTS = 2**15  # in a panel: several for each row, so that few places are left empty
_SAFE_ROOTS = 1e-10, 1e10  # of weights, with which a sketch stays within single precision


def gram(panel: np.ndarray, places: np.ndarray) -> Sums:
    """Return the panel's term (T, T) of G, and in single precision a sample of its rounding."""
    # For real data both factors are one buffer, and NumPy calls the symmetric BLAS routine.
    sums = {"gram": panel.conj() @ panel.T}
    if precision.is_single(panel):
        rows = precision.checked_rows(len(panel))
        # The arbitrary offset makes this a sample of entries off the diagonal.
        others = (rows + len(panel) // 37 + 1) % len(panel)
        exact = precision.to_double(panel[rows]).conj() @ precision.to_double(panel[others]).T
        sums["rounding"] = (sums["gram"][np.ix_(rows, others)] - exact) * math.sqrt(len(panel))
    return sums


def snapshots(panel: np.ndarray, places: np.ndarray) -> Sums:
    """Return the time series (point, T) of the points that are not all zero."""
    return {"snapshots": panel.T[panel.any(axis=0)]}


def reduce_histories(tile: Tile, kernel: Kernel) -> Sums:
    """Count, fill, centre and weight a tile that holds all times, and add up the ``kernel``'s sums.

    Each panel decides on its own which snapshots are blank.
    """
    preprocessing, length = tile.preprocessing, tile.shape[0]
    places, valid_weight, total = tile.places, tile.valid_weight, Sums()
    for panel in tile.panels(width=None):
        points = panel.points
        counter = MissingCounter(tile.weight[points], places[points], length, preprocessing.lost)
        counter.record(panel._replace(points=slice(None)))
        state = counter.state()
        panel = gaps.filled(tile, panel, total)
        is_used = missing_counts.used_points(state, length, preprocessing)
        if preprocessing.filling is not None and panel.absent is not None:
            is_used &= ~panel.absent.all(axis=0)  # too few values to fit
        weights = preprocessing.snapshot_weights(length) * ~state["is_blank"]
        values = _centred(panel, weights, None if preprocessing.center else tile.shift[points])
        for factors in (weights[:, None], valid_weight[points] * is_used):
            if (factors != 1).any():
                values *= match_precision(np.sqrt(factors), values)
        if precision.is_single(values):
            values = precision.to_single_if_safe(values, np.vecdot(values, values).real.sum())
        sums = kernel(values, places[points])
        sums |= {name: precision.to_double(sums[name]) for name in sums.keys() - total.keys()}
        total = add(total, sums | missing_counts.counts(state, length, is_used))
    return total


def _centred(panel: Panel, weights: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
    """Remove the means under the snapshots' ``weights`` (T,) in place, which also fills the gaps.

    With a ``shift``, the values then get their means back.
    """
    values = panel.values
    present = weights.sum() - panels.sum_over_gaps(weights[None], panel.absent)[0]
    mean = match_precision(weights, values) @ values / np.where(present > 0, present, 1)
    values -= match_precision(mean, values)
    if panel.absent is not None:
        np.copyto(values, 0, where=panel.absent)
    if shift is not None:
        values += match_precision(shift + mean, values)
    return values


class _CountSketch:
    """The matrix S for panels of the points ``index``, with the square ``roots`` of their weights.

    The points are arranged in lines that have a place for each of the ``count`` rows. Summing the
    lines is three times as fast as a sparse product.
    """

    def __init__(self, index: np.ndarray, roots: np.ndarray, count: int) -> None:
        rows = sketching.rows_of(index, count).astype(np.uint16)  # which NumPy sorts by radix
        order, sizes = np.argsort(rows, kind="stable"), np.bincount(rows, minlength=count)
        places = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes), rows[order]
        self._order, self._signs = (np.zeros((sizes.max(), count), kind) for kind in (int, float))
        self._order[places] = order
        self._signs[places] = (sketching.signs_of(index) * roots)[order]
        is_safe = _SAFE_ROOTS[0] < (roots.max() or 1) < _SAFE_ROOTS[1]
        self._single_signs = self._signs.astype("f4") if is_safe else self._signs

    def __call__(self, panel: np.ndarray, buffer: Buffer) -> np.ndarray:
        """Return the sums (n, count) of the ``panel`` (n, point), which lie in the ``buffer``."""
        signs = self._single_signs if precision.is_single(panel) else self._signs
        panel = panel.astype(np.result_type(panel, signs), copy=False)
        n, (lines, count) = len(panel), self._order.shape
        memory = buffer.shaped(((lines + 1) * n, count), panel.dtype)
        arranged = memory[n:].reshape(n, lines, count)
        panel.take(self._order, axis=1, out=arranged, mode="clip")
        return np.einsum("tjm,jm->tm", arranged, signs, out=memory[:n])


@dataclass(frozen=True)
class Sketch:
    """The kernel for a sketch of ``count`` rows, of a variable whose first point is ``first``."""

    first: int
    count: int

    def __call__(self, panel: np.ndarray, places: np.ndarray) -> Sums:
        """Return the term (count, T) of a panel of whole histories, and the snapshots' energies."""
        sketcher = _CountSketch(self.first + places, np.ones(len(places)), self.count)
        sums = np.concatenate([sketcher(each, Buffer()) for each in np.array_split(panel, 16)])
        energy = inner(panel, panel)
        found = {"signed_sums": sums.T, "estimated_energy": energy}
        if precision.is_single(panel):
            rows = np.resize(precision.checked_rows(len(panel)), precision.CHECKED_SNAPSHOTS)
            exact = power(precision.to_double(panel[rows])).sum(axis=1)
            found["rounding"] = (energy[rows] - exact) * math.sqrt(len(panel))
        return found

    def of_steps(self, tile: Tile, times: slice, mean: np.ndarray | None, out: Sums) -> Sums:
        """Add a tile's ``times`` to ``out``, and return the tile's state of ``missing_counts``.

        ``out`` gets the ``sketch`` (time, count) of the shifted values, in their precision, and the
        sketch (1, count) of their ``shift``. The ``mean`` (n_points,) fills gaps, and is NaN at the
        points that are left out.
        """
        preprocessing, length, places = tile.preprocessing, tile.shape[0], tile.places
        weight = tile.valid_weight if mean is None else tile.valid_weight * np.isfinite(mean)
        columns = tile.columns(_SKETCHED_POINTS)
        sketchers = {
            span.start: _CountSketch(self.first + places[span], weight[span] ** 0.5, self.count)
            for span in columns
        }
        wide = np.result_type(tile.dtype, float)
        counter = MissingCounter(tile.weight, places, length, preprocessing.lost)
        weights = preprocessing.snapshot_weights(length)[times]
        sums, energy, buffer = np.zeros(len(weight), wide), 0.0 * weights, Buffer()
        rounding = 0.0  # the error in the energy of the last snapshot
        for panel in tile.panels(_SKETCHED_POINTS, mean):
            counter.record(panel)
            _, span, points, values, absent, _ = panel
            span = slice(span.start - times.start, span.stop - times.start)
            if mean is not None and absent is not None:
                np.copyto(values, np.nan_to_num(mean[points] - tile.shift[points]), where=absent)
            term = sketchers[points.start](values, buffer)
            out["sketch"] = out["sketch"].astype(np.result_type(out["sketch"], term), copy=False)
            out["sketch"][span] += term
            sums[points] += match_precision(weights[span], values) @ values
            is_last = span.stop == len(weights)
            exact = power(precision.to_double(values[-1])) @ weight[points] if is_last else 0
            energy[span] += (panel_energy := panels.energies(values, weight[points]))
            rounding += panel_energy[-1] - exact if is_last else 0
        state, shift = counter.state(), precision.to_double(tile.shift)
        weights = weights * ~state["is_blank"] if mean is None else weights
        of_shift = sum(sketchers[span.start](shift[None, span], Buffer()) for span in columns)
        out["shift"] = out["shift"] + of_shift
        shifted_mean = sums / (weights.sum() or 1)
        return state | {
            "share": weights.sum(),
            "mean": (shift + shifted_mean) * np.sqrt(weight),
            "scatter": weights @ energy - weights.sum() * (power(shifted_mean) @ weight),
            "rounding": np.array([rounding] if preprocessing.is_single else []),
        }


def finalize(sums: Sums, preprocessing: Preprocessing) -> Sums:
    """Return the sums of a whole variable, with any sketch of steps centred and weighted in time.

    Each snapshot's energy is then estimated from the sketch, and scaled to the exact total.
    """
    if not (keys := [key for key in sums if key.startswith("sketch@")]):
        return dict(sums)
    sums, parts = dict(sums), []
    for key in sorted(keys, key=lambda key: int(key.partition("@")[2])):
        parts.append((sums.pop(key) + sums.pop(key.replace("sketch", "shift"))).T)
    sketch = np.empty((len(parts[0]), len(sums["seen"])), parts[0].dtype)  # in C order
    np.concatenate(parts, axis=1, out=sketch)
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
    return sums | {"signed_sums": sketch, "estimated_energy": energy}
