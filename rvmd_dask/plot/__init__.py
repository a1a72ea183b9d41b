"""Figures of results. Matplotlib is imported when the first one is drawn."""

import xarray as xr

from rvmd_dask.plot.methods.in_frequency import SpectralPlots
from rvmd_dask.plot.methods.in_space import SpatialPlots
from rvmd_dask.plot.methods.in_time import TemporalPlots
from rvmd_dask.plot.methods.of_others import RelatedPlots


class Plots(SpatialPlots, TemporalPlots, SpectralPlots, RelatedPlots):
    """The figures of a result, as ``modes.rvmd.plot``. They need the extra ``plot``.

    Select modes first to draw fewer. A method with a single panel draws into ``ax``, if that is
    given, and returns its Axes. The others return their Figure. Complex values are shown by their
    real part.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self._data = data
