"""Figures of results. Matplotlib is imported when the first one is drawn."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from rvmd_dask.plot import animation, frequency, related, spatial, summary_figure, temporal
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.plot.maps.globe import Limits
from rvmd_dask.plot.maps.views import ViewOptions, views_of
from rvmd_dask.results.result import Result, found_nothing

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots:
    """The figures of a result, as ``modes.rvmd.plot``. They need the extra ``plot``.

    Select modes first to draw fewer. A method with a single panel draws into ``ax``, if that is
    given, and returns its Axes. The others return their Figure. Complex values are shown by their
    real part.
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
        """Draw a row for each of the five strongest oscillations, by falling energy.

        A row has the pattern in the data's units, the coefficient with its envelope, and the
        oscillation's band on the data's spectrum.

        Parameters
        ----------
        var : str, optional
            The variable to draw. By default it is the first variable or component with at least
            half as much of the modes' energy as the strongest.
        isel, sel, xlim, ylim, projection : optional
            As for `spatial`.

        Returns
        -------
        matplotlib.figure.Figure
            A note at its foot counts the oscillations that are left out.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.summary()
        >>> [ax.get_title("left") for ax in figure.axes]
        ['amplitude of the data', 'phase (cycles)', 'coefficient and envelope', 'PSD']
        >>> plt.close(figure)
        """
        result = Result(self._data)
        choice = ViewOptions(var, isel, sel, xlim, ylim, projection)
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
        """Draw every φ, with a panel for each variable and each component of a vector.

        Parameters
        ----------
        var : str or sequence of str, optional
            The variables to draw; by default all.
        isel : mapping, optional
            The slice of a 3-D grid, by position, such as ``{"z": 3}``. The default is the middle of
            its shortest side.
        sel : mapping, optional
            The slice by the nearest label, such as ``{"z": 0.5}`` or ``{"component": "y"}``. A 3-D
            mesh is cut at that x, y or z.
        xlim, ylim : tuple of float, optional
            The spans to show, across and upwards. By default a mesh is shown where the modes are.
        projection : str or cartopy.crs.Projection, optional
            A projection or its name, for points with a longitude and a latitude. It needs the extra
            ``maps``. ``xlim`` and ``ylim`` stay in degrees.

        Returns
        -------
        matplotlib.figure.Figure
            Each of its maps is divided by its largest absolute value.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.spatial(xlim=(0, 10))
        >>> len(figure.axes)
        2
        >>> plt.close(figure)
        """
        result = Result(self._data)
        return spatial.patterns(
            result, views_of(result, ViewOptions(var, isel, sel, xlim, ylim, projection))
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
        """Draw every oscillation's amplitude and phase or, if it stands, its signed pattern.

        Parameters
        ----------
        var, isel, sel, xlim, ylim, projection : optional
            As for `spatial`.

        Returns
        -------
        matplotlib.figure.Figure
            Its phases are in cycles, and blank below 5% of the largest amplitude.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.oscillations()
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['amplitude', 'phase (cycles)']
        >>> plt.close(figure)
        """
        result = Result(self._data)
        views = views_of(result, ViewOptions(var, isel, sel, xlim, ylim, projection))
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
        """Animate the sum of the modes.

        Parameters
        ----------
        frames : int, default 60
            The most frames. They span the record if they can then resolve the fastest mode, and
            otherwise the interval in which the modes are strongest.
        var, isel, sel, xlim, ylim, projection : optional
            As for `spatial`.

        Returns
        -------
        matplotlib.animation.FuncAnimation
            A notebook plays it, and ``.save("a.gif")`` writes it.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> animation = modes.rvmd.plot.animate(frames=2)
        >>> animation.to_jshtml().count("data:image/png")
        2
        """
        result = Result(self._data)
        views = views_of(result, ViewOptions(var, isel, sel, xlim, ylim, projection))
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
        """Draw the amplitude, the phase and the explained share of variance of a regression.

        Parameters
        ----------
        maps : xarray.Dataset
            What ``regress`` returned for these modes, or a selection of its oscillations.
        var, isel, sel, xlim, ylim, projection : optional
            As for `spatial`.

        Returns
        -------
        matplotlib.figure.Figure
            It has three panels for each oscillation and variable.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.regress(modes.rvmd.regress(3 * data))
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['amplitude', 'phase (cycles)', 'share of the variance']
        >>> plt.close(figure)
        """
        choice = ViewOptions(var, isel, sel, xlim, ylim, projection)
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
        """Draw each phase of a phase average, less the mean over all phases.

        Parameters
        ----------
        average : xarray.DataArray or xarray.Dataset
            What ``composite`` returned for these modes.
        var, isel, sel, xlim, ylim, projection : optional
            As for `spatial`.

        Returns
        -------
        matplotlib.figure.Figure
            It has a panel for each phase and variable, on one scale for each variable.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.composite(modes.rvmd.composite(data, 1, bins=4))
        >>> [ax.get_title("left").split(",")[0] for ax in figure.axes]
        ['0°', '90°', '180°', '270°']
        >>> plt.close(figure)
        """
        choice = ViewOptions(var, isel, sel, xlim, ylim, projection)
        return related.phase_average(Result(self._data), average, choice)

    def compare(self, table: xr.Dataset, *, ax: Axes | None = None) -> Axes:
        """Draw the modal assurance criterion between the oscillations of two results.

        Parameters
        ----------
        table : xarray.Dataset
            What ``compare`` returned for these modes.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            Its rows are this result's oscillations, and its columns the other's.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> ax = modes.rvmd.plot.compare(modes.rvmd.compare(modes))
        >>> ax.texts[0].get_text()
        '1.00'
        >>> plt.close(ax.figure)
        """
        return related.comparison(Result(self._data), table, ax)

    def spod(
        self,
        spectrum: xr.Dataset,
        *,
        ax: Axes | None = None,
        axis: str | None = None,
        log: bool | None = None,
    ) -> Axes:
        """Draw the energies of a spectral POD, with these modes' oscillations marked on it.

        Parameters
        ----------
        spectrum : xarray.Dataset
            What ``Prepared.spod`` returned.
        ax, axis, log : optional
            As for `psd`.

        Returns
        -------
        matplotlib.axes.Axes
            It has a curve for each rank, and a vertical line for each oscillation.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> prepared = data.rvmd.prepare()
        >>> ax = prepared.decompose(2).rvmd.plot.spod(prepared.spod(32, n_modes=2))
        >>> ax.get_legend_handles_labels()[1]
        ['rank 1', 'rank 2', 'RVMD']
        >>> plt.close(ax.figure)
        """
        result = Result(self._data)
        return related.spod(result, spectrum, FrequencyAxis.of(result, axis, log, headroom=1.3), ax)

    def coefficients(self) -> Figure:
        """Draw every coefficient over time, with its envelope and two standard errors.

        Returns
        -------
        matplotlib.figure.Figure
            It has a panel for each mode.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> figure = data.rvmd.decompose(2).rvmd.plot.coefficients()
        >>> len(figure.axes)
        2
        >>> plt.close(figure)
        """
        return temporal.coefficients(Result(self._data))

    def correlation(self) -> Figure:
        """Draw the matrices of the maximum cross-correlation and of the phase lag.

        Returns
        -------
        matplotlib.figure.Figure
            Its lags are in cycles, and are shown only where the correlation exceeds 0.3.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> figure = data.rvmd.decompose(2).rvmd.plot.correlation()
        >>> figure.axes[0].get_title()
        'maximum cross-correlation'
        >>> plt.close(figure)
        """
        return temporal.correlation_matrices(Result(self._data))

    def phase_portrait(self, modes: Sequence[int] | None = None, *, ax: Axes | None = None) -> Axes:
        """Draw two or three coefficients against each other, coloured by time.

        Parameters
        ----------
        modes : sequence of int, optional
            The labels of the modes. The default is the strongest pair or, without pairs, the two
            strongest modes.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure. Three modes need ``projection="3d"``.

        Returns
        -------
        matplotlib.axes.Axes
            It has an axis for each mode.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> ax = data.rvmd.decompose(2).rvmd.plot.phase_portrait([2, 1])
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('mode 2', 'mode 1')
        >>> plt.close(ax.figure)
        """
        return temporal.phase_portrait(Result(self._data), modes, ax)

    def convergence(self, *, ax: Axes | None = None) -> Axes:
        """Draw the central frequencies, sweep by sweep.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            It has a curve for each mode.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> ax = data.rvmd.decompose(2).rvmd.plot.convergence()
        >>> ax.get_xlabel(), len(ax.lines)
        ('sweep', 2)
        >>> plt.close(ax.figure)
        """
        return frequency.convergence(Result(self._data), ax)

    def energy(
        self, *, ax: Axes | None = None, axis: str | None = None, log: bool | None = None
    ) -> Axes:
        """Draw each mode's share of the data's energy against its frequency.

        Parameters
        ----------
        ax, axis, log : optional
            As for `psd`.

        Returns
        -------
        matplotlib.axes.Axes
            It has a labelled stem for each mode, on a logarithmic scale.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> ax = data.rvmd.decompose(2).rvmd.plot.energy()
        >>> ax.lines[0].get_ydata().round(1).tolist()
        [0.6, 0.4]
        >>> plt.close(ax.figure)
        """
        result = Result(self._data)
        return frequency.energy(result, FrequencyAxis.of(result, axis, log), ax)

    def hilbert(
        self, *, ax: Axes | None = None, axis: str | None = None, log: bool | None = None
    ) -> Axes:
        """Draw the Hilbert spectrum: the instantaneous frequencies over time.

        Parameters
        ----------
        ax, axis, log : optional
            As for `psd`.

        Returns
        -------
        matplotlib.axes.Axes
            Its dots are darker for more energy.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> ax = data.rvmd.decompose(2).rvmd.plot.hilbert()
        >>> ax.get_ylabel()
        'frequency (cycles per sample)'
        >>> plt.close(ax.figure)
        """
        result = Result(self._data)
        return frequency.hilbert_spectrum(result, FrequencyAxis.of(result, axis, log), ax)

    def psd(
        self, *, ax: Axes | None = None, axis: str | None = None, log: bool | None = None
    ) -> Axes:
        """Draw the power spectral density of the data, and that of the sum of the modes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure.
        axis : {"frequency", "period"}, optional
            What the axis shows. The default is the period if the modes' frequencies differ by over
            30 times, unless they are in Hz.
        log : bool, optional
            Whether that axis is logarithmic. By default it is for periods, and for such a range.

        Returns
        -------
        matplotlib.axes.Axes
            It has only the data's spectrum if no mode was found.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> ax = data.rvmd.decompose(2).rvmd.plot.psd(axis="period")
        >>> ax.get_xlabel(), ax.get_xscale()
        ('period (samples)', 'log')
        >>> plt.close(ax.figure)
        """
        if found_nothing(self._data):
            return frequency.psd_of_data(self._data, FrequencyAxis.of(self._data, axis, log), ax)
        result = Result(self._data)
        return frequency.psd(result, FrequencyAxis.of(result, axis, log, headroom=1.3), ax)

    def scan(self, *, ax: Axes | None = None) -> Axes | Figure:
        """Draw the frequencies of a scan against α, or against the number of modes.

        Call it on the Dataset that ``Prepared.scan`` returned.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default in a new figure. It is refused if both parameters vary.

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The Axes or, if both parameters vary, a Figure with a panel for each number of modes.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> ax = data.rvmd.prepare().scan(2, alpha=[100, 1000]).rvmd.plot.scan()
        >>> ax.get_xlabel(), ax.get_title()
        ('alpha', '2 modes')
        >>> plt.close(ax.figure)
        """
        return frequency.scan(self._data, ax)
