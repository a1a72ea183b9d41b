"""Figures of results. Matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import xarray as xr

from rvmd_dask.plot import frequency, spatial, summary, temporal
from rvmd_dask.plot.views import Choice, views_of
from rvmd_dask.results.result import Result, found_nothing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """``modes.rvmd.plot``. Select modes first to draw fewer.

    A single panel is drawn into ``ax``, if given, and returns its Axes; the others return
    their Figure. Complex values are shown by their real part.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def summary(self) -> Figure:
        """The strongest patterns with their coefficients, the PSD and the Hilbert spectrum."""
        result = Result(self._data)
        return summary.summary(result, views_of(result.parts[:1], Choice())[0])

    def spatial(
        self, *, var: str | Sequence[str] | None = None, isel: Mapping[str, int] | None = None
    ) -> Figure:
        """Every φ, of all variables or those in ``var``.

        ``isel`` picks the slice of a 3-D field; the default is the middle of its shortest side.
        """
        result = Result(self._data)
        return spatial.patterns(result, views_of(result.parts, Choice(var, isel)))

    def oscillations(
        self, *, var: str | Sequence[str] | None = None, isel: Mapping[str, int] | None = None
    ) -> Figure:
        """The local amplitude and phase of every pair and lone mode; arguments as ``spatial``."""
        result = Result(self._data)
        return spatial.amplitudes_and_phases(result, views_of(result.parts, Choice(var, isel)))

    def coefficients(self) -> Figure:
        """Every coefficient with its envelope."""
        return temporal.coefficients(Result(self._data))

    def correlation(self) -> Figure:
        """The matrices of maximum cross-correlation and of phase lag."""
        return temporal.correlation_matrices(Result(self._data))

    def phase_portrait(self, modes: Sequence[int] | None = None, *, ax: Axes | None = None) -> Axes:
        """The trajectory in two or three coefficients; by default the strongest pair's."""
        return temporal.phase_portrait(Result(self._data), modes, ax)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """The central frequencies, sweep by sweep."""
        return frequency.convergence(Result(self._data), ax)

    def energy(self, *, ax: Axes | None = None) -> Axes:
        """Each mode's share of the energy against its frequency."""
        return frequency.energy(Result(self._data), ax)

    def hilbert(self, *, ax: Axes | None = None) -> Axes:
        """Instantaneous frequencies over time, darker for more energy, without the ends."""
        return frequency.hilbert_spectrum(Result(self._data), ax)

    def psd(self, *, ax: Axes | None = None) -> Axes:
        """The PSD of the data and of the sum of the modes."""
        if found_nothing(self._data):
            return frequency.psd_of_data(self._data, ax)
        return frequency.psd(Result(self._data), ax)

    def scan(self, *, ax: Axes | None = None) -> Axes | Figure:
        """The frequencies of a scan against α, or against the number of modes.

        If both vary there is one panel for each number of modes, and the Figure is returned.
        """
        return frequency.scan(self._data, ax)
