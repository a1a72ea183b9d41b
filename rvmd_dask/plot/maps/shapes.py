"""The ways to draw values at some points: as a curve, or as a map."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Limits = tuple[float, float] | None

_USUAL_RATIO = 0.45


@dataclass(frozen=True)
class Curve:
    along: xr.DataArray
    names: list[str] | None = None  # of a few probes
    xlim: Limits = None

    ratio = _USUAL_RATIO

    @property
    def frame(self) -> tuple:
        """Equal for panels that can share their ticks."""
        return canvas.axis_label(self.along), *_span(self.along.values, self.xlim)

    def paint(self, ax: Axes, values: np.ndarray, **_: Any) -> None:
        ax.tick_params(labelsize="small")
        ax.axhline(0, color=canvas.FAINT, lw=0.6)
        marks = "o-" if values.size < 30 else "-"
        ax.plot(self.along.values, values, marks, color=canvas.LINE, ms=3, lw=1)
        ax.yaxis.set_major_formatter("{x:.4g}")
        if self.names:
            ax.set_xticks(self.along.values, self.names)
        if self.xlim is not None:
            ax.set_xlim(self.xlim)
        ax.set_xlabel(canvas.axis_label(self.along), size="small")


@dataclass(frozen=True)
class Map:
    across: xr.DataArray
    up: xr.DataArray
    xlim: Limits
    ylim: Limits

    @cached_property
    def spans(self) -> tuple[tuple[float, float], tuple[float, float]]:
        return _span(self.across.values, self.xlim), _span(self.up.values, self.ylim)

    @property
    def frame(self) -> tuple:
        return canvas.axis_label(self.across), canvas.axis_label(self.up), self.spans

    @property
    def _has_true_aspect(self) -> bool:
        units = {str(axis.attrs.get("units", ""))[:6].lower() for axis in (self.across, self.up)}
        return len(units) == 1

    @property
    def ratio(self) -> float:
        """Height over width."""
        width, height = (abs(high - low) for low, high in self.spans)
        return height / width if self._has_true_aspect and width and height else _USUAL_RATIO

    def paint(self, ax: Axes, values: np.ndarray, **style: Any) -> None:
        self._fill(ax, values, style | {"rasterized": True})
        ax.set(facecolor="0.8", aspect="equal" if self._has_true_aspect else "auto", anchor="W")
        if self.xlim is not None:
            ax.set_xlim(self.xlim)
        if self.ylim is not None:
            ax.set_ylim(self.ylim)
        ax.tick_params(labelsize="small")
        for axis in (ax.xaxis, ax.yaxis):  # an offset would run into the title
            axis.set_major_formatter("{x:.7g}")
        if is_strip(self):
            ax.locator_params(axis="y", nbins=2, min_n_ticks=1)
        ax.set_xlabel(canvas.axis_label(self.across), size="small")
        ax.set_ylabel(canvas.axis_label(self.up), size="small")

    def _fill(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        raise NotImplementedError


class Dots(Map):
    def _fill(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        size = float(np.clip(2e4 / values.size, 1, 40))
        ax.scatter(self.across.values, self.up.values, size, values, lw=0, **style)


class Grid(Map):
    """``across`` and ``up`` have the shape of the values."""

    @cached_property
    def _torn(self) -> np.ndarray:
        """Cells that straddle the seam of a curvilinear longitude would smear across the map."""
        x = self.across.values
        torn = np.zeros(x.shape, bool)
        for axis in (0, 1):
            if x.shape[axis] > 8 and np.ptp(x) > 300:
                torn |= np.abs(np.gradient(x, axis=axis)) > np.ptp(x) / 6
        return scipy.ndimage.binary_dilation(torn, np.ones((3, 3))) if torn.any() else torn

    def _fill(self, ax: Axes, values: np.ndarray, style: dict[str, Any]) -> None:
        x, y = self.across.values, self.up.values
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The input coordinates to pcolormesh")
            ax.pcolormesh(x, y, np.where(self._torn, np.nan, values), shading="nearest", **style)
        if self._torn.any():
            ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


Shape = Curve | Map


def largest(values: np.ndarray) -> float:
    return float(np.fmax.reduce(np.abs(values), axis=None, initial=0))


def is_strip(shape: Shape) -> bool:
    return shape.ratio < 0.15


def _span(values: np.ndarray, limits: Limits) -> tuple[float, float]:
    low, high = (values.min(), values.max()) if limits is None else limits
    return float(low), float(high)
