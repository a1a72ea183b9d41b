"""One figure that tells what was found."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rvmd_dask.analysis import correlation
from rvmd_dask.plot import canvas, frequency, spatial, temporal
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 4


def summary(result: Result) -> Figure:
    energy = result.rows("energy")
    strongest = sorted(correlation.groups(result), key=lambda rows: -energy[rows].sum())[:_ROWS]
    partners = dict(result.labels[rows].tolist() for rows in strongest if rows[1:])
    chosen = sorted(result.labels[rows[0]].item() for rows in strongest)
    shown = Result(result.dataset.sel(mode=chosen))

    view, rows = spatial.views_of(shown.parts, shown.parts[0].name, None)[0], len(chosen)
    is_strip = view.is_strip  # too thin to stand beside its coefficient
    figure = canvas.figure(12, max(5.2, (2.1 if is_strip else 1.55) * rows + 0.6))
    halves = figure.add_gridspec(1, 2, width_ratios=(1.65, 1))
    if is_strip:
        grid = halves[0].subgridspec(2 * rows, 1, height_ratios=[0.7, 1] * rows)
    else:
        grid = halves[0].subgridspec(rows, 2, width_ratios=(1, 1.25))
    panels = [figure.add_subplot(grid[index]) for index in range(2 * rows)]
    patterns, series = panels[::2], panels[1::2]
    temporal.draw_coefficients(shown, series)
    for index, mode in enumerate(chosen):
        spatial.draw(view, index, patterns[index])
        title = ": ".join(filter(None, [canvas.mode_title(shown, index), view.caption]))
        patterns[index].set_title(title, size="small", loc="left")
        note = f"paired with mode {partners[mode]}" if mode in partners else ""
        series[index].set_title(note, size="small", loc="right")
        if is_strip:
            patterns[index].set_ylabel("")
        if mode != chosen[-1]:
            patterns[index].set_xlabel("")
            for ax in (patterns[index], series[index]):
                ax.tick_params(labelbottom=False)
    series[-1].set_xlabel(canvas.times(result)[1], size="small")
    right = halves[1].subgridspec(2, 1)
    frequency.psd(result, figure.add_subplot(right[0]))
    frequency.hilbert_spectrum(result, figure.add_subplot(right[1]))
    return figure
