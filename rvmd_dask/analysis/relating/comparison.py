"""Matching the oscillations of two results by the modal assurance criterion (MAC).

References
----------
R. J. Allemang, "The modal assurance criterion: twenty years of use and abuse", Sound and Vibration
37, 14–23 (2003).
"""

import dask
import numpy as np
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.periods import TimeUnits
from rvmd_dask.common import units
from rvmd_dask.common.errors import warn
from rvmd_dask.inputs.space.weights import require_aligned
from rvmd_dask.results.result import Part, Result

_DIMS = ("oscillation", "other_oscillation")


def compare(result: Result, other: Result) -> xr.Dataset:
    """Return the MAC between all oscillations of two results, and each one's best match.

    MAC = |aᴴ W b|² / (aᴴ W a · bᴴ W b) for the complex patterns a and b (Allemang, 2003). W holds
    the weights and scales of ``result``. For complex data, the MAC is reduced by as much as the
    senses of rotation differ.
    """
    frequency = oscillations.energy_table(result)["frequency"].values
    other_frequency = oscillations.energy_table(other)["frequency"].values
    other_frequency = other_frequency * _frequency_factor(result, other)
    matches = _matching_patterns(result, other)
    (sums,) = dask.compute([_inner_products(part, a, b) for part, a, _, b in matches])
    cross, energy, other_energy = (np.sum(each, axis=0) for each in zip(*sums, strict=True))
    if not (energy.any() and other_energy.any()):
        raise ValueError("The two results have no point in common at which both have values.")
    with np.errstate(divide="ignore", invalid="ignore"):
        mac = np.nan_to_num(abs(cross) ** 2 / np.outer(energy, other_energy)).clip(max=1)
        mac *= (_rotary_amplitudes(result) @ _rotary_amplitudes(other).T).clip(max=1) ** 2
        best = mac.argmax(axis=1)
        frequency_ratio = other_frequency[best] / frequency
        energy_ratio = other_energy[best] / energy
    for part, _, other_part, _ in matches:
        stated = part.mean.attrs.get("units"), other_part.mean.attrs.get("units")
        if units.differ(*stated):
            warn(f"The data are in {stated[0]!r} and in {stated[1]!r}, so energy_ratio is NaN.")
            energy_ratio = energy_ratio * np.nan
    variables = {
        "mac": (_DIMS, mac, {"long_name": "modal assurance criterion"}),
        "best_match": (_DIMS[0], best + 1, {"long_name": "the other oscillation of largest MAC"}),
        "frequency_ratio": (
            _DIMS[0],
            frequency_ratio,
            {"long_name": "its frequency over this one's"},
        ),
        "energy_ratio": (_DIMS[0], energy_ratio, {"long_name": "its mean energy over this one's"}),
    }
    coords = {
        **oscillations.oscillation_coords(result),
        "other_oscillation": np.arange(1, len(other_energy) + 1),
        "other_frequency": (_DIMS[1], other_frequency, {"units": result.frequency_units}),
    }
    return xr.Dataset(variables, coords)


def _rotary_amplitudes(result: Result) -> np.ndarray:
    """Return each oscillation's amplitude at +f and at −f, as unit vectors (n, 2).

    In complex data the opposite wave has the same pattern, and the other sign of frequency.
    """
    direction = np.array([oscillations.direction(result, rows) for rows in groups(result)])
    return np.sqrt((1 + np.outer(direction, [1, -1])) / 2)


def _frequency_factor(result: Result, other: Result) -> float:
    """Return the factor that converts the frequencies of ``other`` to the unit of ``result``."""
    if result.unit == other.unit:
        return 1.0
    seconds, other_seconds = (
        TimeUnits.of(each.dataset).seconds.get(each.unit) for each in (result, other)
    )
    if seconds is None or other_seconds is None:
        raise ValueError(
            f"The frequencies cannot be compared: they are in {result.frequency_units} and in "
            f"{other.frequency_units}. Give the times of both the same units, and decompose again."
        )
    return seconds / other_seconds


def _matching_patterns(
    result: Result, other: Result
) -> list[tuple[Part, xr.Variable, Part, xr.Variable]]:
    """Return each variable of nonzero weight, with its complex patterns, in both results.

    Variables are matched by name, unless each result has only one.
    """
    ours, theirs = (
        {
            part.name: (part, pattern.variable)
            for part, pattern in zip(each.parts, oscillations.complex_patterns(each), strict=True)
        }
        for each in (result, other)
    )
    if len(ours) == len(theirs) == 1:
        theirs = dict(zip(ours, theirs.values(), strict=True))
    found = []
    for name, (part, pattern) in ours.items():
        if part.is_supplementary:
            continue
        if name not in theirs:
            raise ValueError(
                f"These modes are of {list(ours)}, but the others are of {list(theirs)}. "
                "Decompose the same variables, under the same names."
            )
        _require_same_grid(part, theirs[name][0])
        found.append((part, pattern, *theirs[name]))
    return found


def _require_same_grid(part: Part, other: Part) -> None:
    """Raise if the two variables have different grids."""
    grid, other_grid = part.mean, other.mean
    if set(grid.dims) != set(other_grid.dims):
        raise ValueError(
            f"The grids differ: these modes lie over {grid.dims}, and the others over "
            f"{other_grid.dims}. Rename the dimensions, or bring the data to one grid first."
        )
    remedy = f"other_modes.interp_like(modes[{grid.name!r}]), or select the common points of both"
    require_aligned(grid, other_grid, "The grids of the two results", remedy)
    for name in grid.coords.keys() & other_grid.coords.keys() - set(grid.dims):
        here, there = grid[name].variable, other_grid[name].variable
        if here.dims and here.dtype.kind == "f" and not _agree(here, there):
            raise ValueError(
                f"The grids differ in the coordinate {name!r}. Bring the data to one grid first, "
                f"or, if the points do correspond, use other_modes.drop_vars({name!r})."
            )


def _agree(here: xr.Variable, there: xr.Variable) -> bool:
    """Return whether two coordinates are equal to the rounding of single precision."""
    return not (abs(here - there) > 1e-6 * abs(here).max()).any()


def _inner_products(
    part: Part, pattern: xr.Variable, other_pattern: xr.Variable
) -> list[xr.DataArray]:
    """Return aᴴ W b, aᴴ W a and bᴴ W b over the points at which both have values."""
    a = xr.DataArray(pattern).rename(mode=_DIMS[0])
    b = xr.DataArray(other_pattern).rename(mode=_DIMS[1])
    is_common = a.notnull().all(_DIMS[0]) & b.notnull().all(_DIMS[1])
    weight = 1 if part.weight is None else xr.DataArray(part.weight.variable).fillna(0)
    a, b = ((each * weight**0.5 / part.scale).where(is_common, 0) for each in (a, b))
    space = list(part.mean.dims)
    cross = xr.dot(a.conj(), b, dim=space).transpose(*_DIMS)
    return [cross, *((abs(each) ** 2).sum(space) for each in (a, b))]
