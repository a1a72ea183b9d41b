"""One figure that tells what was found."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rvmd_dask.analysis import correlation
from rvmd_dask.labelled.result import Result
from rvmd_dask.plot import canvas, frequency, spatial, temporal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS = 4


def summary(result: Result) -> Figure:
    partners = dict(correlation.pairs(result, 0.9)["modes"].values.tolist())
    by_energy = result.labels[np.argsort(-result.rows("energy"))].tolist()
    chosen = sorted([mode for mode in by_energy if mode not in partners.values()][:_ROWS])
    shown = Result(result.dataset.sel(mode=chosen))

    figure = canvas.figure(12, max(5.2, 1.55 * len(chosen) + 0.6))
    view = spatial.views_of(shown, shown.parts[0].name, None)[0]
    halves = figure.add_gridspec(1, 2, width_ratios=(1.65, 1))
    grid = halves[0].subgridspec(len(chosen), 2, width_ratios=(1, 1.25))
    patterns, series = (
        [figure.add_subplot(grid[row, column]) for row in range(len(chosen))] for column in (0, 1)
    )
    temporal.draw_coefficients(shown, series)
    for index, mode in enumerate(chosen):
        spatial.draw(view, index, patterns[index])
        title = ": ".join(filter(None, [canvas.mode_title(shown, index), view.caption]))
        patterns[index].set_title(title, size="small", loc="left")
        note = f"travelling with mode {partners[mode]}" if mode in partners else ""
        series[index].set_title(note, size="small", loc="right")
        if mode != chosen[-1]:
            patterns[index].set_xlabel("")
            for ax in (patterns[index], series[index]):
                ax.tick_params(labelbottom=False)
    series[-1].set_xlabel(canvas.times(result)[1], size="small")
    right = halves[1].subgridspec(2, 1)
    frequency.psd(result, figure.add_subplot(right[0]))
    frequency.hilbert_spectrum(result, figure.add_subplot(right[1]))
    return figure
