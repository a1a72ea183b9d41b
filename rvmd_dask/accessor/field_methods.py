"""The methods of a result that turn its modes into fields, and fields into coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import xarray as xr

from rvmd_dask.accessor.result_access import ResultAccess
from rvmd_dask.common.path_types import PathLike


class FieldMethods(ResultAccess):
    def select(
        self,
        *,
        period: float | Sequence[float] | slice | None = None,
        frequency: float | Sequence[float] | slice | None = None,
        kind: str | Sequence[str] | None = None,
        harmonics_of: float | None = None,
    ) -> xr.Dataset:
        """Return the whole oscillations that meet all of the given conditions, as a result.

        Parameters
        ----------
        period : float, sequence of float or slice, optional
            In the result's unit of time. A slice takes a range with both its ends. A number takes
            the nearest oscillation, which must be within 1% of it, or within its own error, its
            width or the record's resolution.
        frequency : float, sequence of float or slice, optional
            The same, in cycles per unit of time.
        kind : str or sequence of str, optional
            Such as ``"line"`` or ``"trend"``, as in ``oscillations()``.
        harmonics_of : float, optional
            A frequency. This takes the peaks at its whole multiples, the first included, unless
            they are far wider than a harmonic would be.

        Returns
        -------
        xarray.Dataset
            A selection of the modes, with their labels. If nothing matches, the error names the
            periods that there are.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * (5 * t - x))
        >>> fast = np.cos(2 * np.pi * (16 * t - 2 * x))
        >>> data = (7 + slow + fast).assign_coords(time=t, x=x)
        >>> modes = data.rvmd.decompose()
        >>> modes.rvmd.select(period=0.2).mode.values.tolist()
        [1, 2]
        >>> modes.rvmd.select(frequency=slice(10, None), kind="line").mode.values.tolist()
        [3, 4]
        """
        from rvmd_dask.analysis.choosing import select

        return select(self._result(), period, frequency, kind, harmonics_of)

    def reconstruct(self, *, add_mean: bool = False, time: Any = None) -> xr.DataArray | xr.Dataset:
        """Return the sum of the modes, Σ_k φ_k(x) c_k(t).

        Select modes first to get only their part of the field.

        Parameters
        ----------
        add_mean : bool, default False
            Whether to add the time mean.
        time : scalar or array-like, optional
            One time or several within the record, as numbers or dates like the data's; by default
            the times of the snapshots. In a gap, the field is the modes' estimate.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            A lazy field with the type, dimensions, coordinates and units of the input. Any scaling
            by ``standardize`` is undone.

        Examples
        --------
        Separate the faster of two oscillations:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * 5 * t) * np.cos(2 * np.pi * x)
        >>> fast = np.cos(2 * np.pi * 20 * t) * np.sin(2 * np.pi * x)
        >>> data = (slow + fast).assign_coords(time=t, x=x)
        >>> modes = data.rvmd.decompose()
        >>> field = modes.sel(mode=2).rvmd.reconstruct()
        >>> round(float(field.sel(time=2, x=0.25)), 2), float(fast[200, 5])
        (1.0, 1.0)
        """
        from rvmd_dask.analysis.reconstruction import reconstruct

        return reconstruct(self._result(), add_mean, time)

    def remove_from(self, data: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
        """Return the data less the sum of the modes, lazily.

        Select modes first to remove only the seasons, a trend or the tides.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            Snapshots with the grid and units of the decomposed data, at times within the record.
            For later times, ``update`` the result first.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The data with its mean, attributes, chunks and missing values. Variables and points
            that have no modes stay as they are.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * (5 * t - x))
        >>> fast = np.cos(2 * np.pi * (16 * t - 2 * x))
        >>> data = (7 + slow + fast).assign_coords(time=t, x=x)
        >>> rest = data.rvmd.decompose().rvmd.select(frequency=5).rvmd.remove_from(data)
        >>> round(float(abs(rest - 7 - fast).max()), 2)
        0.0
        """
        from rvmd_dask.analysis.reconstruction import remove_from

        return remove_from(self._result(), data)

    def project(
        self, data: xr.DataArray | xr.Dataset, *, progress: bool | None = None
    ) -> xr.DataArray:
        """Return the coefficients of other snapshots, with φ and the frequencies held fixed.

        They are made as the result's own were, with the same filters and with events restored.
        The mean, the weights and the scales are those of the result. A warning says if there are
        too few snapshots to give the coefficients to 10%.

        Parameters
        ----------
        data : xarray.DataArray or xarray.Dataset
            Snapshots with the variables, grid and units of the decomposed data, at any times. They
            are read once. A snapshot with gaps is fitted by least squares on the values that it
            has, unless the modes were found with ``missing="mean"``.
        progress : bool, optional
            Whether to show a progress bar; by default only in a terminal or a notebook.

        Returns
        -------
        xarray.DataArray
            The coefficients over (time, mode), in the units of ``modes.coefficient``. The first and
            last values hold more noise, for as many steps as the attribute ``comment`` says.

        Examples
        --------
        A later record of the same wave, at three times the amplitude:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> modes = data.rvmd.decompose()
        >>> later = 3 * data.assign_coords(time=t + 4)
        >>> ratio = modes.rvmd.project(later).std("time") / modes.coefficient.std("time")
        >>> ratio.values.round(2)
        array([3., 3.])
        """
        from rvmd_dask.analysis.projection import project

        return project(self._result(), data, progress)

    def reconstruction_error(self) -> xr.Dataset:
        """Return the weighted norm of the residual of each snapshot.

        The residual is the centred snapshot less the sum of the modes. Its norm follows from inner
        products that the result holds, so the data is not read. With ``missing="fill"`` only the
        observed values count, which does take a read unless the result is loaded or stored.

        Returns
        -------
        xarray.Dataset
            - ``error`` (time): the norm of the residual, in the units of the coefficients.
            - ``relative_error`` (time): that norm over the norm of the centred snapshot.

            Both are NaN for snapshots that hold no data.

        Examples
        --------
        Of two waves with the amplitudes 4 and 3, the first leaves 3/5 of each snapshot:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = 4 * np.cos(2 * np.pi * (5 * t - x)) + 3 * np.cos(2 * np.pi * (20 * t - 2 * x))
        >>> errors = data.rvmd.decompose(2).rvmd.reconstruction_error()
        >>> round(float(errors.relative_error.median()), 2)
        0.6
        """
        from rvmd_dask.analysis.spectra import reconstruction_error

        return reconstruction_error(self._result())

    def to_vtk(
        self,
        path: PathLike,
        *,
        var: str | Sequence[str] | None = None,
        add_mean: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write the modes for ParaView, on their mesh, grid or points.

        This needs the extra ``mesh``, and the selected modes must fit in memory.

        Parameters
        ----------
        path : str or path-like
            A local file. A ``.vtu`` file gets one array per mode, the mean and the weights. A
            ``.pvd`` file lists the sum of the modes at each time, in files under ``<name>-steps``.
        var : str or sequence of str, optional
            The variables to write; by default all.
        add_mean : bool, default False
            Whether to add the time mean to a ``.pvd`` series.
        overwrite : bool, default False
            Whether to replace an existing file.

        Examples
        --------
        >>> import tempfile
        >>> import numpy as np, pyvista, xarray as xr, rvmd_dask
        >>> values = np.cos(np.arange(100))[:, None, None] * np.ones((2, 2))
        >>> data = xr.Dataset({"u": (("time", "y", "x"), values)}, {"y": [0, 1], "x": [0, 1]})
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     data.rvmd.decompose().rvmd.to_vtk(f"{directory}/modes.vtu")
        ...     grid = pyvista.read(f"{directory}/modes.vtu")
        >>> np.abs(grid["phi_u_1"]).round(2).tolist()
        [0.5, 0.5, 0.5, 0.5]
        """
        from rvmd_dask.analysis.hilbert import analytic_coefficients
        from rvmd_dask.io.paraview import to_vtk

        to_vtk(self._result(), path, var, add_mean, overwrite, analytic_coefficients)
