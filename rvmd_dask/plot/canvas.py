"""What all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rvmd_dask.errors import require
from rvmd_dask.inputs.time_dimension import holds_dates
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LINE, ACCENT, FAINT = "#1f5fa8", "#c8452d", "0.62"
DIVERGING, SEQUENTIAL = "RdBu_r", "magma_r"


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


def figure(width: float, height: float) -> Figure:
    return pyplot().figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, **options: Any) -> Axes:
    return figure(7, 4).add_subplot(**options) if ax is None else ax


def literal(text: object) -> str:
    """Users' text, kept from being typeset as mathematics."""
    return str(text).replace("$", r"\$")


def axis_label(coordinate: xr.DataArray) -> str:
    units = coordinate.attrs.get("units")
    return literal(
        f"{coordinate.name} ({units})" if units not in (None, "", "1") else coordinate.name
    )


def frequency_label(units: str) -> str:
    return literal(f"frequency ({units})")


def mode_title(result: Result, index: int) -> str:
    return f"mode {result.labels[index]}, f = {result.frequency[index]:.3g}"


def times(result: Result) -> tuple[np.ndarray, str]:
    """Times as plain numbers, which every calendar can be drawn in, and their label."""
    clock = result.dataset[result.attrs.get("time_coordinate", result.dim)]
    elapsed = result.step * np.arange(clock.size)
    if holds_dates(clock):
        first = clock[0].dt
        if result.unit == "year":
            return elapsed + first.year.item() + (first.dayofyear.item() - 1) / 365, "year"
        return elapsed, f"{result.unit}s since {first.strftime('%Y-%m-%d %H:%M').item()}"
    if clock.dtype.kind == "m":
        return elapsed, literal(f"{clock.name} ({result.unit}s)")
    return clock.values, axis_label(clock)


def energy_scale(largest: float) -> Any:
    """A logarithmic colour scale over the four decades below ``largest``."""
    return pyplot().matplotlib.colors.LogNorm(1e-4 * largest, largest, clip=True)


def energy_colours() -> Any:
    """Darker for more, and never so pale as to vanish."""
    library = pyplot().matplotlib
    return library.colors.ListedColormap(library.colormaps[SEQUENTIAL](np.linspace(0.12, 1, 256)))
