"""Figures of a regression, a phase average, a comparison and a spectral POD."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.inputs.space.topology import mesh_variables
from rvmd_dask.plot import canvas, spatial
from rvmd_dask.plot.frequency_axis import FrequencyAxis
from rvmd_dask.plot.maps.shapes import is_strip, max_abs
from rvmd_dask.plot.maps.views import ViewOptions, views_of_parts
from rvmd_dask.plot.panel_grid import ColourBar, title
from rvmd_dask.results.result import Part, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SPOD_DECADES = 8
_SHARE_BAR = ColourBar("share of the variance", (0, 0.5, 1), "Greens")
_SHARE_STYLE: dict[str, Any] = {"cmap": _SHARE_BAR.cmap, "vmin": 0, "vmax": 1}
_SHARE_STYLE |= {"label": _SHARE_BAR.label, "limits": (0, 1.05)}


def regression(result: Result, maps: xr.Dataset, choice: ViewOptions) -> Figure:
    """Draw the amplitude, the phase and the explained share of each oscillation and variable."""
    names = map(str, getattr(maps, "data_vars", ()))
    suffixes = [name.removeprefix("explained") for name in names if name.startswith("explained")]
    _require_output_of(bool(suffixes), "regress(other)", maps)
    maps = maps if "oscillation" in maps.dims else maps.expand_dims("oscillation")
    indices = _oscillation_indices(result, maps)

    def part(suffix: str) -> Part:
        amplitude = maps[f"amplitude{suffix}"]
        pattern = amplitude * np.exp(1j * maps[f"phase{suffix}"])
        # The patterns come first and the shares after them, so that one view holds both.
        stacked = xr.concat([pattern, maps[f"explained{suffix}"]], "oscillation", coords="minimal")
        return _as_part(suffix[1:] or None, stacked, "oscillation", amplitude.attrs)

    views = views_of_parts(list(map(part, suffixes)), mesh_variables(maps), choice)
    columns, max_width = (1, 10) if any(is_strip(view.shape) for view in views) else (3, 3.8)
    grid = spatial.grid_for(
        views, 3 * len(indices) * len(views), columns, max_width, panels_per_view=3
    )
    panels = iter(grid.panels)
    for row, index in enumerate(indices):
        for view in views:
            left, middle, right = (next(panels) for _ in range(3))
            spatial.draw_oscillation(view, view.phi[row], left, middle)
            explained = view.phi[len(indices) + row].real
            view.shape.draw(right, explained, **_SHARE_STYLE)
            title(left, spatial.captioned(canvas.oscillation_name(result, index), view))
            spatial.annotate_peak(view, view.phi[row], left)
    return grid.finished([*spatial.TRAVELLING_BARS, _SHARE_BAR])


def phase_average(
    result: Result, average: xr.DataArray | xr.Dataset, choice: ViewOptions
) -> Figure:
    """Draw each phase less the mean over all, on one scale for each variable."""
    is_valid = "phase" in getattr(average, "dims", ()) and "count" in average.coords
    _require_output_of(is_valid, "composite(other, oscillation)", average)
    (index,) = _oscillation_indices(result, average)
    arrays = {average.name: average} if isinstance(average, xr.DataArray) else average.data_vars
    parts = [
        _as_part(name and str(name), each - each.mean("phase"), "phase", each.attrs)  # type: ignore[arg-type]
        for name, each in arrays.items()
    ]
    whole = average.to_dataset(name="") if isinstance(average, xr.DataArray) else average
    views = views_of_parts(parts, mesh_variables(whole), choice)
    bins = average.sizes["phase"]
    columns = min(bins, 2 if spatial.height_ratio(views) < 0.45 else 4)
    columns = 1 if any(is_strip(view.shape) for view in views) else columns
    per_view = columns * math.ceil(bins / columns)
    grid = spatial.grid_for(views, per_view * len(views), columns, 11 / columns, per_view)
    for place, ax in enumerate(grid.panels):
        view, phase = views[place // per_view], place % per_view
        if phase >= bins:
            ax.set_visible(False)
            continue
        peak = max_abs(view.phi.real) or 1
        view.shape.draw(ax, view.phi[phase].real, **canvas.diverging_style(peak))
        angle, count = np.rad2deg(average["phase"].values[phase]), average["count"].values[phase]
        title(ax, spatial.captioned(f"{angle:.0f}°, {count} snapshots", view))
        if not phase:
            spatial.annotate_peak(view, view.phi.real, ax)
    name = canvas.oscillation_name(result, index)
    return grid.finished([ColourBar(f"anomaly over its largest value, by the phase of {name}")])


def comparison(result: Result, table: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the matrix of the modal assurance criterion."""
    _require_output_of("mac" in getattr(table, "data_vars", ()), "compare(other_modes)", table)
    _oscillation_indices(result, table)
    mac = table["mac"].transpose("oscillation", "other_oscillation").values
    if ax is None:
        width, height = np.clip(0.55 * np.array(mac.shape[::-1]) + [2.8, 1.6], 3, 14)
        ax = canvas.figure(width, height).add_subplot()
    image = ax.imshow(mac, cmap="Blues", vmin=0, vmax=1)
    ax.figure.colorbar(image, ax=ax, label="modal assurance criterion")
    for row, column in np.argwhere(mac >= 0.05):
        colour = "white" if mac[row, column] > 0.6 else "black"
        text = f"{mac[row, column]:.2f}"
        ax.text(column, row, text, ha="center", va="center", color=colour, size="small")
    for axis, prefix in ((ax.yaxis, ""), (ax.xaxis, "other_")):
        entries = zip(
            table[f"{prefix}oscillation"].values, table[f"{prefix}frequency"].values, strict=True
        )
        labels = [f"{label}: {frequency:.3g}" for label, frequency in entries]
        axis.set_ticks(range(len(labels)), labels, size="small", rotation=90 if prefix else 0)
        units = canvas.escape_math(result.frequency_units)
        axis.set_label_text(f"{prefix.replace('_', ' ')}oscillation: frequency\n({units})")
    return ax


def spod(result: Result, spectrum: xr.Dataset, axis: FrequencyAxis, ax: Axes | None) -> Axes:
    """Draw the SPOD energy of each rank, with a vertical line at each oscillation."""
    _require_output_of(
        "rank" in getattr(spectrum, "dims", ()) and "energy" in spectrum, "spod()", spectrum
    )
    if spectrum.attrs.get("time_unit", result.unit) != result.unit:
        raise ValueError(
            f"The SPOD is in cycles per {spectrum.attrs['time_unit']}, and the modes are in "
            f"{result.frequency_units}. Make both from the same Prepared."
        )
    ax = canvas.axes(ax)
    energy = spectrum["energy"].transpose("frequency", "rank")
    frequency, values = energy["frequency"].values, energy.values
    if axis.lowest:
        resolution = abs(frequency[frequency != 0]).min()
        axis = replace(axis, lowest=result.frequency[result.cycles >= 1].min(initial=resolution))
    is_shown = (abs(frequency) >= axis.lowest) & (abs(frequency) <= 1.05 * axis.highest)
    shades = canvas.pyplot().cm.Blues(np.linspace(0.95, 0.35, values.shape[1]))
    # The sign of the frequencies, their line style, their label's suffix, and the ranks to label.
    sides = [(1, "-", "", 3)]
    if frequency.min() < 0:
        sides.append((-1, "--", ", −f", 1))
    for sign, line, suffix, labelled in sides:
        selected = is_shown & (sign * frequency >= 0)
        x = axis(abs(frequency[selected]))
        for index, (rank, shade) in enumerate(zip(energy["rank"].values, shades, strict=True)):
            label = f"rank {rank}{suffix}" if index < labelled else None
            ax.plot(x, values[selected, index], line, color=shade, label=label)
    marked = oscillations.energy_table(result)["frequency"].values
    for index, (place, rows) in enumerate(zip(axis(marked), groups(result), strict=True)):
        ax.axvline(place, color=canvas.ACCENT, lw=0.8, zorder=0, label=None if index else "RVMD")
        ax.text(
            place,
            1.01,
            result.name_of(rows),
            color=canvas.ACCENT,
            size="x-small",
            transform=ax.get_xaxis_transform(),
            rotation=90,
            ha="center",
        )
    peak = values.max() or 1
    floor = max(values[is_shown].min(initial=peak) / 2, peak * 10.0**-_SPOD_DECADES)
    ax.set(yscale="log", ylim=(floor, 3 * peak), ylabel="SPOD energy, as a PSD")
    axis.set_on(ax)
    ax.legend(fontsize="small", framealpha=0.9, edgecolor="none")
    return ax


def _require_output_of(is_valid: bool, call: str, given: object) -> None:
    if not is_valid:
        raise ValueError(f"This draws what {call} returns, and not this {type(given).__name__}.")


def _oscillation_indices(result: Result, output: xr.Dataset | xr.DataArray) -> list[int]:
    """Return the indices of the oscillations in ``output``; raise if other modes made it."""
    known = oscillations.energy_table(result)["frequency"].values
    frequencies = np.ravel(output["frequency"])
    indices = np.ravel(output["oscillation"]) - 1
    if indices.max() >= len(known) or not np.allclose(known[indices], frequencies, 1e-9, 0):
        raise ValueError("That was made from other modes. Draw it with the modes that made it.")
    return list(indices.tolist())


def _as_part(name: str | None, values: xr.DataArray, dim: str, attrs: dict) -> Part:
    """Return maps along ``dim`` as a ``Part`` with those maps as φ, so that they can be drawn."""
    maps = values.drop_vars([n for n, each in values.coords.items() if set(each.dims) <= {dim}])
    maps = maps.rename({dim: "mode"})
    return Part(name, "", maps, maps.isel(mode=0).assign_attrs(attrs), None, 1.0, [])
