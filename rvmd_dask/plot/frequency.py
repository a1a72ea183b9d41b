"""Figures with a frequency axis."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rvmd_dask.analysis import hilbert, spectra
from rvmd_dask.plot import canvas
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_TIMES = 2000


def _highest(result: Result) -> float:
    return min(1.15 * result.frequency.max() + result.bandwidth.min(), 0.5 / result.step)


def convergence(result: Result, ax: Axes | None) -> Axes:
    if not result.dataset.sizes["sweep"]:
        raise ValueError("POD modes take no sweeps, so there is no convergence to draw.")
    ax = canvas.axes(ax)
    ax.plot(result.dataset["sweep"], result.rows("frequency_history").T, color=canvas.LINE, lw=1)
    ax.set(xscale="log", xlabel="sweep", ylabel=canvas.frequency_label(result.frequency_units))
    ax.set_title(
        f"last change {result.dataset['change'].values[-1]:.1e}", loc="right", size="small"
    )
    return ax


def energy(result: Result, ax: Axes | None) -> Axes:
    ax = canvas.axes(ax)
    filled = result.rows("energy") > 0
    frequency, share, labels = (
        v[filled] for v in (result.frequency, result.rows("energy_ratio"), result.labels)
    )
    floor, highest = share.min(initial=1) / 3, _highest(result)
    ax.vlines(frequency, floor, share, color=canvas.FAINT, lw=1)
    ax.plot(frequency, share, "o", color=canvas.LINE, ms=5)
    # Close modes share one label, or their numbers would print over each other.
    order = np.argsort(frequency)
    for group in np.split(order, np.flatnonzero(np.diff(frequency[order]) > highest / 25) + 1):
        if len(group):
            names = sorted(labels[group])
            is_run = len(names) > 3 and names[-1] - names[0] == len(names) - 1
            text = f"{names[0]} to {names[-1]}" if is_run else ",".join(map(str, names))
            top = (frequency[group].mean(), share[group].max())
            ax.annotate(text, top, (0, 6), textcoords="offset points", ha="center", size="small")
    ax.set(
        yscale="log", ylim=(floor, 2.5 * share.max(initial=floor)), xlim=(-0.03 * highest, highest)
    )
    ax.set(
        xlabel=canvas.frequency_label(result.frequency_units), ylabel="share of the modes' energy"
    )
    return ax


def psd_of_data(modes: xr.Dataset, ax: Axes | None) -> Axes:
    ax = canvas.axes(ax)
    data = modes["psd"][int(modes.attrs["center"]) :]  # centring leaves nothing at zero frequency
    ax.plot(data["psd_frequency"], data, color=canvas.FAINT, lw=1.6, label="data")
    ax.set(yscale="log", ylabel="spatially averaged PSD")
    ax.minorticks_off()
    ax.set_xlabel(canvas.frequency_label(modes["frequency"].attrs["units"]))
    return ax


def psd(result: Result, ax: Axes | None) -> Axes:
    ax, start = psd_of_data(result.dataset, ax), int(result.attrs["center"])
    data, modes = result.dataset["psd"], spectra.psd(result)
    ax.plot(modes["frequency"][start:], modes[start:], color=canvas.LINE, lw=0.9, label="modes")
    highest, peak = min(1.3 * _highest(result), 0.5 / result.step), float(data.max())
    shown = data[start:].where(data["psd_frequency"] <= highest).min().fillna(0)
    ax.set(xlim=(0, highest), ylim=(max(float(shown) / 30, peak * 1e-12), peak * 3))
    ax.legend(frameon=False, loc="upper right")
    return ax


def hilbert_spectrum(result: Result, ax: Axes | None) -> Axes:
    ax = canvas.axes(ax)
    signals = hilbert.signals_of(result)
    times, label = canvas.times(result)
    every = slice(None, None, math.ceil(len(times) / _MOST_TIMES))
    power = (np.nan_to_num(signals.amplitude) ** 2 * (result.sampling.roots > 0)).T
    frequency = signals.frequency.T
    power /= power.max() or 1
    # A faint mode's phase is noise; and on a very short record there is nothing but ends.
    reliable = signals.reliable.T
    shown = ((reliable | ~reliable.any()) & (power > 0.01 * power.max(axis=0)))[every]
    x = np.broadcast_to(times[every, None], shown.shape)[shown]
    order = np.argsort(power[every][shown])
    dots = ax.scatter(
        x[order],
        frequency[every][shown][order],
        5 if len(times) > 200 else 16,
        power[every][shown][order],
        cmap=canvas.energy_colours(),
        norm=canvas.energy_scale(1),
        lw=0,
        rasterized=True,
    )
    lowest = -_highest(result) if np.iscomplexobj(result.coefficient) else 0
    ax.set(xlim=(times[0], times[-1]), ylim=(lowest, _highest(result)), xlabel=label)
    ax.set_ylabel(canvas.frequency_label(result.frequency_units))
    ax.figure.colorbar(dots, ax=ax, label="relative energy", pad=0.02).minorticks_off()
    return ax


def scan(study: xr.Dataset, ax: Axes | None) -> Axes | Figure:
    if "energy_ratio" not in study or not {"alpha", "n_modes"} <= set(study.coords):
        raise ValueError("This is not a scan. Draw the Dataset that prepared.scan() returned.")
    along = "alpha" if study["alpha"].size > 1 or study["n_modes"].size == 1 else "n_modes"
    if along == "n_modes" or study["n_modes"].size == 1:
        ax = canvas.axes(ax)
        ax.figure.colorbar(_scan_panel(study, along, ax), ax=ax, label="share of the modes' energy")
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
    figure.colorbar(dots, ax=figure.axes, label="share of the modes' energy")
    return figure


def _scan_panel(study: xr.Dataset, along: str, ax: Axes) -> Any:
    x, y, share = (
        v.values.ravel()
        for v in xr.broadcast(study[along], study["frequency"], study["energy_ratio"])
    )
    order = np.argsort(share)[: np.isfinite(share).sum()]
    dots = ax.scatter(
        x[order],
        y[order],
        22,
        share[order],
        cmap=canvas.energy_colours(),
        norm=canvas.energy_scale(1),
        lw=0,
    )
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
