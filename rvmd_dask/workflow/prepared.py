"""The public class ``Prepared``, which has the signatures and delegates to ``solving``."""

from collections.abc import Sequence
from typing import Self

import xarray as xr

from rvmd_dask.analysis.relating import spectral_pod
from rvmd_dask.common import checks
from rvmd_dask.common.keywords import Callback, ModeCount, SolveOptions, Start
from rvmd_dask.workflow.solving import Decomposer


class Prepared:
    """Data that has been read once, and can be decomposed any number of times.

    Get one from ``data.rvmd.prepare()``; do not construct it directly.

    With ``method="streaming"`` each solve reads the data again. What that leaves on the workers or
    in scratch stays until ``close``, the end of a ``with`` block, or garbage collection.

    Examples
    --------
    >>> import numpy as np, xarray as xr, rvmd_dask
    >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
    >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
    >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
    >>> data.rename("u").rvmd.prepare(method="gram")
    <Prepared u: 400 snapshots, method='gram'>
    """

    def __init__(self, decomposer: Decomposer) -> None:
        self._solves = decomposer

    def __repr__(self) -> str:
        snapshots = self._solves.builder.snapshots
        names = ", ".join(each.field.name for each in snapshots.quantities)
        return f"<Prepared {names}: {snapshots.time.length} snapshots, method={self.method!r}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free what is kept on the workers, and remove any scratch files.

        Leaving a ``with`` block does the same. Results that were made before stay valid.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> prepared = data.rvmd.prepare()
        >>> modes = prepared.decompose()
        >>> prepared.close()
        >>> modes.frequency.values.round(2)
        array([5., 5.])
        """
        self._solves.close()

    @property
    def method(self) -> str:
        """Return the method in use, which is what ``method="auto"`` chose if none was given.

        Returns
        -------
        str
            ``"gram"``, ``"memory"`` or ``"streaming"``.

        Examples
        --------
        Data with few points is held in memory:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> data.rvmd.prepare().method
        'memory'
        """
        return self._solves.builder.reading.method

    @checks.suggests_keywords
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
    ) -> xr.Dataset:
        """Split the prepared data into spatial patterns with narrow-band time coefficients.

        The keywords from ``alpha`` on are those of ``data.rvmd.decompose``; see there.

        Parameters
        ----------
        n_modes : int or "auto", default "auto"
            The number of modes; a travelling wave in real data takes two. ``"auto"`` takes those
            that stand out from the background, or as many as ``init`` lists.

        Returns
        -------
        xarray.Dataset
            The same result as from ``data.rvmd.decompose``: ``phi`` (mode, space) of unit weighted
            norm, ``coefficient`` (time, mode), ``frequency`` (mode) in cycles per unit of time,
            ``energy`` (mode), and more.

        Examples
        --------
        Start with one mode, and add a second:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * 5 * t) * np.cos(2 * np.pi * x)
        >>> fast = np.cos(2 * np.pi * 20 * t) * np.sin(2 * np.pi * x)
        >>> data = (slow + fast).assign_coords(time=t, x=x)
        >>> prepared = data.rvmd.prepare()
        >>> first = prepared.decompose(1)
        >>> prepared.decompose(2, init=first).frequency.values.round(2)
        array([ 5., 20.])
        """
        return self._solves.decompose(n_modes, SolveOptions.from_mapping(locals()))

    def pod(self, n_modes: int) -> xr.Dataset:
        """Return the proper orthogonal decomposition (POD), also known as PCA or EOF analysis.

        Parameters
        ----------
        n_modes : int
            The number of modes. Those beyond the rank of the data are zero, with a warning.

        Returns
        -------
        xarray.Dataset
            A result like that of ``decompose``, with the modes by falling energy: ``phi`` (mode,
            space), orthonormal with the weights; ``coefficient`` (time, mode); ``energy`` (mode),
            the squared singular values; and ``energy_ratio`` (mode). ``frequency`` (mode) is the
            centroid of each coefficient's spectrum, in cycles per unit of time.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * 5 * t) * np.cos(2 * np.pi * x)
        >>> fast = np.cos(2 * np.pi * 20 * t) * np.sin(2 * np.pi * x)
        >>> data = (slow + fast).assign_coords(time=t, x=x)
        >>> data.rvmd.prepare().pod(2).energy_ratio.values.round(3)
        array([0.8, 0.2])
        """
        return self._solves.pod(n_modes)

    def spod(self, segment: int | None = None, n_modes: int = 3) -> xr.Dataset:
        """Return the spectral POD of Towne, Schmidt and Colonius (2018).

        It uses Welch's method, with Hann windows that overlap by half, so the time steps must be
        even. For streamed data it is an estimate, and a warning gives its error.

        Parameters
        ----------
        segment : int, optional
            The number of time steps in a window, at least 4. By default it is the largest power of
            two within a fifth of a run.
        n_modes : int, default 3
            The number of ranks to keep at each frequency. There are at most as many as windows.

        Returns
        -------
        xarray.Dataset
            - ``energy`` (frequency, rank): the eigenvalues as a spatially averaged power spectral
              density, in the data's units squared per unit of frequency. ``rank`` counts from 1.
            - ``psd`` (frequency): their sum over all ranks, which is Welch's spectrum.
            - ``phi`` (frequency, rank, space): the complex patterns, of unit weighted norm; for a
              Dataset, ``phi_<name>``. Each load reads the data, so select frequencies first.

        References
        ----------
        A. Towne, O. T. Schmidt and T. Colonius, "Spectral proper orthogonal decomposition and its
        relationship to dynamic mode decomposition and resolvent analysis", Journal of Fluid
        Mechanics 847, 821–867 (2018).

        Examples
        --------
        A single wave has all its energy in the first rank:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> spod = data.rvmd.prepare().spod(segment=100)
        >>> float(spod.psd.idxmax())
        5.0
        >>> (spod.energy / spod.psd).sel(frequency=5, rank=1).item() > 0.999
        True
        """
        return spectral_pod.spod(self._solves.builder, segment, n_modes)

    def psd(self) -> xr.DataArray:
        """Return the power spectral density (PSD) of the data.

        It is one-sided, unwindowed, and averaged over the points with their weights. Its sum times
        the bin width is the mean variance. For streamed data only that total is exact, and the
        coordinate ``standard_error`` says how far each value may be off.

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
        >>> psd = data.rvmd.prepare().psd()
        >>> float(psd.idxmax()), round(float(psd.sum() * psd.frequency[1]), 3)
        (5.0, 0.5)
        """
        psd = self._solves.builder.psd()
        if "relative_error" in psd.attrs:
            psd.coords["standard_error"] = psd.attrs["relative_error"] * psd.variable
        return psd

    @checks.suggests_keywords
    def scan(
        self,
        n_modes: ModeCount | Sequence[int] = "auto",
        *,
        alpha: float | Sequence[float] | None = None,
        bandwidth: float | Sequence[float] | None = None,
        init: Start = "greedy",
        max_frequency: float | None = None,
        seed: int = 0,
        tol: float | None = None,
        max_sweeps: int = 10_000,
        accelerate: bool = True,
        tie_pairs: bool | None = None,
        callback: Callback = None,
    ) -> xr.Dataset:
        """Decompose with every combination of the given filters and numbers of modes.

        Frequencies that stay the same over a range of settings can be trusted. The keywords from
        ``init`` on are those of ``data.rvmd.decompose``; see there.

        Parameters
        ----------
        n_modes : int, sequence of int or "auto", default "auto"
            The numbers of modes. ``"auto"`` is one number: that of the modes that stand out.
        alpha : float or sequence of float, optional
            The values of the paper's filtering parameter α.
        bandwidth : float or sequence of float, optional
            The half-power widths of the filter in cycles per unit of time, in place of ``alpha``.

        Returns
        -------
        xarray.Dataset
            - ``frequency``, ``energy``, ``energy_ratio`` (alpha, n_modes, mode): as in a result of
              ``decompose``, and NaN beyond each solve's number of modes.
            - ``objective`` (alpha, n_modes): the final objective over the data's energy.
            - ``energy_captured`` (alpha, n_modes): the share of that energy that is explained.
            - ``sweeps``, ``converged`` (alpha, n_modes): how each solve ended.

            The coordinate ``bandwidth`` lies along ``alpha``, and the attribute ``data_energy`` is
            the energy of the data. ``scan.rvmd.plot.scan()`` draws the scan.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * 5 * t) * np.cos(2 * np.pi * x)
        >>> fast = np.cos(2 * np.pi * 20 * t) * np.sin(2 * np.pi * x)
        >>> data = (slow + fast).assign_coords(time=t, x=x)
        >>> scan = data.rvmd.prepare().scan([1, 2], bandwidth=[2, 4])
        >>> scan.energy_captured.values.round(2)
        array([[0.8, 1. ],
               [0.8, 1. ]])
        """
        return self._solves.scan(n_modes, SolveOptions.from_mapping(locals()))

    def stability(self, modes: xr.Dataset, *, trials: int = 20, seed: int = 0) -> xr.Dataset:
        """Solve again from perturbed starts, and count how often each mode comes back.

        Each trial starts within a bandwidth of the modes' frequencies, with filters of half to
        twice their width.

        Parameters
        ----------
        modes : xarray.Dataset
            A result from this data with the same keywords of ``prepare``, or some of its modes.
        trials : int, default 20
            The number of solves.
        seed : int, default 0
            The seed of the random perturbations.

        Returns
        -------
        xarray.Dataset
            - ``recurrence`` (mode): the share of the trials that found it. Trust 0.8 and more.
            - ``frequency_spread`` (mode): the standard deviation of its frequency in those trials.
            - ``frequency`` (mode): that of ``modes``. Both are in cycles per unit of time.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = 2 * np.cos(2 * np.pi * 5 * t) * np.cos(2 * np.pi * x)
        >>> fast = np.cos(2 * np.pi * 20 * t) * np.sin(2 * np.pi * x)
        >>> data = (slow + fast).assign_coords(time=t, x=x)
        >>> prepared = data.rvmd.prepare()
        >>> prepared.stability(prepared.decompose(), trials=3).recurrence.values
        array([1., 1.])
        """
        return self._solves.stability(modes, trials, seed)
