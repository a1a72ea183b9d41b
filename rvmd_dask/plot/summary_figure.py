"""The summary figure: a row for each oscillation, with its maps, coefficient and spectrum."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rvmd_dask.analysis import correlation, oscillations, overview
from rvmd_dask.plot import canvas, frequency, spatial, temporal
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.plot.maps.shapes import Curve, Map, is_strip
from rvmd_dask.plot.maps.views import View
from rvmd_dask.plot.panel_grid import title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_ROWS = 5
# Two peaks show as two if they are this share of the spectrum's width apart.
_MIN_SEPARATION = 1 / 40
# Lengths in inches.
_WIDTH, _LEFT, _RIGHT, _BOTTOM = 13, 0.9, 0.2, 0.6  # the figure and its margins
_HEADING, _TITLE = 0.32, 0.2  # heights of a row's heading and of a panel's title
_TICKS, _BAR, _SPECTRUM = 0.62, 0.62, 2.2  # widths of a y axis, a colour bar and the spectrum
_HEIGHTS = (1.25, 2.3)  # of the lowest and the tallest map

Box = tuple[float, float, float, float]  # left, top, width, height


@dataclass(frozen=True)
class _RowLayout:
    """The boxes of one oscillation's panels, in inches from the top left of its row."""

    maps: list[Box]
    series: Box
    spectrum: Box
    margin: float

    @property
    def height(self) -> float:
        return self.series[1] + self.series[3] + self.margin


def summary(result: Result, views: list[View]) -> Figure:
    """Draw the strongest oscillations by falling energy, for the main one of the views."""
    view = _as_channels(result, views) or _main_view(result, views)
    shares = oscillations.energy_table(result)["share"].values
    members = correlation.groups(result)
    order = np.argsort(-shares, kind="stable")
    shown, left_out = order[:_MAX_ROWS], order[_MAX_ROWS:]
    counts = [_map_count(result, view, members[index]) for index in shown]
    axis = FrequencyAxis.of(result, headroom=1.3)
    is_close_up = _is_crowded(result, axis, shown)
    rows = [_row_layout(view, count, max(counts), is_close_up) for count in counts]
    height = sum(row.height for row in rows) + _BOTTOM + (0.25 if len(left_out) else 0)
    figure = canvas.figure(_WIDTH, height, layout="none")
    top = 0.0  # of the current row, from the top of the figure

    def panel(box: Box, projection: Any = None) -> Axes:
        left, offset, box_width, box_height = box
        bounds = (
            left / _WIDTH,
            1 - (top + offset + box_height) / height,
            box_width / _WIDTH,
            box_height / height,
        )
        return figure.add_axes(bounds, projection=projection)

    for index, row in zip(shown, rows, strict=True):
        maps = [panel(box, view.shape.projection) for box in row.maps]
        series, spectrum = panel(row.series), panel(row.spectrum)
        _draw_maps_and_series(result, view, index, maps, series)
        row_axis = axis.close_up(result, members[index]) if is_close_up else axis
        frequency.draw_band(result, members[index], row_axis, spectrum, has_legend=row is rows[0])
        heading = canvas.escape_math(overview.describe_oscillation(result, index))
        heading = heading[0].upper() + heading[1:]
        figure.text(_LEFT / _WIDTH, 1 - (top + _HEADING - 0.04) / height, heading, weight="bold")
        for ax in (*maps, series, spectrum):
            ax.tick_params(labelsize="small")
            ax.xaxis.label.set_fontsize("small")
        # Panels above one another share an x axis, which only the lowest shows.
        if maps and is_strip(view.shape):
            hidden = maps[:-1]
        else:
            hidden = [] if row is rows[-1] or _room_for_ticks(view) else list(maps)
        if row is not rows[-1]:
            hidden += [series] if is_close_up else [series, spectrum]
        for ax in hidden:
            ax.xaxis.set_visible(False)
        top += row.height
    if len(left_out):
        share = overview.percent(shares[left_out].sum())
        note = f"Left out: {len(left_out)} weaker oscillation(s), with {share} of the energy."
        figure.text(_LEFT / _WIDTH, 0.1 / height, note, size="small")
    return figure


def _map_count(result: Result, view: View, rows: list[int]) -> int:
    """Return 2 for an amplitude and a phase, 1 for a standing pattern, and 0 for a single point."""
    if not view.has_extent:
        return 0
    return 2 if oscillations.travels(result, rows) else 1


def _room_for_ticks(view: View) -> float:
    """Return the inches that the x axis of the maps needs in every row, or 0 if one serves all.

    That of a vertical profile has the scale of its values, and that of channels has their names.
    """
    if not isinstance(view.shape, Curve) or not (view.shape.is_vertical or view.shape.names):
        return 0
    return 0.6 if view.shape.has_upright_names else 0.2


def _is_crowded(result: Result, axis: FrequencyAxis, shown: np.ndarray) -> bool:
    """Return whether the common axis would merge a peak that is shown with another peak."""
    is_peak = np.isfinite(oscillations.properties(result)["frequency_error"].values)
    places = np.where(
        is_peak, axis.fractions(oscillations.energy_table(result)["frequency"].values), np.nan
    )
    distances = abs(places[shown, None] - places)
    return bool(((distances > 0) & (distances < _MIN_SEPARATION)).any())


def _as_channels(result: Result, views: list[View]) -> View | None:
    """Return several views of one point each as one view of named channels.

    It is in the data's units only if they have the same, and were not standardized.
    """
    if len(views) < 2 or any(view.has_extent for view in views):
        return None
    part, phi = views[0].part, np.transpose([view.phi for view in views])
    shape = Curve(xr.DataArray(np.arange(len(views)), name=""), [view.caption for view in views])
    is_scaled = bool(result.attrs["standardize"])
    if is_scaled or len({view.units for view in views}) > 1:
        part = replace(part, scale=1.0, mean=part.mean.drop_attrs())
    return View(part, "standardized channels" if is_scaled else "the channels", phi, shape)


def _main_view(result: Result, views: list[View]) -> View:
    """Return the first view with at least half the energy of the strongest.

    A view's energy is estimated from the points that it shows.
    """

    def energy(view: View) -> float:
        part = view.part
        power = np.nan_to_num(abs(view.phi)).reshape(len(view.phi), -1) ** 2
        points = part.mean.size / sum(each.part is part for each in views)
        weight = 1 if part.weight is None else float(part.weight.mean())
        return float(result.shares @ power.mean(axis=1)) * points * weight

    energies = np.array([energy(view) for view in views])
    return views[int(np.argmax(energies >= energies.max() / 2))]


def _row_layout(view: View, count: int, max_count: int, is_close_up: bool) -> _RowLayout:
    """Lay out a row with ``count`` maps, in a figure whose rows have up to ``max_count``."""
    top, right, ratio = _HEADING + _TITLE, _WIDTH - _RIGHT, view.shape.ratio
    if count and is_strip(view.shape):  # too thin to stand beside anything
        width = right - _LEFT - _BAR
        step = max(width * ratio, 0.3) + _TITLE + 0.05
        maps = [(_LEFT, top + i * step, width, step - _TITLE - 0.05) for i in range(count)]
        left, height = _LEFT, _HEIGHTS[0]
        top = top + count * step + 0.25
    else:
        max_width = 3.8 if max_count == 1 else 2.3
        height = float(np.clip(max_width * ratio, *_HEIGHTS)) if max_count else 1.5
        width = max(1.5, min(max_width, height / ratio))
        step = width + _BAR + 0.08
        maps = [(_LEFT + i * step, top, width, height) for i in range(count)]
        left = _LEFT + (max_count * step + _TICKS - 0.15 if max_count else 0)
    margin = 0.12 + max(0.3 * is_close_up, _room_for_ticks(view))  # a close-up has ticks too
    series = left, top, right - _SPECTRUM - _TICKS - left, height
    return _RowLayout(maps, series, (right - _SPECTRUM, top, _SPECTRUM, height), margin)


def _draw_maps_and_series(
    result: Result, view: View, index: int, maps: list[Axes], series: Axes
) -> None:
    """Draw an oscillation's maps in the data's units, and the coefficient that multiplies them.

    Without maps, the series itself is in the data's units.
    """
    rows = correlation.groups(result)[index]
    mixing = np.zeros(len(result.labels), view.phi.dtype)
    if not maps:
        mixing[rows] = view.phi[rows] * view.part.scale
        temporal.draw_series(result, mixing, series)
        title(series, view.quantity("this oscillation in"))
        return
    pattern, size = spatial.pattern_of(result, view, index)
    sign = 1 if len(maps) > 1 else spatial.dominant_sign(pattern)
    spatial.draw_oscillation(view, sign * pattern, *maps, is_labelled=False)
    mixing[rows[0]] = sign / size if size else 0
    temporal.draw_series(result, mixing, series)
    title(series, "coefficient and envelope" if len(series.lines) > 1 else "coefficient")
    title(maps[0], view.quantity("amplitude of" if len(maps) > 1 else ""))
    for ax in maps[1:]:
        title(ax, "phase (cycles)")
    if isinstance(view.shape, Map):
        if len(maps) > 1 and not is_strip(view.shape):
            maps[1].yaxis.set_visible(False)
        for ax in maps:
            _colour_bar(ax, is_phase=ax is not maps[0])


def _colour_bar(ax: Axes, is_phase: bool) -> None:
    """Add a narrow colour bar to the right of a map."""
    inches, colours = ax.get_position().width * _WIDTH, canvas.colour_mappable(ax)
    bar = ax.inset_axes((1 + 0.06 / inches, 0, 0.09 / inches, 1))
    ticks = [-0.5, 0, 0.5] if is_phase else canvas.ticks_within(*colours.get_clim())
    ax.figure.colorbar(colours, cax=bar, ticks=ticks, format="{x:g}")
    bar.tick_params(labelsize="x-small", length=2, pad=1)
