"""Maps of any points on the globe, by nearest-neighbour resampling to pixels.

A pixel shows its nearest point if that is near enough. So no seam, pole or fold of the grid needs
to be known.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.plot.maps.globe import Globe, Limits, unit_vectors, within
from rvmd_dask.plot.maps.shapes import Dots, Grid, Map

_PIXELS = 200_000
_MIN_POINTS = 48  # fewer scattered points are always dots; HEALPix's second level has so many
_MAX_DOTS = 2000  # so many dots could not be told apart
_MAX_SPACING_RATIO = 2  # the spacing of a grid's points varies by less, that of stations by more


@dataclass(frozen=True)
class Raster(Grid):
    """An image whose pixels lie at ``across`` and ``up``.

    ``nearest`` holds the index of each pixel's point, or -1 for none.
    """

    nearest: np.ndarray

    @property
    def _count(self) -> int:
        return int(self.nearest.max()) + 1

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        return np.r_[values.ravel(), np.nan][self.nearest]

    @property
    def _is_image(self) -> bool:
        return True


def on_globe(globe: Globe, lon: np.ndarray, lat: np.ndarray, xlim: Limits, ylim: Limits) -> Map:
    """Return dots for stations, or a raster for points that tile an area.

    The points and the limits are in degrees.
    """
    x, y = globe.project(lon, lat)
    is_wanted = np.isfinite(x + y)
    if globe.projection is not None:
        is_wanted &= within(globe.wrap_longitude(lon), xlim) & within(lat, ylim)
        xlim = ylim = None
    if not is_wanted.any():
        raise ValueError("No point lies within this projection, xlim and ylim.")
    sphere = unit_vectors(lon, lat)
    tree = scipy.spatial.KDTree(sphere.reshape(-1, 3))
    radii = _cell_radii(sphere, tree)
    box = np.array([[each[is_wanted].min(), each[is_wanted].max()] for each in (x, y)])
    size = np.ptp(box, axis=1).max() or 1
    box += np.array([-1, 1]) * size * (0.08 if radii is None else 0.5 / np.sqrt(lon.size))
    box = box.clip(globe.bounds[:, :1], globe.bounds[:, 1:])
    xlim, ylim = xlim or tuple(box[0]), ylim or tuple(box[1])
    if radii is None:
        return Dots(xr.DataArray(x), xr.DataArray(y), xlim, ylim, globe=globe)
    side = np.sqrt(abs(np.ptp(xlim) * np.ptp(ylim)) / _PIXELS)
    edges = [
        np.linspace(min(each), max(each), int(np.ptp(each) / side) + 3) for each in (xlim, ylim)
    ]
    x, y = np.meshgrid(*((each[1:] + each[:-1]) / 2 for each in edges))
    pixels, nearest = unit_vectors(*globe.unproject(x, y)), np.full(x.shape, -1)
    exists = np.isfinite(pixels).all(axis=-1)
    distance, point = tree.query(pixels[exists], distance_upper_bound=radii.max())
    nearest[exists] = np.where(distance <= np.r_[radii, 0][point], point, -1)
    return Raster(xr.DataArray(x), xr.DataArray(y), xlim, ylim, nearest, globe=globe)


def _cell_radii(sphere: np.ndarray, tree: Any) -> np.ndarray | None:
    """Return the radius of each point's cell on the unit sphere, or None for stations.

    ``sphere`` holds unit vectors: (ny, nx, 3) for a curvilinear grid, or (n, 3) for scattered
    points.
    """
    if sphere.ndim == 3:
        sides = np.array(np.gradient(sphere, axis=(0, 1)))
        return 0.6 * np.linalg.norm(sides, axis=(0, -1)).ravel()
    if len(sphere) < _MIN_POINTS:
        return None
    # The distances to the first and the fourth neighbour. The nearest point is the point itself.
    first, fourth = tree.query(sphere, [2, 5])[0].T
    close, far = np.quantile(first, [0.1, 0.9])
    if len(sphere) < _MAX_DOTS and far > _MAX_SPACING_RATIO * close:
        return None
    return 0.8 * fourth.clip(np.median(fourth), 2 * np.median(fourth))
