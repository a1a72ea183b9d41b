"""The figures of the coefficients over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import xarray as xr

from rvmd_dask.plot import forecasts, temporal
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class TemporalPlots:
    _data: xr.Dataset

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

    def forecast(self, ahead: xr.Dataset | int | None = None) -> Figure:
        """Draw the five strongest oscillations' recent past, their forecast and its skill.

        Parameters
        ----------
        ahead : xarray.Dataset or int, optional
            What ``forecast`` returned for these modes, or the number of steps. The default is two
            cycles of the strongest oscillation. A forecast can also draw itself, without the past.

        Returns
        -------
        matplotlib.figure.Figure
            Each row has the first mode of an oscillation, with a band of two standard errors.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> figure = data.rvmd.decompose(2).rvmd.plot.forecast(20)
        >>> figure.axes[1].get_ylabel()
        'skill'
        >>> plt.close(figure)
        """
        return forecasts.forecast_figure(Result(self._data), ahead)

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
