"""Turning the values of a tile into panels, in the same way for every kernel."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.field import InvalidRanges, Preprocessing
from rvmd_dask.engine.reductions import checksums

# A panel of so many values stays in the processor's cache. With so many points, it has enough
# snapshots for fast products.
_ENTRIES, _POINTS = 2**19, 4096


class Panel(NamedTuple):
    """The ``values`` (time, point) minus each point's shift, with zero where they are ``absent``.

    They may be changed, and the next panel overwrites them. ``absent`` marks what is not finite,
    and ``infinite`` what is infinite. Either is None if it would be all false. ``step`` and
    ``times`` are slices of the record, and ``points`` is one of the tile.
    """

    step: slice
    times: slice
    points: slice
    values: np.ndarray
    absent: np.ndarray | None = None
    infinite: np.ndarray | None = None


@dataclass
class Tile:
    """A tile that is being read. ``steps`` yields slices of the record and values (time, point).

    A large mean would drown the fluctuations in rounding, as in the shifted algorithm for a
    variance. So ``panels`` subtracts a ``shift`` (n_points,), which is in the panels' dtype.
    """

    slices: tiling.Slices
    shape: tuple[int, ...]  # of the whole variable
    weight: np.ndarray  # (n_points,), as the user gave it
    steps: Iterable[tuple[slice, np.ndarray]]
    dtype: np.dtype
    invalid: InvalidRanges
    history_bytes: int  # the size of a panel that holds whole histories
    preprocessing: Preprocessing
    cells: tiling.Chunks  # of the checksums

    @property
    def places(self) -> np.ndarray:
        """Return the flat indices (n_points,) of the points in the whole variable."""
        return tiling.flat_indices(self.slices, self.shape[1:])

    @property
    def valid_weight(self) -> np.ndarray:
        """Return the weights with zero for any that is negative or not finite."""
        return np.where(np.isfinite(self.weight), self.weight, 0).clip(0)

    def columns(self, width: int | None = _POINTS) -> list[slice]:
        """Return the points of the panels. Without a ``width``, those hold whole histories.

        They always do if gaps are filled by a fit, which needs all times of a point.
        """
        if width is None or self.preprocessing.filling is not None:
            itemsize = precision.panel_dtype(self.dtype, self.preprocessing.is_single).itemsize
            width = max(1, self.history_bytes // (self.shape[0] * itemsize))
        points = len(self.weight)
        return tiling.spans(tiling.even_sizes(points, math.ceil(points / width)))

    def panels(
        self, width: int | None = _POINTS, mean: np.ndarray | None = None
    ) -> Iterator[Panel]:
        """Yield the panels of all steps, and sum the checksums of their values.

        The shift is the ``mean`` (n_points,), which may be NaN, or else each point's first finite
        value. Afterwards ``checksums`` holds the result of ``checksums.by_cell``.
        """
        is_single, count = self.preprocessing.is_single, len(self.weight)
        self.shift = np.zeros(count, precision.panel_dtype(self.dtype, is_single))
        # For the checksums: Σ factor × value, Σ |value|², and Σ factor over the gaps.
        self._sums = np.zeros((3, count), np.result_type(self.shift, float))
        self._needs_shift, length, factor_sum = np.full(count, mean is None), 0, 0.0
        if mean is not None:
            np.copyto(self.shift, mean, "same_kind", np.isfinite(mean))
        self._buffer, self._masks, self._has_missing = Buffer(), Buffer(), set[int]()
        columns = self.columns(width)
        is_whole = width is None or self.preprocessing.filling is not None
        for step, values in self.steps:
            # A chunk may have another dtype than its Dask array declares.
            dtype = np.result_type(precision.panel_dtype(values.dtype, is_single), self.shift)
            self.shift = self.shift.astype(dtype, copy=False)
            parts = 1 if is_whole else math.ceil(len(values) * columns[0].stop / _ENTRIES)
            spans = tiling.spans(tiling.even_sizes(len(values), parts))
            factors = checksums.factors(0, step)
            for points in columns:
                for span in spans:
                    times = slice(step.start + span.start, step.start + span.stop)
                    with np.errstate(over="ignore", invalid="ignore"):
                        converted = self._converted(values[span, points], points, factors[span])
                    yield Panel(step, times, points, *converted)
            length, factor_sum = length + len(values), factor_sum + factors.sum()
        (sums, squares, missed), shift = self._sums, precision.to_double(self.shift)
        with np.errstate(over="ignore", invalid="ignore"):
            sums += shift * (factor_sum - missed)
            squares[:] = checksums.squared_tolerance(squares, length, shift)
            self.checksums = checksums.by_cell(self.cells, self.slices, self._sums[:2])

    def _converted(
        self, source: np.ndarray, points: slice, factors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
        """Return the values of a panel and its two masks, and add to the checksums."""
        panel, shift = self._buffer.shaped(source.shape, self.shift.dtype), self.shift[points]
        absent = infinite = None
        if points.start not in self._has_missing:
            # The sums of squares are needed anyway, and mostly prove that every value is valid.
            np.copyto(shift, source[0], where=self._needs_shift[points])
            squares = _squares(np.subtract(source, shift, out=panel))
            if np.sqrt(squares.max()) + abs(shift).max() < self.invalid.smallest / 2:
                self._needs_shift[points] = False
            else:
                self._has_missing.add(points.start)
        if points.start in self._has_missing:
            absent, infinite = self._masked(source, points, panel)
            squares = _squares(panel)
        if self.preprocessing.is_single:
            panel = precision.to_single_if_safe(panel, squares.sum())
            squares = squares if precision.is_single(panel) else _squares(panel)
        self._sums[0, points] += precision.match_precision(factors, panel) @ panel
        self._sums[1, points] += squares
        if absent is not None:
            self._sums[2, points] += sum_over_gaps(factors[None], absent)[0]
        return panel, absent, infinite

    def _masked(
        self, source: np.ndarray, points: slice, panel: np.ndarray
    ) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Fill the ``panel`` from values that may be missing, and return its two masks."""
        shift, needs_shift = self.shift[points], self._needs_shift[points]
        np.copyto(panel, source)
        self.invalid.set_nan(panel)
        masks = self._masks.shaped((2, *panel.shape), bool)
        finite, infinite = np.isfinite(panel, out=masks[0]), np.isinf(panel, out=masks[1])
        if needs_shift.any():
            shift[needs_shift] = 0
            new = np.flatnonzero(finite.any(axis=0) & needs_shift)
            shift[new], needs_shift[new] = panel[finite[:, new].argmax(axis=0), new], False
        panel -= shift
        if finite.all():
            return None, None
        absent = np.invert(finite, out=finite)
        np.copyto(panel, 0, where=absent)
        return absent, infinite if infinite.any() else None


def _squares(panel: np.ndarray) -> np.ndarray:
    """Return Σ_t |panel|² (n_points,)."""
    parts = panel.view(panel.real.dtype)
    squares = np.einsum("tp,tp->p", parts, parts)
    return squares[::2] + squares[1::2] if np.iscomplexobj(panel) else squares


def sum_over_gaps(rows: np.ndarray, absent: np.ndarray | None) -> np.ndarray:
    """Return ``rows`` (n, time) @ ``absent`` (time, point), quickly where a mask is constant.

    Without a mask the result is zero, of the shape (n, 1).
    """
    if absent is None:
        return np.zeros((len(rows), 1))
    never = absent.all(axis=0)
    sums = rows.sum(axis=1, keepdims=True) * never
    varying = np.flatnonzero(absent.any(axis=0) & ~never)
    for points in tiling.batches(varying, len(absent)):
        sums[:, points] = rows @ absent[:, points]
    return sums


def energies(panel: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return Σ_p weight |panel|² for each snapshot. The ``panel`` (time, point) may be changed."""
    largest = weight.max() or 1
    if (weight != largest).any():
        panel *= precision.match_precision(np.sqrt(weight / largest), panel)
    return largest * precision.to_double(np.vecdot(panel, panel).real)
