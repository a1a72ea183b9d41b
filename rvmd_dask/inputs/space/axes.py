"""Recognition of spatial coordinates, and of dimensions that count a vector's components."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# A pattern for the unit, the CF standard name, and a pattern for the name.
_ANGLES = {
    "x": (r"deg(rees?)?e(ast)?", "longitude", r"(.+_|[rxt])?lon(g|gitude)?(_rho)?"),
    "y": (r"deg(rees?)?n(orth)?", "latitude", r"(.+_|[rxt])?lat(itude)?(_rho)?"),
}
_LENGTHS = {
    "x": "projection_x_coordinate",
    "y": "projection_y_coordinate",
    "z": "altitude",
}
_LENGTH_UNITS = re.compile(r"[kcm]?m|(kilo)?met(er|re)s?")
_COMPONENT = re.compile(r"comp(onents?)?(_\d+)?|vector|direction|xyz", re.IGNORECASE)
_AZIMUTH = re.compile(r"theta|th|θ|phi|φ|az(imuth(al)?)?(_angle)?|angle", re.IGNORECASE)
_PRESSURE_UNITS = re.compile(r"[hk]?pa|(m|d|milli|deci)?bars?|mb")
_DOWNWARDS = re.compile(r"depth.?|plev\d*|(air_|sea_water_)?pres(sure)?(_level)?|isobaric.*")
_MAX_COMPONENTS = 9
_MAX_GLOBAL_GAP = 20  # degrees; longitudes with no wider gap between them have no natural seam

Attrs = Mapping[Any, Any]


def angle_of(name: Hashable, attrs: Attrs) -> str | None:
    """Return "x" for a longitude, "y" for a latitude, and otherwise None.

    CF's units and standard name decide. Only if they say nothing does the name.
    """
    units = re.sub("[_ ]", "", str(attrs.get("units", "")).lower())
    standard = str(attrs.get("standard_name")).removeprefix("grid_")
    for axis, (unit, standard_name, _) in _ANGLES.items():
        if standard == standard_name or re.fullmatch(unit, units):
            return axis
    if standard in _LENGTHS.values() or _LENGTH_UNITS.fullmatch(units):
        return None
    lowercase = str(name).lower()
    return next(
        (axis for axis, (*_, names) in _ANGLES.items() if re.fullmatch(names, lowercase)), None
    )


def axis_of(name: Hashable, attrs: Attrs) -> str | None:
    """Return the axis "x", "y" or "z" along which an angle or a length runs, or None."""
    stated = (axis for axis, each in _LENGTHS.items() if str(attrs.get("standard_name")) == each)
    named = re.fullmatch(r"([xyz])c?", str(name).lower())
    return angle_of(name, attrs) or next(stated, named[1] if named else None)


def grows_downwards(coordinate: xr.DataArray) -> bool:
    """Return whether a vertical coordinate increases downwards.

    CF's attribute ``positive`` decides. Without it, a pressure or a depth with positive values
    does.
    """
    attrs = {name: str(value).lower() for name, value in coordinate.attrs.items()}
    if "positive" in attrs:
        return attrs["positive"] == "down"
    names = str(coordinate.name).lower(), attrs.get("standard_name", "")
    is_pressure = _PRESSURE_UNITS.fullmatch(attrs.get("units", ""))
    is_vertical = is_pressure or any(map(_DOWNWARDS.fullmatch, names))
    return bool(is_vertical and coordinate.dtype.kind in "iuf" and (coordinate > 0).any())


def in_degrees(angle: xr.DataArray | xr.Variable) -> np.ndarray:
    values = angle.values.astype(float)
    return np.rad2deg(values) if "rad" in str(angle.attrs.get("units")) else values


def is_azimuth(coordinate: xr.DataArray) -> bool:
    """Return whether a coordinate is named like a polar angle, and has no unit of length."""
    is_length = _LENGTH_UNITS.fullmatch(str(coordinate.attrs.get("units", "")))
    return bool(_AZIMUTH.fullmatch(str(coordinate.name))) and not is_length


def full_circle(coordinate: xr.DataArray) -> float | None:
    """Return a full circle in a longitude's or azimuth's units, 360 or 2π, and None for others."""
    units = str(coordinate.attrs.get("units", ""))
    is_longitude = angle_of(coordinate.name, coordinate.attrs) == "x"
    if not (is_longitude or is_azimuth(coordinate)):
        return None
    is_small = abs(coordinate).max() <= 2 * np.pi * (1 + 1e-6)
    is_in_radians = "rad" in units or (is_small and not units and not is_longitude)
    return 2 * np.pi if is_in_radians else 360


def unwrap_longitudes(longitudes: np.ndarray) -> np.ndarray:
    """Shift longitudes by whole turns, so that the circle is cut at their widest gap.

    They are 1-D and in degrees. The cut moves only to a gap over 1.5 times as wide as its own.
    """
    if np.ptp(longitudes) >= 360:  # a meridian that is there twice
        return np.unwrap(longitudes, period=360)
    around = np.sort(longitudes)
    gaps = np.diff(around, append=around[0] + 360)
    if gaps.max() <= 1.5 * gaps[-1]:
        return longitudes
    return np.where(longitudes > around[gaps.argmax()], longitudes - 360, longitudes)


def as_region(longitudes: np.ndarray) -> np.ndarray:
    """Unwrap the longitudes of a region, which may have any order and shape.

    Longitudes that go all around the globe are returned as they are.
    """
    around = np.unique(longitudes)
    if np.ptp(around) >= 360 or np.diff(around).max(initial=0) <= _MAX_GLOBAL_GAP:
        return longitudes
    return unwrap_longitudes(around)[np.searchsorted(around, longitudes)]


def axes_of(array: xr.DataArray) -> dict[str, xr.DataArray]:
    """Return the array's coordinate for each of the axes "x", "y" and "z" that has one."""
    usable = {
        name: each for name, each in array.coords.items() if each.dims and each.dtype.kind in "iuf"
    }
    found = {}
    for axis in "xyz":
        tiers = (
            [each for name, each in usable.items() if axis_of(name, each.attrs) == axis],
            [each for name, each in usable.items() if str(name).lower().endswith(f"_{axis}")],
        )
        for tier in tiers:
            if axis not in found and (finite := [e for e in tier if np.isfinite(e).all()]):
                found[axis] = max(finite, key=lambda each: each.ndim)
    return found


def count_repeats(points: pd.DataFrame) -> int:
    """Return how many points, one to a row, repeat an earlier one. NaN equals NaN here."""
    return int(points.duplicated().sum())


def is_component(array: xr.DataArray, dim: Hashable) -> bool:
    """Return whether a dimension counts the components of a vector, by its name or its labels."""
    if array.sizes[dim] > _MAX_COMPONENTS:
        return False
    labels = "".join(map(str, array[dim].values)).lower()
    return bool(_COMPONENT.fullmatch(str(dim))) or labels in ("xy", "xyz", "uv", "uvw")
