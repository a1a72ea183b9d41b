"""The methods of a result that go beyond the end of its record."""

from __future__ import annotations

import xarray as xr

from rvmd_dask.accessor.result_access import ResultAccess


class GrowingMethods(ResultAccess):
    def update(
        self, data: xr.DataArray | xr.Dataset, *, progress: bool | None = None
    ) -> xr.Dataset:
        """Return the result, extended by the snapshots of ``data`` that come after its last one.

        The patterns, frequencies, labels and signs stay, as in an operational index. The last old
        coefficients are revised, and the energies follow. A warning says if the modes explain
        clearly less of the new data than they did of their own.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            The whole record as it is now, or only its new part. It has the variables, grid, units
            and calendar of the decomposed data. Only the new snapshots are read, and only once.
            Data without times must be the whole record.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        xarray.Dataset
            The longer result. Its variable ``update_share`` is the share of the new snapshots'
            energy that the modes explain. If nothing is new, the result is returned as it is.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> modes = data[:300].rvmd.decompose().rvmd.update(data)
        >>> modes.sizes["time"], round(float(modes.update_share), 2)
        (400, 1.0)
        """
        from rvmd_dask.analysis.growing.updating import update

        return update(self._result(), data, progress)

    def forecast(self, steps: int) -> xr.Dataset:
        """Return the modes over the next ``steps`` times, as a result.

        Lines and trends go on as they end, and a vector autoregression continues the rest. No data
        is read. Beyond its skill an oscillation fades to its mean, and a trend levels off.
        Unless you have selected modes, the bands, broad modes and trends also carry what can be
        foreseen of the residual. So ``reconstruct()`` gives the best forecast of the field.

        Parameters
        ----------
        steps : int
            The number of time steps.

        Returns
        -------
        xarray.Dataset
            A result at times in the input's calendar, with the coordinate ``lead`` in steps.

            - ``coefficient``, ``coefficient_error`` (time, mode): the forecast and its standard
              error, which comes from hindcasts within the record.
            - ``skill`` (time, mode): 1 less the hindcasts' mean squared error over the variance of
              the oscillation. At 0, the forecast is no better than the mean.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> ahead = data[:300].rvmd.decompose().rvmd.forecast(100)
        >>> round(float(ahead.time[0]), 2), round(float(ahead.skill.min()), 2)
        (3.0, 1.0)
        >>> round(float(abs(ahead.rvmd.reconstruct().values - data[300:].values).max()), 2)
        0.0
        """
        from rvmd_dask.analysis.growing.forecasting import forecast

        return forecast(self._result(), steps)
