"""``.rvmd`` on DataArray and Dataset.

Every method only hands over, and imports what it needs then, so that the package loads quickly.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, cast

import xarray as xr

from rvmd_dask.common.checks import suggests_keywords
from rvmd_dask.common.keywords import (
    AUTO,
    Callback,
    ModeCount,
    ReadOptions,
    SolveOptions,
    Start,
    Weights,
)
from rvmd_dask.common.path_types import PathLike, StorageOptions

if TYPE_CHECKING:
    from rvmd_dask.engine.planning.plan import Plan
    from rvmd_dask.plot import Plots
    from rvmd_dask.results.result import Result
    from rvmd_dask.workflow.preparation import Preparation
    from rvmd_dask.workflow.prepared import Prepared


@xr.register_dataarray_accessor("rvmd")
class SnapshotMethods:
    """What can be done with snapshots."""

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def _preparation(self, keywords: dict[str, Any]) -> Preparation:
        from rvmd_dask.workflow.preparation import Preparation

        return Preparation(self._data, ReadOptions.among(keywords))

    @suggests_keywords
    def decompose(
        self,
        n_modes: ModeCount = "auto",
        *,
        alpha: float | None = None,
        bandwidth: float | None = None,
        init: Start = "greedy",
        max_frequency: float | None = None,
        seed: int = 0,
        tol: float | None = None,
        max_sweeps: int = 10_000,
        accelerate: bool = True,
        tie_pairs: bool | None = None,
        callback: Callback = None,
        dim: Hashable | None = None,
        runs: Hashable | None = None,
        weights: Weights = None,
        center: bool = True,
        standardize: bool = False,
        missing: str = "raise",
        time_unit: str | None = None,
        boundary: str | None = None,
        method: str = "auto",
        precision: str = "auto",
        checkpoint: PathLike | None = None,
        scratch: PathLike | bool | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Split the data into spatial patterns with narrow-band time coefficients.

        The keywords from ``dim`` on are those of ``prepare``. Frequencies are in cycles per unit
        of the time coordinate.

        Args:
            n_modes: How many modes; a travelling wave in real data takes two. ``"auto"`` takes
                the significant peaks and the patterns that dominate the rest, or as many as
                ``init`` lists, and says what it chose in the attribute ``mode_choice``. If
                nothing stands out, it warns and the result has no modes.
            alpha: The paper's filtering parameter, for frequency in cycles per sample.
            bandwidth: The filter's half-power width, in place of ``alpha``. A number for either
                holds for all modes. By default each oscillation gets its own from the data.
            init: ``"greedy"`` (the default), ``"uniform"``, ``"quadratic"``, ``"random"``,
                a list of frequencies, or an earlier result.
            max_frequency: The highest start frequency; by default Nyquist. With the greedy
                start it also bounds the final frequencies.
            seed: Of ``init="random"``; by default 0.
            tol: Stop when a sweep changes the modes by less; by default 1e-5. Unless it is
                given, a large solve does not wait for spare modes, or for faint and slow ones.
                A streamed solve also refines until each field is right to ``tol``, or else to 1%.
            max_sweeps: Stop, and warn, after so many sweeps; by default 10000.
            accelerate: False gives the paper's algorithm: plain descent and, unless they are
                set, ``tie_pairs=False``, ``boundary="mirror"`` and a bandwidth of 15 Fourier bins.
            tie_pairs: Whether the two modes of an oscillation share one frequency and are
                charged for their sum (the default), which keeps their energies true.
            callback: Called with a ``Sweep`` after each one; returns True to stop.

        Returns:
            A plain Dataset with ``phi`` (or ``phi_<name>``), ``coefficient``, ``frequency``
            and ``energy``. φ is lazy where the input is.

        Examples:
            >>> import numpy as np
            >>> t, x = np.arange(400) * 0.01, np.linspace(0, 1, 30)
            >>> slow = np.outer(np.sin(2 * np.pi * 3 * t), x)
            >>> fast = np.outer(np.sin(2 * np.pi * 20 * t), 1 - x)
            >>> field = xr.DataArray(slow + fast, {"time": t, "x": x})
            >>> field.rvmd.decompose().frequency.values.round(1)
            array([ 3., 20.])
        """
        return self._preparation(locals()).decompose(n_modes, SolveOptions.among(locals()))

    @suggests_keywords
    def prepare(
        self,
        *,
        dim: Hashable | None = None,
        runs: Hashable | None = None,
        weights: Weights = None,
        center: bool = True,
        standardize: bool = False,
        missing: str = "raise",
        time_unit: str | None = None,
        boundary: str | None = None,
        method: str = "auto",
        precision: str = "auto",
        checkpoint: PathLike | None = None,
        scratch: PathLike | bool | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> Prepared:
        """Read the data once, for any number of decompositions.

        Args:
            dim: The time dimension, or a coordinate along it; found if not given.
            runs: A dimension of independent runs or ensemble members, which share φ, the
                frequencies and the mean. Shorter runs may be padded with NaN.
            weights: Of the spatial inner product: a DataArray, a variable's name,
                ``"volume"``, ``"coslat"``, or a mapping with one of these, or a number, per
                variable. A variable with the weight 0 gets its patterns by regression.
            center: Whether to remove each point's time mean (the default).
            standardize: Whether to give each variable unit total variance.
            missing: For points with gaps: ``"raise"`` (the default); ``"fill"``, which fits the
                modes to the values that there are, in some six more reads; ``"drop"``; or
                ``"mean"``. Points that are always NaN, and snapshots that are NaN everywhere, are
                always left out.
            time_unit: Frequencies are in cycles per this, such as ``"day"``.
            boundary: What lies beyond the ends of the record. ``"free"`` (the default) assumes
                nothing; or ``"mirror"``, as in the paper; or ``"periodic"``.
            method: ``"gram"`` and ``"memory"`` are exact. ``"streaming"`` reads chunks of any
                shape in place, a few times, and is right to about 1%. ``"auto"`` (the default)
                streams large data where that is sooner or saves a copy.
            precision: Of the products: ``"single"``, ``"double"``, or ``"auto"`` (the default),
                which is single for large data of 32 bits or fewer. Sums are always double.
            checkpoint: A directory or URL from which a killed run goes on.
            scratch: A directory or URL that all workers reach, for a temporary copy of the data if
                the method needs one; by default Dask's temporary directory. False reads the input
                repeatedly instead.
            storage_options: For fsspec, to reach ``checkpoint`` and ``scratch``.
            progress: Whether to show bars; by default only in a terminal or notebook.
        """
        from rvmd_dask.workflow.prepared import Prepared

        return Prepared(self._preparation(locals()).prepare())

    @suggests_keywords
    def plan(
        self,
        n_modes: ModeCount | None = None,
        *,
        alpha: float | None = None,
        bandwidth: float | None = None,
        init: Start = "greedy",
        max_frequency: float | None = None,
        seed: int = 0,
        tol: float | None = None,
        max_sweeps: int = 10_000,
        accelerate: bool = True,
        tie_pairs: bool | None = None,
        callback: Callback = None,
        dim: Hashable | None = None,
        runs: Hashable | None = None,
        weights: Weights = None,
        center: bool = True,
        standardize: bool = False,
        missing: str = "raise",
        time_unit: str | None = None,
        boundary: str | None = None,
        method: str = "auto",
        precision: str = "auto",
        checkpoint: PathLike | None = None,
        scratch: PathLike | bool | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> Plan:
        """Show the passes, memory and scratch space of ``decompose``, without reading data.

        It assumes 10 modes if their number is not given.
        """
        return self._preparation(locals()).plan(
            AUTO if n_modes is None else n_modes, SolveOptions.among(locals())
        )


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


@xr.register_datatree_accessor("rvmd")
class TreeMethods:
    """A DataTree is not decomposed as a whole: these say how to choose one of its Datasets."""

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    def decompose(self, *_: Any, **__: Any) -> NoReturn:
        paths = [node.path for node in self._tree.subtree if node.data_vars] or ["/"]
        raise ValueError(
            f"rvmd works on one Dataset of a DataTree. Its groups with data are {paths}: call, for "
            f"instance, data[{paths[0]!r}].to_dataset().rvmd.decompose()."
        )

    prepare = plan = decompose
