"""Splitting the steps of a tile into panels that fit in the processor's cache."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.field import InvalidRanges

_MAX_POINTS, _MAX_ENTRIES = 4096, 2**19  # of a panel; arbitrary


class Panel(NamedTuple):
    """The ``values`` (time, point) minus each point's shift, with zero where they are ``absent``.

    They may be changed, and the next panel overwrites them. ``absent`` marks what is not finite,
    and ``infinite`` what is infinite. Either is None if it would be all false.
    """

    times: slice
    points: slice
    values: np.ndarray
    absent: np.ndarray | None
    infinite: np.ndarray | None


class PanelSplitter:
    """A source of panels, from which a ``shift`` (n_points,) has been subtracted.

    A large mean would drown the fluctuations in rounding, as in the shifted algorithm for a
    variance. The shift is the given ``mean``, rounded to the panels' dtype, or else each point's
    first finite value. ``has_shift`` marks the points that have one. ``columns`` are the panels'
    slices of points.
    """

    def __init__(
        self,
        points: int,
        dtype: np.dtype,
        invalid: InvalidRanges,
        is_single: bool,
        mean: np.ndarray | None = None,
    ) -> None:
        self._invalid, self._is_single = invalid, is_single
        self._buffer, self._masks, self._products = Buffer(), Buffer(), Buffer()
        self.columns = tiling.spans(tiling.even_sizes(points, math.ceil(points / _MAX_POINTS)))
        self.shift = np.zeros(points, precision.panel_dtype(dtype, is_single))
        self.has_shift = np.zeros(points, bool)
        self._is_given = mean is not None
        if mean is not None:
            self.has_shift = np.isfinite(mean)
            self.shift[self.has_shift] = mean[self.has_shift]

    def split(self, values: np.ndarray) -> Iterator[Panel]:
        """Yield the panels of ``values`` (time, point). Calls must be in the order of time."""
        # A chunk may have another dtype than its Dask array declares.
        dtype = np.result_type(precision.panel_dtype(values.dtype, self._is_single), self.shift)
        self.shift = self.shift.astype(dtype, copy=False)
        count = math.ceil(len(values) * self.columns[0].stop / _MAX_ENTRIES)
        all_times = tiling.spans(tiling.even_sizes(len(values), count))
        for points in self.columns:
            for times in all_times:
                source = values[times, points]
                panel = self._buffer.shaped(source.shape, dtype)
                np.copyto(panel, source)
                self._invalid.set_nan(panel)
                yield self._cleaned(times, points, panel)

    def product(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return ``left @ right`` in memory that the next product overwrites."""
        shape, dtype = (len(left), right.shape[1]), np.result_type(left, right)
        return np.matmul(left, right, out=self._products.shaped(shape, dtype))

    def _cleaned(self, times: slice, points: slice, panel: np.ndarray) -> Panel:
        masks = self._masks.shaped((2, *panel.shape), bool)
        absent = infinite = None
        finite = np.isfinite(panel, out=masks[0])
        if not self._is_given and not self.has_shift[points].all():
            new = np.flatnonzero(finite.any(axis=0) & ~self.has_shift[points])
            self.shift[points][new] = panel[finite[:, new].argmax(axis=0), new]
            self.has_shift[points][new] = True
        if not finite.all():
            absent, infinite = np.invert(finite, out=finite), np.isinf(panel, out=masks[1])
            infinite = infinite if infinite.any() else None
        panel -= self.shift[points]
        if absent is not None:
            np.copyto(panel, 0, where=absent)
        panel = precision.to_single_if_safe(panel) if self._is_single else panel
        return Panel(times, points, panel, absent, infinite)


def energies(panel: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return Σ_p weight |panel|² for each snapshot. The ``panel`` (time, point) is overwritten."""
    if np.iscomplexobj(panel):
        panel, weight = panel.view(panel.real.dtype), np.repeat(weight, 2)
    largest = weight.max() or 1
    relative = precision.match_precision(weight / largest, panel)
    return largest * precision.to_double(np.square(panel, out=panel) @ relative)
