"""The figure of a forecast: each oscillation's recent past, its continuation, and its skill."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from rvmd_dask.analysis import correlation, oscillations
from rvmd_dask.analysis.growing.forecasting import forecast
from rvmd_dask.analysis.hilbert import STANDARD_ERRORS
from rvmd_dask.plot import canvas, time_ticks
from rvmd_dask.plot.panel_grid import title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_ROWS = 5
_PAST = 2  # the record that is shown, over the length of the forecast
_CYCLES = 2  # of the strongest oscillation that has a period, in a forecast of default length


def forecast_figure(result: Result, wanted: xr.Dataset | int | None) -> Figure:
    """Draw the first mode of the strongest oscillations. ``result`` may itself be a forecast."""
    order = np.argsort(-oscillations.energy_table(result)["share"].values, kind="stable")
    rows = [correlation.groups(result)[index][0] for index in order[:_MAX_ROWS]]
    ahead = _forecast_of(result, wanted, rows)
    steps = ahead.sizes[result.dim]
    shown = result
    if "skill" not in result.roles:
        past = result.dataset.isel({result.dim: slice(-max(2, _PAST * steps), None)})
        clock = {result.time_name} & set(past.coords)
        both = [
            each[["coefficient"]].drop_vars(set(each.coords) - clock - {"mode"}, errors="ignore")
            for each in (past, ahead)
        ]
        shown = Result(past.drop_dims([result.dim]).assign(xr.concat(both, result.dim)))
    times, future = time_ticks.times(shown)[: shown.time.shape[-1]], Result(ahead)
    series = shown.sampling.by_run(shown.coefficient.real)
    errors, skill = (future.rows(future.roles[role]) for role in ("coefficient_error", "skill"))
    errors = STANDARD_ERRORS * abs(errors).reshape(len(errors), -1, steps)
    figure = canvas.figure(11, 0.6 + 1.7 * len(rows))
    panels = figure.subplots(len(rows), 2, sharex="col", squeeze=False, width_ratios=[4, 1])
    for index, row, (ax, beside) in zip(order, rows, panels, strict=False):
        for values, margin in zip(series[row], errors[row], strict=True):
            ax.plot(times[:-steps], values[:-steps], color=canvas.LINE, lw=1)
            later, middle = times[-steps:], values[-steps:]
            ax.plot(later, middle, color=canvas.ACCENT, lw=1, marker="." * (steps == 1))
            ax.fill_between(
                later, middle - margin, middle + margin, color=canvas.ACCENT, alpha=0.2, lw=0
            )
        title(ax, canvas.oscillation_name(result, index))
        ax.margins(x=0)
        beside.plot(
            np.arange(1, steps + 1), skill[row], color=canvas.ACCENT, marker="." * (steps == 1)
        )
        beside.set(ylim=(-0.03, 1.03), ylabel="skill")
    time_ticks.set_on(shown, panels[-1, 0].xaxis)
    panels[-1, 1].set_xlabel("lead (steps)")
    return figure


def _forecast_of(result: Result, wanted: xr.Dataset | int | None, rows: list[int]) -> xr.Dataset:
    if isinstance(wanted, xr.Dataset):
        ahead = Result(wanted)
        if "skill" not in ahead.roles or not set(result.labels) <= set(ahead.labels):
            raise ValueError("Pass a number of steps, or what forecast() returned for these modes.")
        return ahead.dataset.sel(mode=result.labels)
    if wanted is None and "skill" in result.roles:
        return result.dataset
    if wanted is None:
        periods = [
            1 / (result.frequency[row] * result.step) for row in rows if result.has_period[row]
        ]
        wanted = math.ceil(min(_CYCLES * next(iter(periods), np.inf), result.time.span / 10))
    return forecast(result, wanted)
