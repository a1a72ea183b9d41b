"""The plane in which points with a longitude and a latitude are drawn."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from inspect import signature
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import import_optional, warn
from rvmd_dask.inputs.space import axes
from rvmd_dask.plot import canvas
from rvmd_dask.plot.maps.coasts import coastlines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = tuple[float, float] | None

_MAX_REGION_WIDTH = 270  # degrees; a projection is centred only on narrower data


@dataclass(frozen=True)
class Globe:
    """The plane of a cartopy ``projection`` or, if that is None, of longitude and latitude.

    Longitudes run from the seam at ``west`` to ``west`` + 360. The data spans ``width`` degrees.
    """

    projection: Any
    west: float
    width: float

    def wrap_longitude(self, lon: np.ndarray) -> np.ndarray:
        """Move longitudes by whole turns to the east of the seam, so that a region is one piece."""
        is_inside = (self.west <= lon) & (lon <= self.west + 360)
        return np.where(is_inside, lon, (lon - self.west) % 360 + self.west)

    def project(self, lon: np.ndarray, lat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the points' x and y in the plane, with NaN where the projection is undefined."""
        if self.projection is None:
            return self.wrap_longitude(lon), lat
        return _transformed(self.projection.as_geodetic(), self.projection, lon, lat)

    def unproject(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the longitude and latitude of points in the plane; one is NaN off the globe."""
        if self.projection is None:
            return x, np.where(np.abs(y) <= 90, y, np.nan)
        lon, lat = _transformed(self.projection, self.projection.as_geodetic(), x, y)
        again = self.project(lon, lat)
        is_invertible = np.hypot(again[0] - x, again[1] - y) < 1e-3 * np.ptp(self.bounds[0])
        return np.where(is_invertible, lon, np.nan), lat

    @property
    def bounds(self) -> np.ndarray:
        """Return the limits of the plane, as [[x_min, x_max], [y_min, y_max]]."""
        if self.projection is None:
            return np.array([[self.west, self.west + 360], [-90, 90]])
        return np.array([self.projection.x_limits, self.projection.y_limits])

    def crosses_seam(self, lengths: np.ndarray) -> np.ndarray:
        """Return which lines cross the seam: those at least half as long as the plane is wide.

        A length of NaN counts as crossing.
        """
        return ~(np.abs(lengths) < np.ptp(self.bounds[0]) / 2)

    def coasts(self) -> np.ndarray | None:
        """Return the coastlines (n, 2) in the plane, with NaN between the lines, or None.

        They are downloaded only if there is a projection.
        """
        lines = coastlines(self.width, may_download=self.projection is not None)
        if lines is None:
            return None
        points = np.column_stack(self.project(*lines.T))
        jumps = np.flatnonzero(self.crosses_seam(np.hypot(*np.diff(points, axis=0).T)))
        return np.insert(points, jumps + 1, np.nan, axis=0)

    def label(self, ax: Axes) -> None:
        """Draw grid lines for a projection, or else ticks such as 30°W."""
        if self.projection is not None:
            ax.gridlines(lw=0.3, color="0.4", alpha=0.6)  # type: ignore[attr-defined]
            return
        ticker = canvas.pyplot().matplotlib.ticker
        for axis, hemispheres in ((ax.xaxis, "EW"), (ax.yaxis, "NS")):
            axis.set_major_locator(
                ticker.MaxNLocator("auto", steps=[1, 2, 3, 6, 10], min_n_ticks=1)
            )
            axis.set_major_formatter(functools.partial(_format_angle, hemispheres))


def globe_of(across: xr.DataArray, up: xr.DataArray, projection: Any, xlim: Limits) -> Globe | None:
    """Return the plane for a true longitude and latitude, or None for other coordinates.

    The coordinates of a rotated pole do not count as true.
    """
    if [axes.angle_of(each.name, each.attrs) for each in (across, up)] != ["x", "y"]:
        return None
    is_rotated = up.name == "rlat" or up.attrs.get("standard_name") == "grid_latitude"
    if is_rotated or np.abs(axes.in_degrees(up)).max() > 90.001:
        return None
    lon = axes.as_region(axes.in_degrees(across))
    low, high = (lon.min(), lon.max()) if xlim is None else sorted(xlim)
    if isinstance(projection, type):  # it was given by name, so its centre is still free
        can_centre = "central_longitude" in signature(projection).parameters
        if can_centre and high - low < _MAX_REGION_WIDTH:
            projection = projection(central_longitude=(low + high) / 2)
        else:
            projection = projection()
    # The seam lies opposite the data, so that coasts just beyond the data stay beside it.
    return Globe(projection, low - max(0, 360 - high + low) / 2, float(high - low))


def projection_of(given: Any) -> Any:
    """Return a cartopy projection as it is, or the class of projections with that name.

    Without cartopy, warn and return None.
    """
    if given is None:
        return None
    try:
        known = import_optional("cartopy.crs", "maps", "A projection")
    except ImportError as error:
        warn(f"The maps are drawn in plain degrees. {error}")
        return None
    kind = getattr(known, given, None) if isinstance(given, str) else type(given)
    if not (isinstance(kind, type) and issubclass(kind, known.Projection)):
        raise ValueError(
            f"projection must be one of cartopy's, or its name such as 'Robinson', not {given!r}."
        )
    return kind if isinstance(given, str) else given


def within(degrees: np.ndarray, limits: Limits) -> np.ndarray:
    low, high = sorted(limits or (-np.inf, np.inf))
    return (low <= degrees) & (degrees <= high)


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Return the points (..., 3) on the unit sphere for longitudes and latitudes in degrees."""
    lon, lat = np.deg2rad(lon), np.deg2rad(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _transformed(source: Any, target: Any, x: np.ndarray, y: np.ndarray) -> Any:
    points = target.transform_points(source, x.ravel(), y.ravel())[:, :2]
    return np.where(np.isfinite(points), points, np.nan).T.reshape(2, *x.shape)


def _format_angle(hemispheres: str, degrees: float, _: object) -> str:
    degrees = round((degrees + 180) % 360 - 180, 6)
    hemisphere = hemispheres[1 if degrees < 0 else 0] if abs(degrees) % 180 else ""
    return f"{abs(degrees):g}°{hemisphere}"
