"""The figures that have an axis of frequency."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from rvmd_dask.plot import frequency
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.results.result import Result, found_nothing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class SpectralPlots:
    _data: xr.Dataset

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

    def energy(
        self, *, ax: Axes | None = None, axis: str | None = None, log: bool | None = None
    ) -> Axes:
        """Draw each mode's share of the data's energy against its frequency.

        Parameters
        ----------
        ax, axis, log : optional
            As for ``psd``.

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
            As for ``psd``.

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
