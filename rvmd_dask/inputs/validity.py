"""The values that NetCDF's conventions call missing, but that xarray does not mask.

These are default fill values, fill values of the wrong type, flags, and values outside the valid
range. Each is expressed as a span: a closed interval of unpacked values.
"""

from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.engine.field import InvalidRanges

FLOAT_FILL = 9.969209968386869e36
# NetCDF's default fill values. Bytes have none: their range is too small to spare a value.
_INTEGER_FILLS = {"i2": -32767, "u2": 65535, "i4": -(2**31) + 1, "u4": 2**32 - 1}
_INTEGER_FILLS |= {"i8": -(2**63) + 2, "u8": 2**64 - 2}
# Customary markers of missing values, such as 999 and 99.99, without their sign.
_SENTINELS = [10.0**digits - less for digits in range(2, 8) for less in (1, 0.1, 0.01)]
_SENTINELS += [32767, 32768, 1e20, 1e30, 1e36]
_FILLS = ("_FillValue", "missing_value")
_PACKING = {*_FILLS, "scale_factor", "add_offset"}
RANGES = ("valid_range", "valid_min", "valid_max")

Span = tuple[float, float]


def default_fill(dtype: np.dtype) -> float:
    """Return the value that NetCDF leaves where nothing was written."""
    return _INTEGER_FILLS.get(dtype.str[1:], FLOAT_FILL)


def unpacked(variable: xr.Variable) -> xr.Variable:
    """Decode what was opened with ``mask_and_scale=False``, or fill values would pass for data."""
    if _PACKING.isdisjoint(variable.attrs):
        return variable
    bare = xr.Dataset({"values": variable.drop_encoding()})
    decoded = xr.decode_cf(bare, decode_times=False, decode_timedelta=False, decode_coords=False)
    return decoded["values"].variable


def is_as_stored(variable: xr.Variable) -> bool:
    """Return whether a variable still has the values of its file.

    Arithmetic drops the encoding, but may keep attributes that it has made untrue.
    """
    return "dtype" in variable.encoding


def is_packed(variable: xr.Variable) -> bool:
    return not {"scale_factor", "add_offset"}.isdisjoint(variable.encoding | variable.attrs)


def numbers_in(attribute: Any) -> np.ndarray:
    """Return the numbers in an attribute, which some writers give as text, as a 1-D array."""
    if isinstance(attribute, bytes):
        attribute = attribute.decode(errors="replace")
    if isinstance(attribute, str):
        # C writes 1.e20f.
        words = [word.rstrip("f") for word in attribute.replace(",", " ").split()]
        try:
            return np.array([int(w) if w.lstrip("-").isdigit() else float(w) for w in words])
        except ValueError:
            return np.empty(0)
    values = np.ravel(attribute)
    return values if values.dtype.kind in "iuf" else np.empty(0)


def is_flag(variable: xr.Variable) -> bool:
    """Return whether a variable holds only flags, unlike a quantity with a few among its values."""
    attrs = variable.attrs
    if "flag_meanings" not in attrs and "flag_values" not in attrs:
        return False
    codes = numbers_in(attrs.get("flag_values"))
    has_units = str(attrs.get("units", "")).lower() not in ("", "1", "-", "none", "n/a", "flag")
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    # Flags that stand for all states are small numbers, counted from 0 or 1.
    is_measured = has_units and (stored.kind == "f" or not np.isin(codes, (0, 1)).any())
    is_quantity = is_packed(variable) or is_measured or np.all((codes < 0) | (codes > 90))
    return "flag_masks" in attrs or not len(codes) or not is_quantity


def invalid_spans(variable: xr.Variable) -> InvalidRanges:
    """Return the spans of values that count as missing in an unpacked variable."""
    if variable.dtype.kind not in "iuf":
        return InvalidRanges()
    packing = _Packing(variable)
    spans = [_rounding_interval(FLOAT_FILL)] if variable.dtype.kind == "f" else []
    is_netcdf = is_as_stored(variable) and "filters" not in variable.encoding
    if is_netcdf and {"_FillValue", "_Unsigned"}.isdisjoint(variable.encoding):
        fill = default_fill(packing.stored)
        if fill != FLOAT_FILL or packing.is_used:
            spans += packing.spans(np.array([fill]))
    spans += packing.spans(_unmatched_fills(variable, packing.stored))
    if not is_flag(variable):
        spans += packing.spans(numbers_in(variable.attrs.get("flag_values")))
    low, high = _valid_range(variable, packing)
    if is_as_stored(variable):
        if low > -np.inf:
            spans.append((-np.inf, np.nextafter(low, -np.inf)))
        if high < np.inf:
            spans.append((np.nextafter(high, np.inf), np.inf))
    else:
        # Arithmetic may have outdated the range, so it rules out only large customary markers.
        sentinels = np.r_[np.negative(_SENTINELS), _SENTINELS]
        exact = np.unique(sentinels.astype(np.result_type(variable.dtype, "f4"))).astype(float)
        spans += [(x, x) for x in exact.tolist() if abs(x) > 500 and not low <= x <= high]
    return InvalidRanges(tuple(spans))


def _unmatched_fills(variable: xr.Variable, stored: np.dtype) -> np.ndarray:
    """Return the declared fill values that xarray misses, being text or of a wider type."""
    found = []
    for given in (variable.encoding.get(name) for name in _FILLS):
        values = numbers_in(given)
        with np.errstate(over="ignore", invalid="ignore"):
            is_lost = isinstance(given, str | bytes) | (values.astype(stored) != values)
        found += list(values[is_lost & np.isfinite(values)])
    return np.array(found)


def mask_invalid(variable: xr.Variable) -> xr.Variable:
    """Return a lazy variable with NaN for its missing values.

    The valid range and the flag values are removed from a quantity's attributes, since they hold
    only for the stored numbers of one file.
    """
    stale = () if is_flag(variable) else (*RANGES, "flag_values", "flag_meanings")
    attrs = {key: value for key, value in variable.attrs.items() if key not in stale}
    return xr.Variable(variable.dims, invalid_spans(variable).with_nan(variable.data), attrs)


def missing_value_rules(variable: xr.Variable) -> list[str]:
    """List the attributes that declare missing values and apply, such as "valid_min 0"."""
    names = list(_FILLS)
    if is_as_stored(variable):
        names += RANGES
    if not is_flag(variable):
        names.append("flag_values")
    stated = {name: numbers_in((variable.attrs | variable.encoding).get(name)) for name in names}
    return [
        f"{name} {' '.join(f'{value:g}' for value in values)}"
        for name, values in stated.items()
        if np.isfinite(values).any()
    ]


def _rounding_interval(value: float) -> Span:
    """Return a span that still holds the value after rounding to single precision."""
    return value - 2e-7 * abs(value), value + 2e-7 * abs(value)


class _Packing:
    """The map from the stored numbers, which attributes describe, to the unpacked values."""

    def __init__(self, variable: xr.Variable) -> None:
        encoding = variable.encoding
        self.stored = np.dtype(encoding.get("dtype", variable.dtype))
        self.is_used = is_packed(variable)
        self.scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
        self._offset = float(np.ravel(encoding.get("add_offset", 0))[0])
        self._is_unsigned = str(encoding.get("_Unsigned")).lower() == "true"

    def spans(self, values: np.ndarray) -> list[Span]:
        """Return the span of unpacked values that each value of an attribute stands for."""
        is_integral = self.stored.kind in "iu"
        middles = values.astype(float)
        if not (self.is_used and is_integral) or self._are_stored_numbers(values):
            if self._is_unsigned:
                middles = middles % 2.0 ** (8 * self.stored.itemsize)
            middles = middles * self.scale + self._offset
        tolerance = abs(self.scale) / 2 if is_integral and self.is_used else 0.0
        return [
            (low - tolerance, high + tolerance)
            for low, high in map(_rounding_interval, middles.tolist())
        ]

    def _are_stored_numbers(self, values: np.ndarray) -> bool:
        """Return whether an attribute's values are stored numbers, as the convention demands.

        Some writers give floats that describe the unpacked values instead.
        """
        reach = abs(self.scale) * 2.0 ** (8 * self.stored.itemsize)
        is_beyond = np.abs(values - self._offset).max(initial=0) > 10 * reach
        return values.dtype.kind in "iu" or bool(is_beyond and np.all(values % 1 == 0))


def _valid_range(variable: xr.Variable, packing: _Packing) -> Span:
    """Return the valid range in unpacked values. It is unbounded if it is absent or empty."""
    both, least, most = (numbers_in(variable.attrs.get(name)) for name in RANGES)
    if len(both) == 2:
        least, most = both[:1], both[1:]
    limits = [each[:1] for each in (least, most) if len(each)]
    if not limits:
        return -np.inf, np.inf
    ends = packing.spans(np.concatenate(limits))
    is_reversed = packing.scale < 0  # then the stored minimum is the unpacked maximum
    far = -np.inf if is_reversed else np.inf
    first = ends[0] if len(least) else (-far, -far)
    last = ends[-1] if len(most) else (far, far)
    low, high = (last[0], first[1]) if is_reversed else (first[0], last[1])
    return (low, high) if low < high else (-np.inf, np.inf)


def range_hint(variable: xr.Variable, owner: str) -> str:
    """Return a sentence on how to remove an outdated valid range or flag values, or "".

    It ends a message about missing values. ``owner`` is the user's expression for the variable.
    """
    stated = [name for name in (*RANGES, "flag_values") if name in variable.attrs]
    if not stated or not is_as_stored(variable):
        return ""
    remedy = ", ".join(f"{owner}.attrs[{name!r}]" for name in stated)
    return (
        f" Values ruled out by {' and '.join(stated)} count as missing; if that is out of date, "
        f"remove it with del {remedy}."
    )
