"""The figures of what other methods have returned for the modes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from rvmd_dask.plot import related
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.plot.maps.globe import Limits
from rvmd_dask.plot.maps.views import ViewOptions
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class RelatedPlots:
    _data: xr.Dataset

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
            As for ``spatial``.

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
            As for ``spatial``.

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
            As for ``psd``.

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
