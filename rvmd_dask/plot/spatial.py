"""Figures of the spatial modes, and of the oscillations' local amplitudes and phases."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rvmd_dask.analysis import correlation, oscillations, overview
from rvmd_dask.plot import canvas
from rvmd_dask.plot.maps.shapes import Map, is_strip, max_abs
from rvmd_dask.plot.maps.views import View
from rvmd_dask.plot.panel_grid import ColourBar, PanelGrid, title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MIN_AMPLITUDE = 0.05  # of the largest amplitude; below it the phase is noise
_PHASE_COLOURS = "twilight"
_STANDING_BAR = ColourBar("pattern over its largest value")
TRAVELLING_BARS = [
    ColourBar("amplitude over its largest value", (0, 0.5, 1), canvas.SEQUENTIAL),
    ColourBar("phase (cycles)", (-0.5, 0, 0.5), _PHASE_COLOURS),
]
_CORNER_TEXT: dict[str, Any] = {"ha": "right", "va": "top", "size": "x-small", "zorder": 4}
_CORNER_TEXT["bbox"] = {"facecolor": "white", "alpha": 0.7, "pad": 1, "lw": 0}


def captioned(text: str, view: View) -> str:
    return ": ".join(filter(None, [text, view.caption]))


def grid_for(
    views: list[View], count: int, columns: int, max_width: float, panels_per_view: int = 1
) -> PanelGrid:
    """Return a grid of ``count`` panels, each at most ``max_width`` inches wide.

    The panels cycle through the views, ``panels_per_view`` at a time.
    """
    ratio = height_ratio(views)
    width = min(max_width, 4.3 / math.sqrt(ratio))
    are_maps = [isinstance(view.shape, Map) for view in views]
    # Each frame is taken twice, since that of a vertical profile differs even from itself.
    is_shared = len({view.shape.frame for view in 2 * views}) == 1
    return PanelGrid(
        count,
        columns,
        width,
        width * ratio,
        shares_x=is_shared,
        shares_y=is_shared and all(are_maps),
        has_bars=any(are_maps),
        projection_of=lambda place: views[place // panels_per_view % len(views)].shape.projection,
    )


def height_ratio(views: list[View]) -> float:
    """Return the height over the width of a panel that suits all the views."""
    return float(np.clip(max(view.shape.ratio for view in views), 0.03, 2.5))


def _draw_phi(view: View, index: int, ax: Axes) -> None:
    """Draw the real part of one φ. A map is divided by its largest absolute value."""
    phi = view.phi[index].real
    scale = (max_abs(phi) or 1) if isinstance(view.shape, Map) else 1
    view.shape.draw(ax, phi / scale, cmap=canvas.DIVERGING, vmin=-1, vmax=1)


def patterns(result: Result, views: list[View]) -> Figure:
    """Draw a panel for each mode and view."""
    count, ratio = len(result.labels), height_ratio(views)
    panels = count * len(views)
    # Aim at a figure that is about square, with all views of a mode in one row.
    fitting = np.clip(round(math.sqrt(panels * (ratio + 0.1) * 1.1)), 1, 5 if ratio > 0.8 else 4)
    columns = min(len(views), 6) * min(count, max(1, int(fitting) // len(views)))
    grid = grid_for(views, panels, columns, 11 / columns)
    for place, ax in enumerate(grid.panels):
        index, view = place // len(views), views[place % len(views)]
        _draw_phi(view, index, ax)
        title(ax, captioned(canvas.escape_math(overview.describe_mode(result, index)), view))
    return grid.finished([ColourBar("phi over its largest value")])


def amplitudes_and_phases(result: Result, views: list[View]) -> Figure:
    """Draw each oscillation as an amplitude and a phase or, if it stands, as a signed pattern."""
    members = correlation.groups(result)
    # Two variables fit side by side; more, or long strips, go below one another.
    views_per_row = 2 if len(views) == 2 and not any(is_strip(view.shape) for view in views) else 1
    travelling = [oscillations.travels(result, rows) for rows in members]
    panels_per_view = 2 if any(travelling) else 1
    count = len(members) * len(views)
    grid = grid_for(
        views,
        panels_per_view * count,
        panels_per_view * views_per_row,
        5.8 / min(views_per_row, panels_per_view),
        panels_per_view,
    )
    for place in range(count):
        index, view = place // len(views), views[place % len(views)]
        left, *right = grid.panels[panels_per_view * place : panels_per_view * (place + 1)]
        pattern = pattern_of(result, view, index)[0]
        if travelling[index]:
            draw_oscillation(view, pattern, left, *right)
        else:
            sign = dominant_sign(pattern_of(result, views[0], index)[0])  # one for all variables
            draw_oscillation(view, sign * pattern, left)
            for unused in right:
                unused.set_visible(False)
        title(left, captioned(canvas.oscillation_name(result, index), view))
        annotate_peak(view, pattern, left)
    bars = TRAVELLING_BARS if any(travelling) else []
    return grid.finished(bars if all(travelling) else [*bars, _STANDING_BAR])


def annotate_peak(view: View, values: np.ndarray, ax: Axes) -> None:
    """Write the value that the end of a map's colour scale stands for. A curve has its axis."""
    if not isinstance(view.shape, Map):
        return
    peak = canvas.escape_math(f"up to {max_abs(values):.3g} {view.units}".strip())
    if is_strip(view.shape):
        title(ax, peak, "right")
    else:
        ax.text(0.99, 0.97, peak, transform=ax.transAxes, **_CORNER_TEXT)


def pattern_of(result: Result, view: View, index: int) -> tuple[np.ndarray, float]:
    """Return an oscillation's complex pattern in the data's units, and a scale.

    The pattern is amplitude · exp(i phase). The second value is the amplitude of the first mode's
    coefficient.
    """
    rows, weights = (each[index] for each in oscillations.pattern_weights(result))
    return np.tensordot(weights, view.phi[rows].conj(), 1) * view.part.scale, abs(weights[0])


def dominant_sign(pattern: np.ndarray) -> int:
    """Return the sign that makes a standing pattern mostly positive.

    With it, the coefficient rises when most of the field does, as in a warming trend.
    """
    return -1 if np.nansum(pattern.real * np.abs(pattern)) < 0 else 1


def draw_oscillation(
    view: View, pattern: np.ndarray, *panels: Axes, is_labelled: bool = True
) -> None:
    """Draw a complex pattern as amplitude and phase in two panels, or its real part in one."""
    peak = max_abs(pattern) or 1
    draw = view.shape.draw
    if len(panels) == 1:
        draw(panels[0], pattern.real, cmap=canvas.DIVERGING, vmin=-peak, vmax=peak)
        return
    amplitude = np.abs(pattern)
    phase = np.where(amplitude > _MIN_AMPLITUDE * peak, np.angle(pattern) / (2 * np.pi), np.nan)
    labels = ("amplitude", "phase (cycles)") if is_labelled else ("", "")
    draw(panels[0], amplitude, label=labels[0], cmap=canvas.SEQUENTIAL, vmin=0, vmax=peak)
    as_curve: dict[str, Any] = {"limits": (-0.55, 0.55), "is_phase": True}
    draw(panels[1], phase, label=labels[1], cmap=_PHASE_COLOURS, vmin=-0.5, vmax=0.5, **as_curve)
    if isinstance(view.shape, Map):
        panels[1].set(facecolor="white", ylabel="")
