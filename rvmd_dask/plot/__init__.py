"""Figures of results. Matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from rvmd_dask.plot import animation, frequency, related, spatial, summary_figure, temporal
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.plot.maps.globe import Limits
from rvmd_dask.plot.maps.views import Choice, views_of
from rvmd_dask.results.result import Result, found_nothing

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """``modes.rvmd.plot``. Select modes first to draw fewer.

    A single panel is drawn into ``ax``, if given, and returns its Axes; the others return
    their Figure. Complex values are shown by their real part.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data

    def summary(
        self,
        *,
        var: str | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """A picture of each of the five strongest oscillations, in falling order.

        Each has its pattern in the data's units, its coefficient with the envelope, and its band
        on the data's spectrum. The patterns are of the variable with most of the modes' energy; the
        arguments are those of ``spatial``.
        """
        result = Result(self._data)
        choice = Choice(var, isel, sel, xlim, ylim, projection)
        return summary_figure.summary(result, views_of(result, choice))

    def spatial(
        self,
        *,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """Every φ, with a panel for each variable and each component of a vector.

        Args:
            var: The variable or variables to draw; by default all.
            isel: The slice of a 3-D grid, by position, such as ``{"z": 3}``. The default is the
                middle of its shortest side.
            sel: The same by the nearest label, such as ``{"z": 0.5}`` or ``{"component": "y"}``.
                A 3-D mesh is cut at that x, y or z.
            xlim: The span to show across. By default a mesh is shown where the modes are.
            ylim: The span to show upwards.
            projection: For points with a longitude and a latitude: a cartopy projection, or its
                name. It needs the extra ``maps``. ``xlim`` and ``ylim`` stay in degrees.
        """
        result = Result(self._data)
        return spatial.patterns(
            result, views_of(result, Choice(var, isel, sel, xlim, ylim, projection))
        )

    def oscillations(
        self,
        *,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """Every oscillation's amplitude and phase, or its sign if it stands; see ``spatial``."""
        result = Result(self._data)
        views = views_of(result, Choice(var, isel, sel, xlim, ylim, projection))
        return spatial.amplitudes_and_phases(result, views)

    def animate(
        self,
        *,
        frames: int = 60,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> FuncAnimation:
        """The sum of the modes in motion. A notebook plays it, and ``.save("a.gif")`` writes it.

        It spans the record if so many ``frames`` can follow the fastest mode, and otherwise the
        stretch in which the modes are strongest. The other arguments are those of ``spatial``.
        """
        result = Result(self._data)
        views = views_of(result, Choice(var, isel, sel, xlim, ylim, projection))
        return animation.animate(result, views, frames)

    def regress(
        self,
        maps: xr.Dataset,
        *,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """The amplitude, phase and explained share in the ``maps`` that ``regress`` returned.

        The other arguments are those of ``spatial``.
        """
        choice = Choice(var, isel, sel, xlim, ylim, projection)
        return related.regression(Result(self._data), maps, choice)

    def composite(
        self,
        average: xr.DataArray | xr.Dataset,
        *,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """Each phase of the ``average`` that ``composite`` returned, less the mean over all.

        The other arguments are those of ``spatial``.
        """
        choice = Choice(var, isel, sel, xlim, ylim, projection)
        return related.phase_average(Result(self._data), average, choice)

    def compare(self, table: xr.Dataset, *, ax: Axes | None = None) -> Axes:
        """The modal assurance criterion in the ``table`` that ``compare`` returned."""
        return related.comparison(Result(self._data), table, ax)

    def spod(
        self,
        spectrum: xr.Dataset,
        *,
        ax: Axes | None = None,
        axis: str | None = None,
        log: bool | None = None,
    ) -> Axes:
        """The ``spectrum`` that ``Prepared.spod`` returned, with these modes marked on it.

        The other arguments are those of ``psd``.
        """
        result = Result(self._data)
        return related.spod(result, spectrum, FrequencyAxis.of(result, axis, log, headroom=1.3), ax)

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

    def energy(
        self, *, ax: Axes | None = None, axis: str | None = None, log: bool | None = None
    ) -> Axes:
        """Each mode's share of the data's energy against its frequency; arguments as ``psd``."""
        result = Result(self._data)
        return frequency.energy(result, FrequencyAxis.of(result, axis, log), ax)

    def hilbert(
        self, *, ax: Axes | None = None, axis: str | None = None, log: bool | None = None
    ) -> Axes:
        """Instantaneous frequencies over time, darker for more energy; arguments as ``psd``."""
        result = Result(self._data)
        return frequency.hilbert_spectrum(result, FrequencyAxis.of(result, axis, log), ax)

    def psd(
        self, *, ax: Axes | None = None, axis: str | None = None, log: bool | None = None
    ) -> Axes:
        """The PSD of the data and of the sum of the modes.

        Args:
            ax: Where to draw.
            axis: ``"frequency"`` or ``"period"``. The default is the period where the modes span
                decades, unless they are in Hz.
            log: Whether that axis is logarithmic; by default for periods and for such a span.
        """
        if found_nothing(self._data):
            return frequency.psd_of_data(self._data, FrequencyAxis.of(self._data, axis, log), ax)
        result = Result(self._data)
        return frequency.psd(result, FrequencyAxis.of(result, axis, log, headroom=1.3), ax)

    def scan(self, *, ax: Axes | None = None) -> Axes | Figure:
        """The frequencies of a scan against α, or against the number of modes.

        If both vary there is one panel for each number of modes, and the Figure is returned.
        """
        return frequency.scan(self._data, ax)
