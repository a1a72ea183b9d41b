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
    """A Dataset may hold snapshots or a result, whole or a selection of its modes."""

    def _result(self) -> Result:
        from rvmd_dask.results.result import Result

        return Result(self._data)

    def reconstruct(self, *, add_mean: bool = False, time: Any = None) -> xr.DataArray | xr.Dataset:
        """The sum of the modes: lazy, and shaped, scaled and labelled like the input.

        Args:
            add_mean: Whether to add the time mean.
            time: One time or several within the record, as numbers or dates like the data's;
                by default the snapshots' own. In a gap this is the modes' estimate.
        """
        from rvmd_dask.analysis.reconstruction import reconstruct

        return reconstruct(self._result(), add_mean, time)

    def project(
        self, data: xr.DataArray | xr.Dataset, *, progress: bool | None = None
    ) -> xr.DataArray:
        """The coefficients of other snapshots, with φ and the frequencies held fixed.

        Reads ``data`` once. The mean, weights and scales are those of the fit. Snapshots with
        gaps are fitted by least squares on the values that they have, unless the modes were
        found with ``missing="mean"``. Other units are refused. A warning says if the snapshots
        are too few to give the coefficients to 10%. The first and last values are less sure, for
        as many steps as the attribute ``comment`` says.
        """
        from rvmd_dask.analysis.projection import project

        return project(self._result(), data, progress)

    def hilbert(self, *, bins: int = 128) -> xr.Dataset:
        """Hilbert spectral analysis of the coefficients.

        Returns:
            ``amplitude``, ``phase`` (radians, unwrapped), ``instantaneous_frequency`` and
            ``reliable`` (False near the ends and in gaps) over time and mode; ``spectrum``, the
            squared amplitude on a grid of ``bins`` frequencies; and ``marginal``, its time mean.
        """
        from rvmd_dask.analysis.hilbert import hilbert

        return hilbert(self._result(), bins)

    def correlation(self) -> xr.Dataset:
        """The maximum cross-``correlation`` and the ``phase_lag`` in cycles, for all modes.

        The lag is positive where ``other_mode`` follows ``mode``.
        """
        from rvmd_dask.analysis.correlation import correlation

        return correlation(self._result())

    def pairs(self, *, min_correlation: float | None = None) -> xr.Dataset:
        """Travelling waves: the tied pairs or, in a result made without ``tie_pairs``, like
        modes about a quarter cycle apart.

        Args:
            min_correlation: Leave out pairs below this. By default no tied pair is left out,
                and other pairs need 0.9.

        Returns:
            Per ``pair``: its two ``modes``, their ``frequency``, ``correlation`` and
            ``phase_lag``.
        """
        from rvmd_dask.analysis.correlation import pairs

        return pairs(self._result(), min_correlation)

    def oscillations(self) -> xr.Dataset:
        """Each pair, and each lone mode, as one oscillation with maps of amplitude and phase.

        Its field is about ``amplitude * envelope(t) * cos(angle(t) - phase)``, where the
        envelope has a mean square of 1 and the angle is that of the first mode's coefficient.
        So the phase rises in the direction in which a wave travels.

        Returns:
            Per ``oscillation``: its ``modes`` (the second is 0 for a lone one), ``frequency``,
            ``period``, ``energy``, the ``share`` of the data's energy, and the maps ``amplitude``
            (in the data's units) and ``phase`` (radians), named like φ and lazy where it is.

            What to believe of it: its ``kind`` (line, band, broad, trend, background or
            untested), a ``p_value`` that allows for the search, the standard
            ``frequency_error``, its filter's ``bandwidth``, and the ``linewidth`` of a band,
            which is twice its damping ratio times its frequency. What does not apply is NaN.

            ``direction`` is the energy at positive frequencies less that at negative ones, over
            their sum: 1 if u + iv turns anticlockwise, and 0 for real data.
        """
        from rvmd_dask.analysis.oscillations import oscillations

        return oscillations(self._result())

    def regress(self, other: xr.DataArray | xr.Dataset) -> xr.Dataset:
        """Fit another field, point by point, to all oscillations and their quadratures.

        Args:
            other: Snapshots at the same times, on any grid and in any chunks. They are read once.
                Missing values are left out.

        Returns:
            Maps per ``oscillation``, named by variable as in ``oscillations``: ``amplitude`` and
            ``phase``, with the same conventions; ``explained``, the share of the point's variance;
            and ``amplitude_error``, one standard error. They are lazy only if they are large;
            then save them first, since each use would read ``other``.
        """
        from rvmd_dask.analysis.relating.regression import regress

        return regress(self._result(), other)

    def composite(
        self, other: xr.DataArray | xr.Dataset, oscillation: int, bins: int = 8
    ) -> xr.DataArray | xr.Dataset:
        """The phase average of another field over one oscillation, harmonics included.

        Times at which the envelope is below half its root mean square are left out.

        Args:
            other: As for ``regress``.
            oscillation: Its label in ``oscillations``.
            bins: The number of phases. The first is centred on the crest of the first mode's
                coefficient.

        Returns:
            The mean of ``other`` over the dimension ``phase`` (radians) in place of time. The
            coordinate ``count`` has the snapshots in each bin.
        """
        from rvmd_dask.analysis.relating.phase_average import composite

        return composite(self._result(), other, oscillation, bins)

    def compare(self, other_modes: xr.Dataset) -> xr.Dataset:
        """Match the oscillations with those of another result on the same grid.

        Returns:
            ``mac``, the modal assurance criterion of the complex patterns with this result's
            weights, over ``oscillation`` and ``other_oscillation``. It is 1 for the same wave, and
            0 for the opposite one. For each ``oscillation``, its ``best_match``, and that one's
            frequency and energy per snapshot over its own: ``frequency_ratio``, ``energy_ratio``.
        """
        from rvmd_dask.analysis.relating.comparison import compare
        from rvmd_dask.results.result import Result

        return compare(self._result(), Result(other_modes))

    def propagation(self, dim: Hashable) -> xr.Dataset:
        """How each oscillation moves along a dimension, or along a coordinate of one.

        Returns:
            Per ``oscillation``: the ``wavenumber`` in cycles per unit of the coordinate; the
            ``phase_speed``, which is the frequency over that, and positive towards larger values;
            and ``travelling``, from 0 for a standing wave to 1. Below 0.1 the speed is NaN.
        """
        from rvmd_dask.analysis.relating.waves import propagation

        return propagation(self._result(), dim)

    def envelope_correlation(self) -> xr.Dataset:
        """Which oscillations wax and wane together (positive) or in turn (negative).

        Returns:
            The strongest ``correlation`` of the envelopes, and its ``lag`` in the unit of time,
            over ``oscillation`` and ``other_oscillation``. The lag is positive where the other
            follows. Both are NaN for what has no envelope that varies, clear of the ends.
        """
        from rvmd_dask.analysis.relating.envelopes import envelope_correlation

        return envelope_correlation(self._result())

    def modulation(self) -> xr.DataArray:
        """The correlation of each mode's envelope with the coefficient of each slow mode.

        NaN unless ``slow_mode`` has at most a quarter of the frequency of ``mode``.
        """
        from rvmd_dask.analysis.hilbert import modulation

        return modulation(self._result())

    def psd(self) -> xr.DataArray:
        """The spatially averaged PSD of the sum of the modes. The data's is ``modes.psd``."""
        from rvmd_dask.analysis.spectra import psd

        return psd(self._result())

    def reconstruction_error(self) -> xr.Dataset:
        """Per snapshot, the weighted norm of what the modes miss: ``error``, and
        ``relative_error`` over the norm of that (centred) snapshot. With ``missing="fill"`` only
        real values count, which takes a read unless the result is loaded or stored."""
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

        Args:
            path: A ``.vtu`` file gets one array per mode, the mean and the weights. A ``.pvd``
                file lists the sum of the modes at each time, in files under ``<name>-steps``.
            var: The variable or variables to write; by default all.
            add_mean: Whether to add the time mean to a time series.
            overwrite: Whether to replace an existing file.
        """
        from rvmd_dask.analysis.hilbert import analytic_coefficients
        from rvmd_dask.io.paraview import to_vtk

        to_vtk(self._result(), path, var, add_mean, overwrite, analytic_coefficients)

    @property
    def plot(self) -> Plots:
        """Figures of a result or a scan."""
        from rvmd_dask.plot import Plots

        return Plots(cast(xr.Dataset, self._data))
