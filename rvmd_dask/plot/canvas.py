"""Colours, labels and Matplotlib helpers that all figures share."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rvmd_dask.analysis.overview import describe_oscillation
from rvmd_dask.analysis.resampling import gapless_segments
from rvmd_dask.common.errors import import_optional
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LINE, ACCENT, FAINT = "#1f5fa8", "#c8452d", "0.62"
_RUN_COLOURS = [LINE, "#e08a1e", "#2f9461", "#8a56ac", "#4aa8c7", "#7a6248"]
DIVERGING, SEQUENTIAL = "RdBu_r", "magma_r"
MIN_CYCLES = 3  # in the record; below this a mode has no envelope to speak of


def pyplot() -> Any:
    """Import and return ``matplotlib.pyplot``, or raise an error that names the extra."""
    return import_optional("matplotlib.pyplot", "plot", "Plotting")


def figure(width: float, height: float, layout: str = "constrained") -> Figure:
    return pyplot().figure(figsize=(width, height), layout=layout)


def axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or the Axes of a new figure if it is None."""
    return figure(7, 4).add_subplot() if ax is None else ax


def escape_math(text: object) -> str:
    """Escape dollar signs, so that Matplotlib does not typeset a user's text as mathematics."""
    return str(text).replace("$", r"\$")


def oscillation_name(result: Result, index: int) -> str:
    return escape_math(describe_oscillation(result, index, is_brief=True))


def axis_label(coordinate: xr.DataArray) -> str:
    units = coordinate.attrs.get("units")
    has_units = units not in (None, "", "1")
    return escape_math(f"{coordinate.name} ({units})" if has_units else coordinate.name)


def frequency_label(units: str) -> str:
    return escape_math(f"frequency ({units})")


def diverging_style(peak: float) -> dict[str, Any]:
    """Return the keywords of a shape's ``draw`` for values between −peak and peak."""
    return {"cmap": DIVERGING, "vmin": -peak, "vmax": peak, "limits": (-1.05 * peak, 1.05 * peak)}


def colour_mappable(ax: Axes) -> Any:
    """Return the image or collection that holds the colours of a map."""
    return next(each for each in (*ax.images, *ax.collections) if each.get_array() is not None)


def ticks_within(low: float, high: float) -> list[float]:
    """Return zero and a round value near each end: all that fits on a small colour bar.

    ``low`` must be zero or −``high``.
    """
    size = 10.0 ** np.floor(np.log10(high))
    top = float(f"{np.floor(high / size) * size:.1g}")
    return [-top, 0, top] if low else [0, top]


def line_segments(result: Result) -> list[tuple[np.ndarray, Any]]:
    """Return the snapshots of each unbroken piece of a curve, and the colour of its run."""
    shades = [LINE] if result.time.runs == 1 else _RUN_COLOURS
    return [(each.snapshots, shades[each.run % len(shades)]) for each in gapless_segments(result)]


def energy_style() -> dict[str, Any]:
    """Return the keywords of ``scatter`` for shares of energy from 1e-4 to 1, on a log scale.

    The colours are darker for more energy, and never so pale as to vanish.
    """
    matplotlib = pyplot().matplotlib
    colours = matplotlib.colormaps[SEQUENTIAL](np.linspace(0.12, 1, 256))
    return {
        "cmap": matplotlib.colors.ListedColormap(colours),
        "norm": matplotlib.colors.LogNorm(1e-4, 1, clip=True),
        "lw": 0,
    }
