"""The methods of ``.rvmd`` that apply to a result: analysis, export and figures."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, cast

import xarray as xr

from rvmd_dask.accessor.snapshot_methods import SnapshotMethods
from rvmd_dask.common.path_types import PathLike

if TYPE_CHECKING:
    from rvmd_dask.plot import Plots
    from rvmd_dask.results.result import Result


@xr.register_dataset_accessor("rvmd")
class DatasetMethods(SnapshotMethods):
    """The methods of ``modes.rvmd``, where ``modes`` is a result of ``decompose``.

    They work on a fresh or a reopened result, and on a selection like ``modes.sel(mode=[1, 2])``.
    An *oscillation* is a pair of modes that make one travelling wave, or a single mode. Frequencies
    are in cycles per unit of time. With ``runs``, "time" stands for that dimension and time.

    A Dataset may also hold snapshots, so ``decompose``, ``prepare`` and ``plan`` are here too.
    """

    def _result(self) -> Result:
        from rvmd_dask.results.result import Result

        return Result(self._data)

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

    def hilbert(self, *, bins: int = 128) -> xr.Dataset:
        """Return the envelope, phase and instantaneous frequency of each coefficient.

        They are those of the analytic signal c + i H(c), where H is the Hilbert transform. A
        complex coefficient is taken as its own analytic signal.

        Parameters
        ----------
        bins : int, default 128
            The number of frequencies in the Hilbert spectrum.

        Returns
        -------
        xarray.Dataset
            - ``amplitude`` (time, mode): the envelope, in the units of the coefficients.
            - ``phase`` (time, mode): the unwrapped phase, in radians.
            - ``instantaneous_frequency`` (time, mode): in cycles per unit of time.
            - ``growth_rate`` (time, mode): the rate of change of the envelope's logarithm, per unit
              of time, averaged over one cycle.
            - ``reliable`` (time, mode): whether the envelope exceeds two ``coefficient_error``.
              Where it does not, the phase and the two rates mean nothing.
            - ``spectrum`` (time, frequency): the Hilbert spectrum, which has each mode's squared
              amplitude in the bin of its instantaneous frequency.
            - ``marginal`` (frequency): the time mean of ``spectrum``.

        Examples
        --------
        A chirp whose frequency is 10 + t:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = (np.cos(2 * np.pi * (10 * t + t**2 / 2)) * x).assign_coords(time=t, x=x)
        >>> signals = data.rvmd.decompose(1, bandwidth=20).rvmd.hilbert()
        >>> signals.instantaneous_frequency.sel(mode=1, time=[1, 2, 3]).values.round(1)
        array([11., 12., 13.])
        """
        from rvmd_dask.analysis.hilbert import hilbert

        return hilbert(self._result(), bins)

    def correlation(self) -> xr.Dataset:
        """Return the maximum cross-correlation of every two coefficients, and its lag.

        Returns
        -------
        xarray.Dataset
            - ``correlation`` (mode, other_mode): the maximum over all lags, from 0 to 1.
            - ``phase_lag`` (mode, other_mode): that lag in cycles of ``mode``, within ±0.5. It is
              positive where ``other_mode`` follows ``mode``.

        Examples
        --------
        The two modes of a travelling wave are a quarter of a cycle apart:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> found = data.rvmd.decompose().rvmd.correlation().sel(mode=1, other_mode=2)
        >>> round(float(found.correlation), 1), round(abs(float(found.phase_lag)), 2)
        (1.0, 0.25)
        """
        from rvmd_dask.analysis.correlation import correlation

        return correlation(self._result())

    def pairs(self, *, min_correlation: float | None = None) -> xr.Dataset:
        """List the pairs of modes that make travelling waves.

        These are the pairs that the solver tied. In a result made without ``tie_pairs``, they are
        modes of about one frequency whose coefficients are 0.1 to 0.4 cycles apart, and whose φ are
        not parallel.

        Parameters
        ----------
        min_correlation : float, optional
            Leave out the pairs whose maximum cross-correlation is below this. By default no tied
            pair is left out, and other pairs need 0.9.

        Returns
        -------
        xarray.Dataset
            - ``modes`` (pair, member): the labels of the two modes.
            - ``frequency`` (pair): their mean frequency, in cycles per unit of time.
            - ``correlation``, ``phase_lag`` (pair): as in ``correlation()``; the lag is in cycles.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> pairs = data.rvmd.decompose().rvmd.pairs()
        >>> pairs.modes.values.tolist(), pairs.frequency.values.round(2).tolist()
        ([[1, 2]], [5.0])
        """
        from rvmd_dask.analysis.correlation import pairs

        return pairs(self._result(), min_correlation)

    def oscillations(self) -> xr.Dataset:
        """Describe each pair, and each single mode, by a map of amplitude and a map of phase.

        The field of an oscillation is about amplitude(x) · envelope(t) · cos(angle(t) − phase(x)).
        The envelope has a mean square of 1, and the angle is that of the first mode's coefficient.
        So the phase rises in the direction in which a wave travels.

        Returns
        -------
        xarray.Dataset
            Variables over ``oscillation``, which counts from 1. What does not apply is NaN.

            - ``amplitude``, ``phase`` (oscillation, space): in the data's units, and in radians.
              They are lazy if φ is. For a Dataset they are ``amplitude_<name>`` and so on.
            - ``envelope``, ``angle`` (time, oscillation): without a unit, and in unwrapped radians.
              For a mode that does not oscillate, envelope · cos(angle) is just its coefficient,
              scaled.
            - ``modes`` (oscillation, member): the labels of the modes. The second is 0 if there is
              only one.
            - ``frequency``, ``period``: in cycles per unit of time, and in that unit. A trend or a
              single bump has no period.
            - ``energy``, ``share``: the energy of the field, and its share of the data's energy.
            - ``kind``: ``"line"`` for a steady tone; ``"band"`` for a significant peak with a width
              of its own; ``"broad"`` for a pattern that dominates a band without a peak;
              ``"trend"``; ``"background"`` for none of these; or ``"untested"``, as for POD.
            - ``p_value``: the significance of the peak, allowing for the search over frequencies.
            - ``frequency_error``: the standard error of the mean frequency over this record.
            - ``bandwidth``: the half-power width of the filter.
            - ``linewidth``: the half-power width of a band, which is twice its damping ratio times
              its frequency.
            - ``direction``: the energy at positive frequencies less that at negative ones, over
              their sum. It is 1 if u + iv turns anticlockwise, and 0 for real data.

        Examples
        --------
        A wave of amplitude 3, whose phase rises by a quarter of a cycle from x = 0 to x = 0.25:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = 3 * np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> wave = data.rvmd.decompose().rvmd.oscillations().sel(oscillation=1)
        >>> wave.kind.item(), round(float(wave.period), 3), round(float(wave.amplitude.mean()), 1)
        ('line', 0.2, 3.0)
        >>> turn = wave.phase.sel(x=0.25) - wave.phase.sel(x=0)
        >>> round(float(turn) / (2 * np.pi) % 1, 2)
        0.25
        """
        from rvmd_dask.analysis.oscillations import oscillations

        return oscillations(self._result())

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

    def envelope_correlation(self) -> xr.Dataset:
        """Return the strongest correlation between the envelopes of every two oscillations.

        Lags go up to a quarter of the record, and the times near its ends and gaps are left out.
        There is no test of significance.

        Returns
        -------
        xarray.Dataset
            - ``correlation`` (oscillation, other_oscillation): Pearson's coefficient. It is
              positive for oscillations that grow together, and negative for those that take turns.
            - ``lag`` (oscillation, other_oscillation): the lag of that correlation, in the unit of
              time. It is positive where ``other_oscillation`` follows.

            Both are NaN for a trend, and for an envelope that varies by less than 1%.

        Examples
        --------
        A burst at the frequency 10, and one at 30 that comes 0.3 later:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> first = np.exp(-4 * (t - 1.8) ** 2) * np.cos(2 * np.pi * 10 * t) * x
        >>> second = np.exp(-4 * (t - 2.1) ** 2) * np.cos(2 * np.pi * 30 * t) * (1 - x)
        >>> modes = (first + second).assign_coords(time=t).rvmd.decompose(2, bandwidth=5)
        >>> found = modes.rvmd.envelope_correlation().sel(oscillation=1, other_oscillation=2)
        >>> round(float(found.correlation), 2), round(float(found.lag), 2)
        (1.0, 0.3)
        """
        from rvmd_dask.analysis.relating.envelopes import envelope_correlation

        return envelope_correlation(self._result())

    def modulation(self) -> xr.DataArray:
        """Return the correlation of each mode's envelope with the coefficient of each slow mode.

        A value near 1 or −1 means that the slow mode modulates the amplitude of the other.
        A mode that does not oscillate has no envelope, and gets NaN.

        Returns
        -------
        xarray.DataArray
            Pearson's coefficient over (mode, slow_mode). It is NaN unless ``slow_mode`` has at most
            a quarter of the frequency of ``mode``. Modes that are slow for no other are not listed.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = np.cos(2 * np.pi * t)
        >>> fast = (1 + slow / 2) * np.cos(2 * np.pi * 20 * t)
        >>> data = slow * np.cos(2 * np.pi * x) + fast * np.sin(2 * np.pi * x)
        >>> data = data.assign_coords(time=t)
        >>> found = data.rvmd.decompose(2, bandwidth=5).rvmd.modulation()
        >>> round(abs(float(found.sel(mode=2, slow_mode=1))), 2)
        1.0
        """
        from rvmd_dask.analysis.hilbert import modulation

        return modulation(self._result())

    def psd(self) -> xr.DataArray:
        """Return the power spectral density (PSD) of the sum of the modes.

        It is one-sided, unwindowed, and averaged over the points with their weights, like the
        data's own PSD in ``modes.psd``. Its sum times the bin width is the mean variance.

        Returns
        -------
        xarray.DataArray
            The PSD over ``frequency``, in the data's units squared per unit of frequency.

        Examples
        --------
        A wave of amplitude 1 has the variance 0.5:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> psd = data.rvmd.decompose().rvmd.psd()
        >>> float(psd.idxmax()), round(float(psd.sum() * psd.frequency[1]), 2)
        (5.0, 0.5)
        """
        from rvmd_dask.analysis.spectra import psd

        return psd(self._result())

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

    @property
    def plot(self) -> Plots:
        """Return the figures of a result or of a scan, which need the extra ``plot``.

        Returns
        -------
        Plots
            An object with one method per figure. Begin with ``modes.rvmd.plot.summary()``.

        Examples
        --------
        The two coefficients of a travelling wave of unit norm trace the unit circle:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> from matplotlib.figure import Figure
        >>> angle = 2 * np.pi * np.arange(400) / 20
        >>> data = xr.DataArray(np.c_[np.cos(angle), np.sin(angle)], dims=("time", "x"))
        >>> ax = data.rvmd.decompose().rvmd.plot.phase_portrait([1, 2], ax=Figure().add_subplot())
        >>> ax.dataLim.extents.round(1)
        array([-1., -1.,  1.,  1.])
        """
        from rvmd_dask.plot import Plots

        return Plots(cast(xr.Dataset, self._data))
