"""The figure of local amplitudes and phases."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from rvmd_dask.analysis import correlation, oscillations
from rvmd_dask.plot import canvas, spatial
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAINT = 0.05  # of the largest amplitude; below it the phase is noise


def gallery(
    result: Result, var: str | Sequence[str] | None, isel: Mapping[str, int] | None
) -> Figure:
    canvas.pyplot()  # a missing extra should not wait for φ
    patterns = zip(result.parts, oscillations.patterns(result), strict=True)
    views = spatial.views_of([replace(part, phi=each) for part, each in patterns], var, isel)
    members, table = correlation.groups(result), oscillations.table(result)
    ratio = float(np.clip(max(view.shape_ratio for view in views), 0.03, 2.5))
    # Two variables fit side by side; more, or long strips, go below one another.
    abreast = 2 if len(views) == 2 and not any(view.is_strip for view in views) else 1
    width = min(6.5 / abreast, 4.2 / np.sqrt(ratio))
    rows = len(members) * len(views) // abreast
    figure = canvas.figure(2 * abreast * (width + 0.2), rows * (0.74 * width * ratio + 0.5) + 0.5)
    grid = figure.subplots(rows, 2 * abreast, squeeze=False)
    for place, (left, right) in enumerate(grid.reshape(-1, 2)):
        index, view = place // len(views), views[place % len(views)]
        _draw(view, view.phi[index], left, right)
        name = f"mode{'s' * (len(members[index]) - 1)} {result.name_of(members[index])}"
        frequency, share = (table[each].values[index] for each in ("frequency", "share"))
        title = f"{name}, f = {frequency:.3g}, {100 * share:.3g}%"
        left.set_title(": ".join(filter(None, [title, view.caption])), size="small", loc="left")
    for ax in grid[:-1].flat if all(view.is_map for view in views) else ():
        ax.set_xlabel("")
    return figure


def _draw(view: spatial.View, pattern: xr.DataArray, left: Axes, right: Axes) -> None:
    amplitude = abs(pattern)
    phase = pattern.copy(data=np.angle(pattern.values) / (2 * np.pi))
    phase = phase.where(amplitude > _FAINT * amplitude.fillna(0).max())
    panels = (
        (left, amplitude, "amplitude", {"cmap": canvas.SEQUENTIAL, "vmin": 0}),
        (right, phase, "phase (cycles)", {"cmap": "twilight", "vmin": -0.5, "vmax": 0.5}),
    )
    for ax, values, label, style in panels:
        if artist := spatial.paint(view, values, ax, **style):
            bar = ax.figure.colorbar(artist, cax=ax.inset_axes((1.03, 0, 0.03, 1)))
            if view.is_strip:  # no room for upright text
                ax.set_title(label, size="small", loc="right")
                ax.set_ylabel("")
            else:
                bar.set_label(label, size="small")
            bar.ax.tick_params(labelsize="x-small")
        else:
            ax.set_ylabel(label, size="small")
    if view.is_map:
        right.set(ylabel="", facecolor="white")
    else:  # a line would join the phase across its jumps
        right.lines[-1].set(linestyle="", marker="o", markersize=2)
        right.set_ylim(-0.55, 0.55)
