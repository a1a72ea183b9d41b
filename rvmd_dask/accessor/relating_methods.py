"""The methods of a result that relate it to other fields, to other results and to space."""

from __future__ import annotations

from collections.abc import Hashable

import xarray as xr

from rvmd_dask.accessor.result_access import ResultAccess


class RelatingMethods(ResultAccess):
    def regress(self, other: xr.DataArray | xr.Dataset) -> xr.Dataset:
        """Fit another field, point by point, to all oscillations by least squares.

        The model is other(x, t) ≈ mean(x) + Σ amplitude(x) · Re[z(t) exp(−i phase(x))]. Here z is
        the analytic signal of an oscillation's first coefficient, with a mean square of 1.

        Parameters
        ----------
        other : xarray.DataArray or xarray.Dataset
            Snapshots at the times of the modes, on any grid and in any chunks. They are read once,
            and missing values are left out. If only some times are common to both, those are used,
            with a warning.

        Returns
        -------
        xarray.Dataset
            Maps over ``oscillation`` and the spatial dimensions of ``other``:

            - ``amplitude``, ``phase``: in the units of ``other``, and in radians, with the
              conventions of ``oscillations()``.
            - ``explained``: the oscillation's share of the point's variance.
            - ``amplitude_error``: the standard error of the amplitude.

            For a Dataset they are ``amplitude_<name>`` and so on. They are lazy only if they are
            large. Then save them first, since each use would read ``other`` again.

        Examples
        --------
        The mode of a single sensor gives the amplitude of a wave at each point of a field:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> field = (4 * x * np.cos(2 * np.pi * (5 * t - x))).assign_coords(time=t, x=x)
        >>> sensor = np.cos(2 * np.pi * 5 * t).assign_coords(time=t)
        >>> maps = sensor.rvmd.decompose().rvmd.regress(field)
        >>> maps.amplitude.sel(oscillation=1, x=[0.25, 0.5, 0.75]).values.round(1)
        array([1., 2., 3.])
        """
        from rvmd_dask.analysis.relating.regression import regress

        return regress(self._result(), other)

    def composite(
        self, other: xr.DataArray | xr.Dataset, oscillation: int, bins: int = 8
    ) -> xr.DataArray | xr.Dataset:
        """Return the phase average of another field over one oscillation.

        Unlike ``regress``, this keeps the mean and the harmonics. Times at which the oscillation's
        envelope is below half its root mean square have no clear phase, and are left out.

        Parameters
        ----------
        other : xarray.DataArray or xarray.Dataset
            Snapshots at the times of the modes, on any grid and in any chunks. They are read once,
            and missing values are left out. If only some times are common to both, those are used,
            with a warning.
        oscillation : int
            The label of the oscillation in ``oscillations()``.
        bins : int, default 8
            The number of phase bins. The first is centred on the crest of the first mode's
            coefficient.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            The mean of ``other`` in each bin, in its units, with the dimension ``phase`` (radians)
            in place of time. The coordinate ``count`` has the number of snapshots in each bin.

        Examples
        --------
        With five samples to a cycle and five bins, the average is one cycle of the other signal:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> sensor = xr.DataArray(np.cos(2 * np.pi * np.arange(400) / 5), dims="time")
        >>> other = xr.DataArray(np.tile([7.0, 1, 0, 2, 4], 80), dims="time")
        >>> cycle = sensor.rvmd.decompose().rvmd.composite(other, oscillation=1, bins=5)
        >>> cycle.values.round(2)
        array([7., 1., 0., 2., 4.])
        """
        from rvmd_dask.analysis.relating.phase_average import composite

        return composite(self._result(), other, oscillation, bins)

    def compare(self, other_modes: xr.Dataset) -> xr.Dataset:
        """Match the oscillations with those of another result, by their patterns.

        The measure is the modal assurance criterion, MAC = |aᴴ W b|² / (aᴴ W a · bᴴ W b). Here a
        and b are the complex patterns, amplitude · exp(i phase), and W holds this result's weights.

        Parameters
        ----------
        other_modes : xarray.Dataset
            A result on the same grid, or a selection of its modes.

        Returns
        -------
        xarray.Dataset
            - ``mac`` (oscillation, other_oscillation): 1 for the same wave at any phase, 0.5
              between a travelling and a standing wave, and 0 for the opposite wave.
            - ``best_match`` (oscillation): the other oscillation of the largest ``mac``, however
              small that is.
            - ``frequency_ratio``, ``energy_ratio`` (oscillation): the frequency and the energy per
              snapshot of that match, over those of this oscillation.

        Examples
        --------
        The same pattern, 20% faster and with twice the amplitude:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> other = 2 * np.cos(2 * np.pi * (6 * t - x)).assign_coords(time=t, x=x)
        >>> table = data.rvmd.decompose().rvmd.compare(other.rvmd.decompose())
        >>> [round(table[name].item(), 1) for name in ("mac", "frequency_ratio", "energy_ratio")]
        [1.0, 1.2, 4.0]
        """
        from rvmd_dask.analysis.relating.comparison import compare
        from rvmd_dask.results.result import Result

        return compare(self._result(), Result(other_modes))

    def propagation(self, dim: Hashable) -> xr.Dataset:
        """Return the wavenumber and the phase speed of each oscillation along one dimension.

        A forward and a backward wave of one wavenumber are fitted to the whole pattern. Where the
        speed varies, select a region first.

        Parameters
        ----------
        dim : hashable
            A spatial dimension, or a coordinate along one. It may be uneven or descending.

        Returns
        -------
        xarray.Dataset
            - ``wavenumber`` (oscillation): in cycles per unit of the coordinate. It is negative if
              the wave travels towards smaller values.
            - ``phase_speed`` (oscillation): the frequency over the wavenumber, in units of the
              coordinate per unit of time. It is NaN where ``travelling`` is below 0.1.
            - ``travelling`` (oscillation): the difference of the two waves' amplitudes over their
              sum, from 0 for a standing wave to 1 for a travelling one.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - 2 * x)).assign_coords(time=t, x=x)
        >>> found = data.rvmd.decompose().rvmd.propagation("x")
        >>> [round(found[name].item(), 2) for name in ("wavenumber", "phase_speed", "travelling")]
        [2.0, 2.5, 1.0]
        """
        from rvmd_dask.analysis.relating.waves import propagation

        return propagation(self._result(), dim)
