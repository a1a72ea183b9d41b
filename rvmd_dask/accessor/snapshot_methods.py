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
    from rvmd_dask.engine.planning.plan import Plan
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
