"""Shapes: the ways to draw values at points in space, as a curve or as a map.

All shapes have the same ``draw``, and each ignores the keywords that are meant for the others.
"""

from __future__ import annotations

import warnings
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import xarray as xr

from rvmd_dask.inputs.space.axes import grows_downwards
from rvmd_dask.plot import canvas
from rvmd_dask.plot.maps.globe import Globe, Limits

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEFAULT_RATIO = 0.45  # height over width
_MANY_CELLS = 10_000  # from which an image is drawn faster than a mesh
_MAX_CELL_OFFSET = 0.1  # of its size, by which an image may move a cell
_MAX_LETTERS = 28  # that fit along a panel
_MAX_PHASE_STEP = 0.25  # cycles: a wave with four points to a wavelength is resolved


@dataclass(frozen=True)
class Curve:
    """A curve over the coordinate ``along``, within ``xlim``. Depth and pressure run down."""

    along: xr.DataArray
    names: list[str] | None = None  # tick labels, for a few named probes
    xlim: Limits = None

    ratio, projection = _DEFAULT_RATIO, None

    @property
    def is_vertical(self) -> bool:
        return grows_downwards(self.along)

    @property
    def has_upright_names(self) -> bool:
        """Return whether the names would overlap if they were written along the x axis."""
        return not self.is_vertical and len(" ".join(self.names or [])) > _MAX_LETTERS

    @property
    def frame(self) -> tuple:
        """Return a key that is equal for panels that can share their x axis. Profiles cannot."""
        if self.is_vertical:
            return (object(),)
        return canvas.axis_label(self.along), *_span(self.along.values, self.xlim)

    def fitted_to(self, phi: np.ndarray) -> Self:
        return self

    def draw(
        self,
        ax: Axes,
        values: np.ndarray,
        label: str = "",
        limits: Limits = None,
        is_phase: bool = False,
        **_: Any,
    ) -> None:
        """Draw the values, with the ``label`` and the ``limits`` of their axis.

        A phase, in cycles, is drawn as dots without a line, since it wraps. But a profile that
        resolves the wave is unwrapped and has its own limits, so that the wave's travel shows.
        """
        is_vertical, positions = self.is_vertical, self.along.values
        ax.tick_params(labelsize="small")
        marks = "o-" if values.size < 30 else "-"
        if is_phase and is_vertical and (unwrapped := _unwrapped(values)) is not None:
            values, limits = unwrapped, None
            ax.update_datalim([(-0.25, positions[0]), (0.25, positions[0])])  # do not magnify noise
        elif is_phase or self.names:
            marks = "o"
        zeros = 0 * positions
        if is_vertical:
            ax.axvline(0, color=canvas.FAINT, lw=0.6)
            ax.plot(values, positions, marks, color=canvas.LINE, ms=3, lw=1)
            ax.update_datalim(np.c_[zeros, positions])
        else:
            ax.axhline(0, color=canvas.FAINT, lw=0.6)
            ax.plot(positions, values, marks, color=canvas.LINE, ms=3, lw=1)
            ax.update_datalim(np.c_[positions, zeros])
        along, across = (ax.yaxis, ax.xaxis) if is_vertical else (ax.xaxis, ax.yaxis)
        across.set_major_formatter("{x:.4g}")
        along.set_inverted(is_vertical)
        if self.names:
            along.set_ticks(positions, self.names, rotation=90 * self.has_upright_names)
        if self.xlim is not None:
            (ax.set_ylim if is_vertical else ax.set_xlim)(self.xlim)
        if limits is not None:
            (ax.set_xlim if is_vertical else ax.set_ylim)(limits)
        along.set_label_text("" if self.names else canvas.axis_label(self.along), size="small")
        across.set_label_text(label, size="small")


def _unwrapped(phase: np.ndarray) -> np.ndarray | None:
    """Return the phase, in cycles, without its jumps, or None if neighbours differ too much."""
    known = np.isfinite(phase)
    unwrapped = phase.copy()
    unwrapped[known] = np.unwrap(phase[known], period=1)
    is_resolved = np.all(abs(np.diff(unwrapped[known])) < _MAX_PHASE_STEP)
    return unwrapped if is_resolved else None


@dataclass(frozen=True)
class Map:
    """Values as colours, at points with the coordinates ``across`` and ``up``.

    ``lines`` (n, 2) are the coasts or the outline of a mask, with NaN between the lines.
    """

    across: xr.DataArray
    up: xr.DataArray
    xlim: Limits
    ylim: Limits
    _: KW_ONLY
    globe: Globe | None = None
    lines: np.ndarray | None = None

    @cached_property
    def spans(self) -> tuple[tuple[float, float], tuple[float, float]]:
        """Return the limits that are shown, across and up."""
        return _span(self.across.values, self.xlim), _span(self.up.values, self.ylim)

    @property
    def frame(self) -> tuple:
        """Return a key that is equal for panels that can share their axes."""
        return canvas.axis_label(self.across), canvas.axis_label(self.up), self.spans

    @property
    def projection(self) -> Any:
        return self.globe and self.globe.projection

    @property
    def _aspect(self) -> float | None:
        """Return the length of a unit upwards over one across, or None if they differ in kind."""
        if self.globe is not None:
            is_region = self.projection is None and self.globe.width < 180
            return 1 / max(0.2, np.cos(np.deg2rad(np.mean(self.spans[1])))) if is_region else 1
        units = {str(axis.attrs.get("units", ""))[:6].lower() for axis in (self.across, self.up)}
        return 1 if len(units) == 1 and not grows_downwards(self.up) else None

    @property
    def ratio(self) -> float:
        """Return the panel's height over its width."""
        width, height = (abs(high - low) for low, high in self.spans)
        return (
            self._aspect * height / width if self._aspect and width and height else _DEFAULT_RATIO
        )

    def fitted_to(self, phi: np.ndarray) -> Self:
        """Return the map prepared for the values ``phi``: with coasts, or their mask's outline."""
        coasts = self.globe.coasts() if self.globe else None
        return replace(self, lines=self._outline(phi) if coasts is None else coasts)

    def _outline(self, phi: np.ndarray) -> np.ndarray | None:
        return None

    def draw(self, ax: Axes, values: np.ndarray, **style: Any) -> None:
        """Draw the values with the ``cmap``, ``vmin`` and ``vmax`` in ``style``."""
        colours = {name: style[name] for name in ("cmap", "vmin", "vmax")}
        self._fill(ax, values, colours | self._transform_options(ax) | {"rasterized": True})
        if self.lines is not None:
            line: dict[str, Any] = {"color": "0.15", "lw": 0.5} | self._transform_options(ax)
            ax.add_artist(canvas.pyplot().Line2D(*self.lines.T, **line))  # leaves the limits alone
        ax.set(facecolor="0.85", aspect=self._aspect or "auto", anchor="W")
        if self.xlim is not None:
            ax.set_xlim(self.xlim)
        if self.ylim is not None:
            ax.set_ylim(self.ylim)
        ax.tick_params(labelsize="small")
        if self.globe is not None:
            self.globe.label(ax)
        else:
            for axis, coordinate in ((ax.xaxis, self.across), (ax.yaxis, self.up)):
                axis.set_major_formatter("{x:.7g}")  # an offset would run into the title
                axis.set_label_text(canvas.axis_label(coordinate), size="small")
            if np.abs(self.spans[0]).max() >= 1e5:  # long numbers, as on a national grid
                ax.locator_params(axis="x", nbins=3)
            if grows_downwards(self.up):
                ax.yaxis.set_inverted(True)
        if is_strip(self):
            ax.locator_params(axis="y", nbins=2, min_n_ticks=1)

    def _transform_options(self, ax: Axes) -> dict[str, Any]:
        """Return the keywords that keep cartopy from projecting the points again in each panel."""
        return {} if self.projection is None else {"transform": ax.transData}

    def _fill(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        raise NotImplementedError


class Dots(Map):
    """A map of scattered points."""

    def _fill(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        size = float(np.clip(2e4 / values.size, 1, 40))
        rim: dict[str, Any] = {"lw": 0.3 if size > 20 else 0, "edgecolors": "0.3", "zorder": 3}
        ax.scatter(self.across.values, self.up.values, size, values, **rim | style)


@dataclass(frozen=True)
class Grid(Map):
    """A map of a structured grid. ``across`` and ``up`` have the shape of the values."""

    @property
    def _count(self) -> int:
        """Return the number of values in one map."""
        return self.across.size

    def on_grid(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(self.across.shape)

    @property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the edges of the columns and of the rows, if the grid is rectilinear."""
        return _edges(self.across.values[0]), _edges(self.up.values[:, 0])

    def _outline(self, phi: np.ndarray) -> np.ndarray | None:
        """Return the edges between NaN and other cells, if the grid is rectilinear and has any."""
        is_masked = np.isnan(self.on_grid(phi.ravel()[: self._count]))
        x, y = self.across.values, self.up.values
        if not is_masked.any() or (x != x[0]).any() or (y != y[:, :1]).any():
            return None
        (x, y), segments = self.edges, []
        for axis in (0, 1):
            row, column = np.nonzero(np.diff(is_masked, axis=axis))
            start, end = (x[column + axis], y[row + 1 - axis]), (x[column + 1], y[row + 1])
            segments.append(np.column_stack([*start, *end, np.full((len(row), 2), np.nan)]))
        return np.concatenate(segments).reshape(-1, 2)

    @cached_property
    def _is_image(self) -> bool:
        """Return whether the cells are equal rectangles, and too many to draw one by one."""
        x, y = self.across.values, self.up.values
        if x.size < _MANY_CELLS or min(x.shape) < 2 or (x != x[0]).any() or (y != y[:, :1]).any():
            return False
        offsets = (
            (each - np.linspace(each[0], each[-1], len(each))) / (each[1] - each[0])
            for each in self.edges
        )
        return all(abs(each).max() < _MAX_CELL_OFFSET for each in offsets)

    def _fill(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        if self._is_image:
            x, y = self.edges
            extent = x[0], x[-1], y[0], y[-1]
            style = style | {"interpolation": "nearest", "interpolation_stage": "data"}
            ax.imshow(self.on_grid(values), origin="lower", extent=extent, **style)
            ax.set(xlim=sorted(extent[:2]), ylim=sorted(extent[2:]))  # as for a mesh
            return
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
            ax.pcolormesh(self.across.values, self.up.values, values, shading="nearest", **style)


Shape = Curve | Map


def max_abs(values: np.ndarray) -> float:
    """Return the largest absolute value, ignoring NaN; 0 if there is none."""
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0))


def is_strip(shape: Shape) -> bool:
    """Return whether the shape is so flat that it needs the figure's whole width."""
    return shape.ratio < 0.15


def _edges(centres: np.ndarray) -> np.ndarray:
    wider = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    return (wider[1:] + wider[:-1]) / 2


def _span(values: np.ndarray, limits: Limits) -> tuple[float, float]:
    low, high = (np.nanmin(values), np.nanmax(values)) if limits is None else limits
    return float(low), float(high)
