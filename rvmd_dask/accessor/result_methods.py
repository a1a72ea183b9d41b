"""The accessor ``.rvmd`` of a Dataset, which gathers the methods of snapshots and of results."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import xarray as xr

from rvmd_dask.accessor.field_methods import FieldMethods
from rvmd_dask.accessor.growing_methods import GrowingMethods
from rvmd_dask.accessor.oscillation_methods import OscillationMethods
from rvmd_dask.accessor.relating_methods import RelatingMethods

if TYPE_CHECKING:
    from rvmd_dask.plot import Plots


@xr.register_dataset_accessor("rvmd")
class DatasetMethods(FieldMethods, OscillationMethods, GrowingMethods, RelatingMethods):
    """The methods of ``modes.rvmd``, where ``modes`` is a result of ``decompose``.

    They work on a fresh or a reopened result, and on a selection like ``modes.sel(mode=[1, 2])``.
    An *oscillation* is a pair of modes that make one travelling wave, or a single mode. Frequencies
    are in cycles per unit of time. With ``runs``, "time" stands for that dimension and time.

    A Dataset may also hold snapshots, so ``decompose``, ``prepare`` and ``plan`` are here too.
    """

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
