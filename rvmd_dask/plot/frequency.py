"""Figures with a frequency axis."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rvmd_dask.analysis import correlation, hilbert, oscillations, spectra
from rvmd_dask.plot import canvas, time_ticks
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.plot.panel_grid import PanelGrid, title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_TIMES, _MAX_FREQUENCIES = 2000, 2000  # points that are drawn along an axis
# A background is drawn within this factor of its peak's frequency. Further off it says nothing.
_BACKGROUND_RANGE = 4
_ROTATION_STYLES = ("+f ↺", canvas.LINE), ("−f ↻", canvas.ACCENT)
_SHARE_LABEL = "share of the data's energy"


def convergence(result: Result, ax: Axes | None) -> Axes:
    """Draw each mode's central frequency against the sweep."""
    if not result.dataset.sizes["sweep"]:
        raise ValueError("POD modes take no sweeps, so there is no convergence to draw.")
    ax = canvas.axes(ax)
    ax.plot(result.dataset["sweep"], result.rows("frequency_history").T, color=canvas.LINE, lw=1)
    ax.set(xscale="log", xlabel="sweep", ylabel=canvas.frequency_label(result.frequency_units))
    ax.set_title(
        f"last change {result.dataset['change'].values[-1]:.1e}", loc="right", size="small"
    )
    return ax


def energy(result: Result, axis: FrequencyAxis, ax: Axes | None) -> Axes:
    """Draw each mode's share of the data's energy against its frequency, as a stem plot."""
    ax = canvas.axes(ax)
    filled = np.flatnonzero(result.shares > 0)
    place, share = axis(result.frequency[filled]), result.shares[filled]
    floor = share.min(initial=1) / 3
    ax.vlines(place, floor, share, color=canvas.FAINT, lw=1)
    if np.iscomplexobj(result.coefficient):
        is_forward = np.array([oscillations.direction(result, [int(row)]) for row in filled]) >= 0
        for selected, marker, (label, colour) in zip(
            (is_forward, ~is_forward), "^v", _ROTATION_STYLES, strict=True
        ):
            ax.plot(
                place[selected], share[selected], marker, color=colour, label=label, clip_on=False
            )
        ax.legend(frameon=False)
    else:
        ax.plot(place, share, "o", color=canvas.LINE, ms=5, clip_on=False)
    axis.set_on(ax)
    _label_modes(ax, result.labels[filled], place, share, axis.is_log)
    ax.set(yscale="log", ylim=(floor, 2.5 * share.max(initial=floor)), ylabel=_SHARE_LABEL)
    _set_percent_ticks(ax.yaxis)
    return ax


def _label_modes(ax: Axes, labels: np.ndarray, x: np.ndarray, y: np.ndarray, is_log: bool) -> None:
    """Write the labels above the points (x, y). Close points share one text, to avoid overlap."""
    order = np.argsort(x)
    to_scale = np.log if is_log else np.asarray
    apart = np.diff(to_scale(x[order])) > np.ptp(to_scale(ax.get_xlim())) / 25
    for group in np.split(order, np.flatnonzero(apart) + 1):
        if len(group):
            names = sorted(labels[group])
            is_consecutive = len(names) > 3 and names[-1] - names[0] == len(names) - 1
            text = f"{names[0]} to {names[-1]}" if is_consecutive else ",".join(map(str, names))
            top = (x[group].mean(), y[group].max())
            ax.annotate(text, top, (0, 6), textcoords="offset points", ha="center", size="small")


def _set_percent_ticks(axis: Any) -> None:
    low, high = axis.get_view_interval()
    axis.set_major_locator(canvas.pyplot().LogLocator(subs=(1,) if high > 300 * low else (1, 2, 5)))
    axis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    axis.minorticks_off()


def psd_of_data(
    modes: xr.Dataset, axis: FrequencyAxis, ax: Axes | None, count: int = _MAX_FREQUENCIES
) -> Axes:
    """Draw the data's PSD, averaged into at most ``count`` points. It needs no modes."""
    ax = canvas.axes(ax)
    data = modes["psd"][int(modes.attrs["center"]) :]  # centring leaves nothing at zero frequency
    places, values = axis.binned(data, count)
    ax.plot(places, values, color=canvas.FAINT, lw=1.4, label="data")
    peak = float(values.max(initial=0) or data.max())
    ax.set(yscale="log", ylim=(max(values.min(initial=peak) / 30, peak * 1e-12), peak * 3))
    ax.set_ylabel("spatially averaged PSD")
    axis.set_on(ax)
    return ax


def _psd_curves(
    result: Result, rows: list[int] | slice, total: xr.DataArray
) -> list[tuple[xr.DataArray, str, str]]:
    """Return those modes' PSD ``total`` with a label and a colour; for complex data, at ±f."""
    start = int(result.attrs["center"])
    if not np.iscomplexobj(result.coefficient):
        return [(total[start:], "modes", canvas.LINE)]
    parts = zip(spectra.rotary_parts(result, rows, total), _ROTATION_STYLES, strict=True)
    return [(each[start:], *style) for each, style in parts]


def psd(result: Result, axis: FrequencyAxis, ax: Axes | None) -> Axes:
    """Draw the PSD of the data, and that of the sum of the modes."""
    ax = psd_of_data(result.dataset, axis, ax)
    for curve, label, colour in _psd_curves(result, slice(None), spectra.psd(result)):
        ax.plot(*axis.binned(curve, _MAX_FREQUENCIES), color=colour, lw=0.9, label=label)
    ax.legend(frameon=False, loc="lower right" if axis.is_period else "upper right")
    return ax


def draw_band(
    result: Result, rows: list[int], axis: FrequencyAxis, ax: Axes, has_legend: bool
) -> None:
    """Draw one oscillation on the data's spectrum, with the background of its significance test.

    Each steady tone is drawn in one bin. Its leakage would hide the background and its neighbours,
    and the test does not see that leakage either.
    """
    count = 300 if axis.is_log else 120
    strongest = max(rows, key=result.shares.__getitem__)
    data = result.loaded(result.roles.get("line_psd", "psd"))
    psd_of_data(result.dataset.assign(psd=data), axis, ax, count)
    centre, width = result.frequency[rows].mean(), result.bandwidth[rows].max()
    is_line = result.kinds[strongest] == "line"
    own_psd = spectra.line_psd if is_line and "line_psd" in result.roles else spectra.psd
    for curve, label, colour in _psd_curves(result, rows, own_psd(result, rows)):
        places, values = axis.binned(curve, count)
        values = values.clip(ax.get_ylim()[0])  # a fill down to zero would have no width
        label = label.replace("modes", "this one")
        ax.fill_between(places, values, color=colour, alpha=0.6, lw=0.8, zorder=2, label=label)
    if (name := result.roles.get("tested_psd")) is not None:
        tested = result.loaded(name).isel(mode=strongest)
        tested = tested[1:].sel(
            psd_frequency=slice(centre / _BACKGROUND_RANGE, _BACKGROUND_RANGE * max(centre, width))
        )
        ax.plot(*axis.binned(tested, count), "k--", lw=0.8, label="background")
    ax.set_ylabel("")
    ax.yaxis.set_major_locator(canvas.pyplot().LogLocator(numticks=4))
    title(ax, "PSD")
    if has_legend:
        style: dict[str, Any] = {"handlelength": 1.2, "handletextpad": 0.3, "columnspacing": 0.7}
        style |= {"fontsize": "x-small", "frameon": False, "borderpad": 0, "borderaxespad": 0.2}
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, **style)


def close_ups(result: Result) -> Figure:
    """Draw a panel for each oscillation, with the part of the spectrum around it."""
    members, axis = correlation.groups(result), FrequencyAxis.of(result)
    count = len(members)
    grid = PanelGrid(count, min(count, 3), 3.3, 1.5, shares_x=False, shares_y=False, has_bars=True)
    for index, (rows, ax) in enumerate(zip(members, grid.panels, strict=True)):
        draw_band(result, rows, axis.close_up(result, rows), ax, has_legend=False)
        title(ax, canvas.oscillation_name(result, index))
        ax.tick_params(labelsize="small")
        ax.xaxis.label.set_fontsize("small")
        ax.xaxis.labelpad = 1
    grid.panels[0].set_ylabel("PSD")
    entries = grid.panels[0].get_legend_handles_labels()
    grid.figure.legend(*entries, loc="upper left", ncols=4, fontsize="small", frameon=False)
    return grid.figure


def hilbert_spectrum(result: Result, axis: FrequencyAxis, ax: Axes | None) -> Axes:
    """Draw the instantaneous frequencies over time, coloured by the squared amplitude."""
    ax = canvas.axes(ax)
    signals, times = hilbert.demodulate(result), time_ticks.times(result)
    every = slice(None, None, math.ceil(len(times) / _MAX_TIMES))
    power = (np.nan_to_num(signals.amplitude) ** 2 * (result.sampling.sqrt_weights > 0)).T
    power /= power.max() or 1
    # Hide where a mode is faint, since its phase is noise there. Hide the unreliable times too,
    # unless the record is so short that there are no others.
    reliable = hilbert.reliable(result).T
    shown = ((reliable | ~reliable.any()) & (power > 0.01 * power.max(axis=0)))[every]
    x = np.broadcast_to(times[every, None], shown.shape)[shown]
    order = np.argsort(power[every][shown])
    dots = ax.scatter(
        x[order],
        axis(signals.frequency.T[every][shown][order]),
        5 if len(times) > 200 else 16,
        power[every][shown][order],
        rasterized=True,
        **canvas.energy_style(),
    )
    axis.set_on(ax, "y")
    if np.iscomplexobj(result.coefficient) and not axis.lowest:
        ax.set_ylim(bottom=-ax.get_ylim()[1])
    ax.set_xlim(times[0], times[-1])
    time_ticks.set_on(result, ax.xaxis)
    ax.figure.colorbar(dots, ax=ax, label="relative energy", pad=0.02).minorticks_off()
    return ax


def scan(study: xr.Dataset, ax: Axes | None) -> Axes | Figure:
    """Draw the frequencies of a scan, with a panel for each number of modes if α varies too."""
    if "energy_ratio" not in study or not {"alpha", "n_modes"} <= set(study.coords):
        raise ValueError("This is not a scan. Draw the Dataset that prepared.scan() returned.")
    if "data_energy" in study.attrs:
        study = study.assign(energy_ratio=study["energy"] / study.data_energy)
        label = _SHARE_LABEL
    else:  # a scan that was stored by the first releases
        label = "share of the modes' energy"
    along = "alpha" if study["alpha"].size > 1 or study["n_modes"].size == 1 else "n_modes"
    if along == "n_modes" or study["n_modes"].size == 1:
        ax = canvas.axes(ax)
        ax.figure.colorbar(_scan_panel(study, along, ax), ax=ax, label=label)
        return ax
    if ax is not None:
        raise ValueError("One ax holds one sweep of the scan. Select first: scan.sel(n_modes=...).")
    count = study.sizes["n_modes"]
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = canvas.figure(4 * columns + 1, 3.4 * rows)
    for index in range(count):
        panel = figure.add_subplot(
            rows, columns, index + 1, sharey=figure.axes[0] if index else None
        )
        dots = _scan_panel(study.isel(n_modes=index), along, panel)
    figure.colorbar(dots, ax=figure.axes, label=label)
    return figure


def _scan_panel(study: xr.Dataset, along: str, ax: Axes) -> Any:
    """Draw the frequencies against "alpha" or "n_modes", and return the dots for a colour bar."""
    x, y, share = (
        v.values.ravel()
        for v in xr.broadcast(study[along], study["frequency"], study["energy_ratio"])
    )
    order = np.argsort(share)[: np.isfinite(share).sum()]
    dots = ax.scatter(x[order], y[order], 22, share[order], **canvas.energy_style())
    ax.set_ylabel(canvas.frequency_label(study["frequency"].attrs["units"]))
    if along == "alpha":
        ax.set(
            xlabel="alpha",
            xscale="log" if x.min() > 0 else "symlog",
            title=f"{study['n_modes'].item()} modes",
        )
    else:
        ax.set(
            xlabel="number of modes",
            xticks=np.unique(x),
            title=f"alpha = {study['alpha'].item():.6g}",
        )
    return dots
