"""Figures of the coefficients."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from rvmd_dask.analysis import correlation, hilbert, overview
from rvmd_dask.plot import canvas, time_ticks
from rvmd_dask.plot.panel_grid import PanelGrid, title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_BAND_POINTS = 2000  # more than a panel has pixels
_MAX_DOTS = 20_000  # of a phase portrait; so many hide each other, and the line between them
_MAX_OPAQUE_CYCLES = 150  # more cycles merge into one area, so they are drawn translucent


def draw_series(result: Result, mixing: np.ndarray, ax: Axes) -> None:
    """Draw the real part of ``mixing`` @ c over time, and its envelope if it has one.

    A band of two standard errors lies around the envelope, or else around the series.
    ``mixing`` (K,) is zero except for the modes of one oscillation.
    """
    rows, times = np.flatnonzero(mixing), time_ticks.times(result)
    series = (mixing[rows] @ result.coefficient[rows]).real
    envelope = np.abs(mixing[rows] @ hilbert.analytic_signals(result)[rows])
    variance = abs(mixing[rows]) ** 2 @ result.coefficient_error[rows] ** 2
    margin = hilbert.STANDARD_ERRORS * np.sqrt(variance)
    has_envelope = (result.has_period & (result.cycles >= canvas.MIN_CYCLES))[rows].all()
    alpha = 0.4 if result.cycles[rows].max(initial=0) > _MAX_OPAQUE_CYCLES else 1
    bands: dict[str, list[np.ndarray]] = {}
    for part, colour in canvas.line_segments(result):
        x, y = times[part], envelope[part]
        marker = "." if len(x) == 1 else ""
        ax.plot(x, series[part], color=colour, lw=0.8, alpha=alpha, marker=marker)
        if has_envelope:
            colour = canvas.ACCENT if result.time.runs == 1 else colour
            ax.plot(x, y, x, -y, color=colour, lw=1)
        some = part[:: math.ceil(len(times) / _MAX_BAND_POINTS)]
        bands.setdefault(colour, []).append(np.r_[some, part[-1], -1])
    for colour, parts in bands.items():  # one artist for all segments, between which is a −1
        at = np.concatenate(parts)
        for middle in (envelope[at], -envelope[at]) if has_envelope else (series[at],):
            low, high = middle - margin[at], middle + margin[at]
            ax.fill_between(times[at], low, high, where=at >= 0, color=colour, alpha=0.25, lw=0)
    ax.margins(x=0)
    max_ticks = int(np.clip(1.6 * ax.bbox.width / ax.figure.dpi, 4, 8))
    time_ticks.set_on(result, ax.xaxis, max_ticks)
    ax.locator_params(axis="y", nbins=4)
    ax.tick_params(labelsize="small")
    ax.xaxis.label.set_fontsize("small")


def coefficients(result: Result) -> Figure:
    """Draw a panel for each coefficient."""
    count = len(result.labels)
    columns = 1 if count <= 4 else 2 if count <= 12 else 3
    width = (7, 4.4, 3.2)[columns - 1]
    grid = PanelGrid(count, columns, width, 0.95, shares_x=True, shares_y=False)
    for row, (ax, mixing) in enumerate(zip(grid.panels, np.diag(_signs(result)), strict=True)):
        draw_series(result, mixing, ax)
        title(ax, canvas.escape_math(overview.describe_mode(result, row)), "right")
    return grid.finished()


def _signs(result: Result) -> np.ndarray:
    """Return the factor (K,) by which each coefficient is drawn.

    It is 1, except for data of a single point. That has no map to show the sign of φ, so the
    coefficient takes it.
    """
    patterns = [each for each in result.dataset.values() if "source_dims" in each.attrs]
    if [each.size for each in patterns] != [len(result.labels)]:
        return np.ones(len(result.labels))
    phi = patterns[0].values.ravel()
    return np.where(phi == 0, 1, np.sign(phi))


def correlation_matrices(result: Result) -> Figure:
    """Draw the matrices of the maximum cross-correlation and of the phase lag."""
    found, count = correlation.correlation(result), len(result.labels)
    side = max(4.2, 0.2 * count + 1)
    figure = canvas.figure(2 * side + 2, side, layout="none")
    figure.subplots_adjust(left=0.05, right=0.98, bottom=0.55 / side, top=1 - 0.35 / side)
    # The lag between uncorrelated modes means nothing.
    lag = found["phase_lag"].where(found["correlation"] > 0.3)
    panels = (
        (found["correlation"], "maximum cross-correlation", "Blues", (0, 1)),
        (lag, "phase lag (cycles), where correlation > 0.3", canvas.DIVERGING, (-0.5, 0.5)),
    )
    for ax, (matrix, name, colours, limits) in zip(figure.subplots(1, 2), panels, strict=True):
        figure.colorbar(ax.imshow(matrix, cmap=colours, clim=limits), ax=ax, shrink=0.85)
        for set_ticks in (ax.set_xticks, ax.set_yticks):
            set_ticks(range(count), result.labels, size="x-small" if count > 12 else "medium")
        ax.set(xlabel="other mode", ylabel="mode", facecolor="0.88")
        ax.set_title(name, size="medium")
    return figure


def phase_portrait(result: Result, modes: Sequence[int] | None, ax: Axes | None) -> Axes:
    """Draw two or three coefficients against each other, coloured by time."""
    labels, energy = result.labels.tolist(), result.dataset["energy"]
    if modes is None:
        pairs = correlation.pairs(result)["modes"].values.tolist()
        strongest = sorted(result.labels[np.argsort(-energy.values)[:2]].tolist())
        modes = max(pairs, key=lambda pair: energy.sel(mode=pair).values.sum(), default=strongest)
    if np.shape(modes) not in ((2,), (3,)) or not set(modes) <= set(labels):
        raise ValueError(f"A phase portrait needs two or three of the modes {labels}, not {modes}.")
    kind = "3d" if len(modes) == 3 else "rectilinear"
    if ax is None:
        ax = canvas.figure(5.6, 4.6).add_subplot(projection=kind)
    elif (ax.name == "3d") != (kind == "3d"):
        raise ValueError(f"{len(modes)} modes need axes with projection={kind!r}.")
    path = result.coefficient[[labels.index(mode) for mode in modes]].real
    seen = np.flatnonzero(result.sampling.sqrt_weights > 0)
    if len(seen) > _MAX_DOTS:  # a regular stride could follow the oscillation's period
        seen = np.sort(np.random.default_rng(0).choice(seen, _MAX_DOTS, replace=False))
    else:
        for part, _ in canvas.line_segments(result):
            ax.plot(*path[:, part], color=canvas.FAINT, lw=0.5, zorder=0)
    times = time_ticks.as_numbers(result)[seen]
    style: dict[str, Any] = {"c": times, "s": 6, "lw": 0, "rasterized": True}
    dots = ax.scatter(*path[:, seen], **style)
    ax.set(**{f"{axis}label": f"mode {mode}" for axis, mode in zip("xyz", modes, strict=False)})
    ax.locator_params(nbins=5)
    bar = ax.figure.colorbar(dots, ax=ax, shrink=0.8, pad=0.12 if kind == "3d" else 0.03)
    time_ticks.set_on(result, bar.ax.yaxis)
    return ax
