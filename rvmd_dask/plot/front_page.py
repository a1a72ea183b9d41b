"""One figure that tells what was found."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rvmd_dask.analysis import correlation
from rvmd_dask.plot import canvas, frequency, spatial, temporal
from rvmd_dask.plot.maps.shapes import is_strip
from rvmd_dask.plot.maps.views import View
from rvmd_dask.plot.sheet import title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 4


def summary(result: Result, view: View) -> Figure:
    energy = result.rows("energy")
    strongest = sorted(correlation.groups(result), key=lambda rows: -energy[rows].sum())[:_ROWS]
    strongest.sort(key=lambda rows: result.labels[rows[0]])
    count, is_thin = len(strongest), is_strip(view.shape)  # too thin to stand beside its series
    height = max(5.2, (2.1 if is_thin else 1.55) * count + 0.6)
    figure = canvas.figure(12, height, layout="none")
    margins = {"bottom": 0.55 / height, "top": 1 - 0.3 / height}
    if is_thin:
        shape = {"nrows": 2 * count, "height_ratios": [0.7, 1] * count, "hspace": 0.35}
    else:
        shape = {"nrows": count, "ncols": 2, "width_ratios": (1, 1.2), "hspace": 0.22}
    grid = figure.add_gridspec(**shape, left=0.07, right=0.6, wspace=0.24, **margins)  # type: ignore[arg-type]
    panels = [figure.add_subplot(grid[index]) for index in range(2 * count)]
    for rows, pattern, series in zip(strongest, panels[::2], panels[1::2], strict=True):
        spatial.draw_pattern(view, rows[0], pattern)
        temporal.draw_coefficient(result, rows[0], series)
        title(pattern, spatial.captioned(canvas.mode_title(result, rows[0]), view))
        title(series, f"paired with mode {result.labels[rows[1]]}" if rows[1:] else "", "right")
        if is_thin:
            pattern.set(xlabel="", ylabel="")
        for ax in (pattern, series):
            ax.xaxis.set_visible(rows is strongest[-1])
    panels[-1].set_xlabel(canvas.times(result)[1], size="small")
    right = figure.add_gridspec(2, 1, left=0.68, right=0.97, hspace=0.3, **margins)
    frequency.psd(result, figure.add_subplot(right[0]))
    frequency.hilbert_spectrum(result, figure.add_subplot(right[1]))
    return figure
