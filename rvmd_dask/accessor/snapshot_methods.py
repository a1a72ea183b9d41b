"""The methods of ``.rvmd`` that apply to snapshots: ``decompose``, ``prepare`` and ``plan``."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NoReturn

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
    from rvmd_dask.workflow.plan import Plan
    from rvmd_dask.workflow.preparation import Preparation
    from rvmd_dask.workflow.prepared import Prepared


@xr.register_dataarray_accessor("rvmd")
class SnapshotMethods:
    """The methods of ``data.rvmd``, where ``data`` is a DataArray or a Dataset of snapshots.

    A snapshot is the data at one time. Begin with ``decompose``. Use ``prepare`` to try several
    settings on one read of the data, and ``plan`` to see the cost of a large job first.
    """

    def __init__(self, data: xr.DataArray | xr.Dataset) -> None:
        self._data = data

    def _preparation(self, keywords: dict[str, Any]) -> Preparation:
        from rvmd_dask.workflow.preparation import Preparation

        return Preparation(self._data, ReadOptions.from_mapping(keywords))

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

        This is the reduced-order variational mode decomposition (RVMD) of Liao et al. (2023),
        which is "the paper" below. It fits

            data(x, t) ≈ mean(x) + Σ_k φ_k(x) c_k(t),

        where a band-pass filter keeps each coefficient c_k near a central frequency of its own.
        In real data a standing oscillation takes one mode, and a travelling wave takes a pair.

        No argument is needed. The data may be in memory or lazy, in any chunks, and may have any
        dimensions besides time. The numeric variables of a Dataset that vary in time are decomposed
        together. All frequencies and bandwidths are in cycles per unit of time; see ``time_unit``.

        Parameters
        ----------
        n_modes : int or "auto", default "auto"
            The number of modes. ``"auto"`` takes the significant peaks of the spectrum and the
            patterns that dominate the rest, up to 64 modes, or else as many as ``init`` lists. If
            nothing stands out, it warns and the result has no modes.
        alpha : float, optional
            The paper's filtering parameter α, one for all modes. A larger α gives a narrower
            filter: bandwidth × time step = √((2√2 − 2) / α). By default each oscillation gets its
            own filter from the data.
        bandwidth : float, optional
            The half-power width of the filter, one for all modes, in place of ``alpha``. It should
            exceed the fastest modulation of interest, and be smaller than the gap between tones
            that are to be separated.
        init : str, sequence of float or xarray.Dataset, default "greedy"
            The first guess. ``"greedy"`` starts from what stands out in the data, and adds any
            further mode where it explains most. ``"uniform"``, ``"quadratic"`` (denser at low
            frequencies) and ``"random"`` spread the start frequencies up to ``max_frequency``.
            A list gives one start frequency per mode. An earlier result is continued.
        max_frequency : float, optional
            The highest start frequency; by default the Nyquist frequency. With the greedy start,
            or an earlier result on the same times, it also bounds the final frequencies.
        seed : int, default 0
            The seed of ``init="random"``.
        tol : float, optional
            Stop when a sweep, which is one update of all modes, changes them by less than this
            fraction. By default it is 1e-5, or more if that is far below the statistical error of
            the patterns. Unless it is given, a large solve does not wait for modes that only fit
            noise, or for faint ones that converge slowly. A streamed solve also reads the data
            again until each oscillation's field is right to ``tol``, by default to 1%.
        max_sweeps : int, default 10000
            Stop, and warn, after so many sweeps.
        accelerate : bool, default True
            Whether to use quasi-Newton steps. False gives the paper's algorithm: plain descent and,
            unless they are set, ``tie_pairs=False``, ``boundary="mirror"`` and a bandwidth of 15
            Fourier bins (fewer on a short record).
        tie_pairs : bool, optional
            Whether the two modes of a travelling wave share one frequency and are penalised for
            their sum, which keeps their energies true. By default it follows ``accelerate``.
        callback : callable, optional
            A function that is called with a ``rvmd_dask.Sweep`` after each sweep. It may return
            True to stop the solve.
        dim : hashable, optional
            The time dimension, or a coordinate along it. By default it is found by its name, its
            type or its CF attributes. The times may have gaps and uneven steps.
        runs : hashable, optional
            A dimension of independent runs or ensemble members, which share φ, the frequencies and
            the mean. Shorter runs may be padded with NaN.
        weights : xarray.DataArray, str or mapping, optional
            The weights of the spatial inner product, such as cell areas (not their square roots).
            Give a DataArray, the name of a variable or coordinate, ``"volume"``, ``"coslat"``, or a
            mapping with one of these, or a number, for each variable. A variable with the weight 0
            does not affect the modes, and gets its patterns by regression.
        center : bool, default True
            Whether to remove each point's time mean.
        standardize : bool, default False
            Whether to give each variable unit total variance. Use it if their units differ.
        missing : {"raise", "fill", "drop", "mean"}, default "raise"
            What to do with points that are NaN at some times. ``"fill"`` fits the modes to the
            values that there are, in about six more reads. ``"drop"`` leaves those points out.
            ``"mean"`` puts in each point's mean, which damps the modes. Points that are always NaN,
            and snapshots that are NaN everywhere, are left out in any case.
        time_unit : str, optional
            The unit of time, such as ``"day"``; frequencies are in cycles per this unit. By default
            numeric times keep their ``units``, and dates get seconds, days or years by their step.
            Without a time coordinate the unit is one sample.
        boundary : {"free", "mirror", "periodic"}, optional
            What lies beyond the ends of the record. The default, ``"free"``, assumes nothing.
            ``"mirror"`` reflects the record, as in the paper. ``"periodic"`` repeats it.
        method : {"auto", "gram", "memory", "streaming"}, default "auto"
            ``"gram"`` holds the inner products of all snapshots, and ``"memory"`` the snapshots
            themselves; both are exact. ``"streaming"`` reads chunks of any shape in place, a few
            times, and is right to about 1%. ``"auto"`` streams large data where that is faster or
            saves a copy.
        precision : {"auto", "single", "double"}, default "auto"
            The precision of the matrix products. ``"auto"`` is single for large data of 32 bits or
            fewer. Sums are always in double precision.
        checkpoint : str or path-like, optional
            A directory or URL in which progress is saved. The same call resumes from it.
        scratch : str, path-like or False, optional
            A directory or URL that all workers reach, for a temporary copy of the data if the
            method needs one; by default Dask's temporary directory. With False, the input is read
            repeatedly instead.
        storage_options : mapping, optional
            The options with which fsspec reaches ``checkpoint`` and ``scratch``.
        progress : bool, optional
            Whether to show progress bars; by default only in a terminal or a notebook.

        Returns
        -------
        xarray.Dataset
            The result, which can be selected and saved like any Dataset. ``mode`` counts from 1 by
            rising frequency. The main variables are:

            - ``phi`` (mode, space): the patterns φ, of unit weighted norm. They are lazy if the
              input is, and then take one more read of the data to compute or save.
            - ``coefficient`` (time, mode): the coefficients c. They have the data's units, unless
              the data is weighted or standardized.
            - ``frequency`` (mode): the central frequencies, in cycles per unit of time.
            - ``energy`` (mode): the sum of |c|² over the snapshots.
            - ``energy_ratio`` (mode): each mode's share of the energy of all modes.
            - ``time_mean`` (space): the mean that was removed, in the data's units.
            - ``psd`` (psd_frequency): the data's power spectral density, averaged over space.

            For a Dataset there is a ``phi_<name>`` and a ``time_mean_<name>`` for each variable.
            The attribute ``energy_captured`` is the share of the data's energy that the modes
            explain, and ``mode_choice`` says what ``"auto"`` chose. The manual's page "The result
            and its format" lists the rest. The result's own ``.rvmd`` analyses and plots it: begin
            with ``modes.rvmd.oscillations()`` and ``modes.rvmd.plot.summary()``.

        Raises
        ------
        ValueError
            If the data or an argument cannot be used. The message says what to change.

        Warns
        -----
        RVMDWarning
            If the result is doubtful, for instance if it has not converged. The attribute
            ``warnings`` keeps the messages.

        References
        ----------
        Z.-M. Liao, Z. Zhao, L.-B. Chen, Z.-H. Wan, N.-S. Liu and X.-Y. Lu, "Reduced-order
        variational mode decomposition", Journal of Fluid Mechanics 966, A7 (2023).

        Examples
        --------
        Two standing oscillations, with 5 and 20 cycles per unit of time and amplitudes of 2 and 1:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * 5 * t) * np.cos(2 * np.pi * x)
        >>> fast = np.cos(2 * np.pi * 20 * t) * np.sin(2 * np.pi * x)
        >>> data = (slow + fast).assign_coords(time=t, x=x)
        >>> modes = data.rvmd.decompose()
        >>> modes.frequency.values.round(2)
        array([ 5., 20.])
        >>> modes.energy_ratio.values.round(2)
        array([0.8, 0.2])
        >>> modes.phi.dims, modes.coefficient.dims
        (('mode', 'x'), ('time', 'mode'))

        Only the stronger one, with a filter of a given width:

        >>> data.rvmd.decompose(1, bandwidth=2).frequency.values.round(1)
        array([5.])
        """
        return self._preparation(locals()).decompose(n_modes, SolveOptions.from_mapping(locals()))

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

        Reading is usually the expensive step, so use this to try several settings. The keywords are
        those of ``decompose`` that concern the data; ``Prepared.decompose`` takes the others.

        Parameters
        ----------
        dim : hashable, optional
            The time dimension, or a coordinate along it. By default it is found by its name, its
            type or its CF attributes. The times may have gaps and uneven steps.
        runs : hashable, optional
            A dimension of independent runs or ensemble members, which share φ, the frequencies and
            the mean. Shorter runs may be padded with NaN.
        weights : xarray.DataArray, str or mapping, optional
            The weights of the spatial inner product, such as cell areas (not their square roots).
            Give a DataArray, the name of a variable or coordinate, ``"volume"``, ``"coslat"``, or a
            mapping with one of these, or a number, for each variable. A variable with the weight 0
            does not affect the modes, and gets its patterns by regression.
        center : bool, default True
            Whether to remove each point's time mean.
        standardize : bool, default False
            Whether to give each variable unit total variance. Use it if their units differ.
        missing : {"raise", "fill", "drop", "mean"}, default "raise"
            What to do with points that are NaN at some times. ``"fill"`` fits the modes to the
            values that there are, in about six more reads. ``"drop"`` leaves those points out.
            ``"mean"`` puts in each point's mean, which damps the modes. Points that are always NaN,
            and snapshots that are NaN everywhere, are left out in any case.
        time_unit : str, optional
            The unit of time, such as ``"day"``; frequencies are in cycles per this unit. By default
            numeric times keep their ``units``, and dates get seconds, days or years by their step.
            Without a time coordinate the unit is one sample.
        boundary : {"free", "mirror", "periodic"}, optional
            What lies beyond the ends of the record. The default, ``"free"``, assumes nothing.
            ``"mirror"`` reflects the record, as in the paper. ``"periodic"`` repeats it.
        method : {"auto", "gram", "memory", "streaming"}, default "auto"
            ``"gram"`` holds the inner products of all snapshots, and ``"memory"`` the snapshots
            themselves; both are exact. ``"streaming"`` reads chunks of any shape in place, a few
            times, and is right to about 1%. ``"auto"`` streams large data where that is faster or
            saves a copy.
        precision : {"auto", "single", "double"}, default "auto"
            The precision of the matrix products. ``"auto"`` is single for large data of 32 bits or
            fewer. Sums are always in double precision.
        checkpoint : str or path-like, optional
            A directory or URL in which progress is saved. The same call resumes from it.
        scratch : str, path-like or False, optional
            A directory or URL that all workers reach, for a temporary copy of the data if the
            method needs one; by default Dask's temporary directory. With False, the input is read
            repeatedly instead.
        storage_options : mapping, optional
            The options with which fsspec reaches ``checkpoint`` and ``scratch``.
        progress : bool, optional
            Whether to show progress bars; by default only in a terminal or a notebook.

        Returns
        -------
        Prepared
            An object with the methods ``decompose``, ``scan``, ``stability``, ``pod``, ``spod`` and
            ``psd``. Use it in a ``with`` block to free what it holds on the workers and in scratch.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * 5 * t) * np.cos(2 * np.pi * x)
        >>> fast = np.cos(2 * np.pi * 20 * t) * np.sin(2 * np.pi * x)
        >>> data = (slow + fast).assign_coords(time=t, x=x)
        >>> with data.rvmd.prepare() as prepared:
        ...     one, two = prepared.decompose(1), prepared.decompose(2)
        >>> one.frequency.values.round(1), two.frequency.values.round(1)
        (array([5.]), array([ 5., 20.]))
        """
        from rvmd_dask.workflow.prepared import Prepared

        return Prepared(self._preparation(locals()).prepare())

    @suggests_keywords
    def plan(
        self,
        n_modes: ModeCount = AUTO,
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
        """Estimate the reads, memory and scratch space of ``decompose``, without reading the data.

        It takes all the keywords of ``decompose``; see there. The plan is for the Dask cluster or
        scheduler that is in use.

        Parameters
        ----------
        n_modes : int or "auto", default "auto"
            The number of modes. If neither this nor ``init`` gives a number, 10 are assumed.

        Returns
        -------
        Plan
            Print it for a summary. It has the ``method``, the numbers of reads ``passes`` and
            ``phi_passes``, and in bytes ``task_memory``, ``client_memory``, ``scratch_bytes`` and
            ``bytes_read``. Its ``description`` says how the data is interpreted.

        Examples
        --------
        Chunks that hold all times of their points take one read to solve, one for φ, and no copy:

        >>> import dask.array as da, xarray as xr, rvmd_dask
        >>> data = xr.DataArray(da.zeros((200, 5000), chunks=(200, 500)), dims=("time", "x"))
        >>> plan = data.rvmd.plan(4)
        >>> plan.method, plan.passes, plan.phi_passes, plan.scratch_bytes
        ('gram', 1, 1, 0)
        """
        return self._preparation(locals()).plan(n_modes, SolveOptions.from_mapping(locals()))


@xr.register_datatree_accessor("rvmd")
class TreeMethods:
    """The methods of ``tree.rvmd``, which only explain how to choose a Dataset of a DataTree."""

    def __init__(self, tree: xr.DataTree) -> None:
        self._tree = tree

    def decompose(self, *_: Any, **__: Any) -> NoReturn:
        """Raise a ValueError that lists the groups with data, and shows how to decompose one.

        Examples
        --------
        >>> import xarray as xr, rvmd_dask
        >>> tree = xr.DataTree.from_dict({"run": xr.Dataset({"u": ("time", [0.0, 1.0])})})
        >>> tree.rvmd.decompose()  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        ValueError: ... data['/run'].to_dataset().rvmd.decompose().
        """
        paths = [node.path for node in self._tree.subtree if node.data_vars] or ["/"]
        raise ValueError(
            f"rvmd works on one Dataset of a DataTree. Its groups with data are {paths}: call, for "
            f"instance, data[{paths[0]!r}].to_dataset().rvmd.decompose()."
        )

    prepare = plan = decompose
