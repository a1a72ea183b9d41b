"""The figures that have maps of the modes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import xarray as xr

from rvmd_dask.plot import animation, spatial, summary_figure
from rvmd_dask.plot.maps.globe import Limits
from rvmd_dask.plot.maps.views import ViewOptions, views_of
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure


class SpatialPlots:
    _data: xr.Dataset

    def summary(
        self,
        *,
        var: str | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """Draw a row for each of the five strongest oscillations, by falling energy.

        A row has the pattern in the data's units, the coefficient with its envelope, and the
        oscillation's band on the data's spectrum.

        Parameters
        ----------
        var : str, optional
            The variable to draw. By default it is the first variable or component with at least
            half as much of the modes' energy as the strongest.
        isel, sel, xlim, ylim, projection : optional
            As for ``spatial``.

        Returns
        -------
        matplotlib.figure.Figure
            A note at its foot counts the oscillations that are left out.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.summary()
        >>> [ax.get_title("left") for ax in figure.axes]
        ['amplitude of the data', 'phase (cycles)', 'coefficient and envelope', 'PSD']
        >>> plt.close(figure)
        """
        result = Result(self._data)
        choice = ViewOptions(var, isel, sel, xlim, ylim, projection)
        return summary_figure.summary(result, views_of(result, choice))

    def spatial(
        self,
        *,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """Draw every φ, with a panel for each variable and each component of a vector.

        Parameters
        ----------
        var : str or sequence of str, optional
            The variables to draw; by default all.
        isel : mapping, optional
            The slice of a 3-D grid, by position, such as ``{"z": 3}``. The default is the middle of
            its shortest side.
        sel : mapping, optional
            The slice by the nearest label, such as ``{"z": 0.5}`` or ``{"component": "y"}``. A 3-D
            mesh is cut at that x, y or z.
        xlim, ylim : tuple of float, optional
            The spans to show, across and upwards. By default a mesh is shown where the modes are.
        projection : str or cartopy.crs.Projection, optional
            A projection or its name, for points with a longitude and a latitude. It needs the extra
            ``maps``. ``xlim`` and ``ylim`` stay in degrees.

        Returns
        -------
        matplotlib.figure.Figure
            Each of its maps is divided by its largest absolute value.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.spatial(xlim=(0, 10))
        >>> len(figure.axes)
        2
        >>> plt.close(figure)
        """
        result = Result(self._data)
        return spatial.patterns(
            result, views_of(result, ViewOptions(var, isel, sel, xlim, ylim, projection))
        )

    def oscillations(
        self,
        *,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> Figure:
        """Draw every oscillation's amplitude and phase or, if it stands, its signed pattern.

        Parameters
        ----------
        var, isel, sel, xlim, ylim, projection : optional
            As for ``spatial``.

        Returns
        -------
        matplotlib.figure.Figure
            Its phases are in cycles, and blank below 5% of the largest amplitude.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> figure = modes.rvmd.plot.oscillations()
        >>> [ax.get_ylabel() for ax in figure.axes]
        ['amplitude', 'phase (cycles)']
        >>> plt.close(figure)
        """
        result = Result(self._data)
        views = views_of(result, ViewOptions(var, isel, sel, xlim, ylim, projection))
        return spatial.amplitudes_and_phases(result, views)

    def animate(
        self,
        *,
        frames: int = 60,
        var: str | Sequence[str] | None = None,
        isel: Mapping[str, int] | None = None,
        sel: Mapping[str, Any] | None = None,
        xlim: Limits = None,
        ylim: Limits = None,
        projection: Any = None,
    ) -> FuncAnimation:
        """Animate the sum of the modes.

        Parameters
        ----------
        frames : int, default 60
            The most frames. They span the record if they can then resolve the fastest mode, and
            otherwise the interval in which the modes are strongest.
        var, isel, sel, xlim, ylim, projection : optional
            As for ``spatial``.

        Returns
        -------
        matplotlib.animation.FuncAnimation
            A notebook plays it, and ``.save("a.gif")`` writes it.

        Examples
        --------
        >>> import matplotlib.pyplot as plt, numpy as np, xarray as xr, rvmd_dask
        >>> t, x = np.ogrid[:128, :16]
        >>> data = xr.DataArray(np.cos(0.8 * t - 0.5 * x), dims=("time", "x"))
        >>> modes = data.rvmd.decompose(2)
        >>> animation = modes.rvmd.plot.animate(frames=2)
        >>> animation.to_jshtml().count("data:image/png")
        2
        """
        result = Result(self._data)
        views = views_of(result, ViewOptions(var, isel, sel, xlim, ylim, projection))
        return animation.animate(result, views, frames)
