"""The figures of the spatial modes, and of local amplitudes and phases."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from rvmd_dask.analysis import correlation, oscillations
from rvmd_dask.plot import canvas
from rvmd_dask.plot.maps.shapes import Map, is_strip, largest
from rvmd_dask.plot.maps.views import View
from rvmd_dask.plot.sheet import Sheet, title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAINT = 0.05  # of the largest amplitude; below it the phase is noise
_PHASE_COLOURS = "twilight"


def captioned(text: str, view: View) -> str:
    return ": ".join(filter(None, [text, view.caption]))


def sheet_for(views: list[View], count: int, columns: int, widest: float) -> Sheet:
    ratio = ratio_of(views)
    width = min(widest, 4.3 / math.sqrt(ratio))
    are_maps = [isinstance(view.shape, Map) for view in views]
    is_shared = len({view.shape.frame for view in views}) == 1
    return Sheet(
        count,
        columns,
        width,
        width * ratio,
        shares_x=is_shared,
        shares_y=is_shared and all(are_maps),
        has_bars=any(are_maps),
    )


def ratio_of(views: list[View]) -> float:
    return float(np.clip(max(view.shape.ratio for view in views), 0.03, 2.5))


def draw_pattern(view: View, index: int, ax: Axes) -> None:
    """A map is scaled by its largest value."""
    phi = view.phi[index].real
    scale = largest(phi) or 1 if isinstance(view.shape, Map) else 1
    view.shape.paint(ax, phi / scale, cmap=canvas.DIVERGING, vmin=-1, vmax=1)


def patterns(result: Result, views: list[View]) -> Figure:
    count, ratio = len(result.labels), ratio_of(views)
    panels = count * len(views)
    fitting = np.clip(round(math.sqrt(panels * (ratio + 0.1) * 1.1)), 1, 5 if ratio > 0.8 else 4)
    columns = min(len(views), 6) * min(count, max(1, int(fitting) // len(views)))
    sheet = sheet_for(views, panels, columns, 11 / columns)
    for place, ax in enumerate(sheet.panels):
        index, view = place // len(views), views[place % len(views)]
        draw_pattern(view, index, ax)
        title(ax, captioned(canvas.mode_title(result, index), view))
    if any(isinstance(view.shape, Map) for view in views):
        sheet.colour_bar(0, "phi over its largest value", [-1, 0, 1], cmap=canvas.DIVERGING)
    sheet.tidy()
    return sheet.figure


def amplitudes_and_phases(result: Result, views: list[View]) -> Figure:
    members, table = correlation.groups(result), oscillations.table(result)
    rows, weights = oscillations.mixtures(result)
    # Two variables fit side by side; more, or long strips, go below one another.
    abreast = 2 if len(views) == 2 and not any(is_strip(view.shape) for view in views) else 1
    sheet = sheet_for(views, 2 * len(members) * len(views), 2 * abreast, 5.6 / abreast)
    for place, (left, right) in enumerate(zip(sheet.panels[::2], sheet.panels[1::2], strict=True)):
        index, view = place // len(views), views[place % len(views)]
        pattern = np.tensordot(weights[index], view.phi[rows[index]].conj(), 1) * view.part.scale
        _draw_oscillation(view, pattern, left, right)
        name = f"mode{'s' * (len(members[index]) - 1)} {result.name_of(members[index])}"
        frequency, share = (table[each].values[index] for each in ("frequency", "share"))
        title(left, captioned(f"{name}, f = {frequency:.3g}, {100 * share:.3g}%", view))
    if any(isinstance(view.shape, Map) for view in views):
        sheet.colour_bar(0, "amplitude over its largest value", [0, 0.5, 1], cmap=canvas.SEQUENTIAL)
        sheet.colour_bar(1, "phase (cycles)", [-0.5, 0, 0.5], cmap=_PHASE_COLOURS)
    sheet.tidy()
    return sheet.figure


def _draw_oscillation(view: View, pattern: np.ndarray, left: Axes, right: Axes) -> None:
    amplitude, peak = np.abs(pattern), largest(pattern)
    phase = np.where(amplitude > _FAINT * peak, np.angle(pattern) / (2 * np.pi), np.nan)
    view.shape.paint(left, amplitude, cmap=canvas.SEQUENTIAL, vmin=0, vmax=peak or 1)
    view.shape.paint(right, phase, cmap=_PHASE_COLOURS, vmin=-0.5, vmax=0.5)
    if isinstance(view.shape, Map):
        units = view.part.mean.attrs.get("units", "")
        title(right, canvas.literal(f"largest amplitude {peak:.3g} {units}".strip()), "right")
        right.set(ylabel="", facecolor="white")
        return
    left.set_ylabel("amplitude", size="small")
    right.set_ylabel("phase (cycles)", size="small")
    right.lines[-1].set(linestyle="", marker="o", markersize=2)  # a line would join the jumps
    right.set_ylim(-0.55, 0.55)
