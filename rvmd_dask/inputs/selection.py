"""The choice of the variables of a Dataset that are decomposed."""

import re
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.common.keywords import Weights
from rvmd_dask.inputs import bookkeeping, validity
from rvmd_dask.inputs.space.weights import weight_variables
from rvmd_dask.inputs.time import dates

BOOKKEEPING, BOUNDS = "bookkeeping", "bounds or measures"  # two reasons to leave a variable out

_SAMPLED = 10_000  # values from the start of a series, to tell whether it counts
_REFERENCE_ATTRS = ("bounds", "climatology", "grid_mapping", "cell_measures")
_BOUNDS = ("_bnds", "_bnd", "_bounds", "_bound")
_BOOKKEEPING = re.compile(
    r"step|^iter|time(?!series)|clock|^m?c?date|^average_(t1|t2|dt)$|^[nm][ds](cur|base)$|^mcsec$"
    r"|^(dt|delta_?t|cfl|courant|year|month|day|hour|minute|second|cycle|sol_tsi)$|vmr$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Selection:
    """The variables to decompose, and those that are left out.

    ``passed_over`` gives the reason for each variable that varies in time but is left out.
    ``static`` lists those that do not vary in time. ``notices`` are warnings for the user.
    """

    names: list[Hashable]
    passed_over: dict[str, str]
    static: list[Hashable]
    notices: list[str]


def select(
    data: xr.Dataset,
    time_dims: tuple[Hashable, ...],
    named: Collection[Hashable],
    weights: Weights,
) -> Selection:
    """Choose the numeric variables that vary in time and measure something.

    ``time_dims`` is the time dimension, after that of the runs if there is one.
    Numeric variables that are ``named``, or that have an entry in a mapping of weights, are never
    passed over.
    """
    named = [*named, *weights] if isinstance(weights, Mapping) else named
    variables = {
        n: each.variable for n, each in data.data_vars.items() if n not in weight_variables(weights)
    }
    time_dependent = {name: each for name, each in variables.items() if time_dims[-1] in each.dims}
    numeric = {name: each for name, each in time_dependent.items() if each.dtype.kind in "biufc"}
    referenced = _referenced_names(data)
    reasons = {
        name: reason
        for name, each in numeric.items()
        if name not in named and (reason := _exclusion_reason(name, each, referenced))
    }
    candidates = {name: each for name, each in numeric.items() if name not in reasons}
    reasons |= _excluded_series(candidates, time_dims, named, weights)
    names = [name for name in numeric if name not in reasons]
    if not names and len(numeric) == 1 and len(variables) == 1:  # the only one counts as named
        names, reasons = list(numeric), {}
    if not names:
        found = ", ".join(f"{name} ({v.dtype}, {v.dims})" for name, v in data.data_vars.items())
        raise ValueError(
            f"Nothing to decompose: no numeric variable has the dimension {time_dims[-1]!r}. "
            f"Found: {found or 'no variables'}."
        )
    non_numeric = time_dependent.keys() - numeric.keys()
    for name in non_numeric:
        reasons[name] = _exclusion_reason(name, variables[name], referenced) or "not numbers"
    notices = [
        f"{name!r} is left out: it holds {variables[name].dtype} over {variables[name].dims}, "
        f"not numbers that vary along {time_dims[-1]!r}."
        for name in dict.fromkeys(named)
        if name in variables and name not in names
    ]
    notices += filter(None, (_stray_text_notice(name, variables[name]) for name in non_numeric))
    # Sorted, since a Zarr store lists them in another order every time.
    passed_over = dict(sorted((str(name), reason) for name, reason in reasons.items()))
    static = sorted(variables.keys() - time_dependent.keys(), key=str)
    return Selection(sorted(names, key=str), passed_over, static, notices)


def _excluded_series(
    candidates: dict[Hashable, xr.Variable],
    time_dims: tuple[Hashable, ...],
    named: Collection[Hashable],
    weights: Weights,
) -> dict[Hashable, str]:
    """Return the reasons for leaving out series, which are variables over time alone."""
    series = [name for name, each in candidates.items() if set(each.dims) <= set(time_dims)]
    optional = [name for name in series if name not in named]
    if len(series) < len(candidates):  # there are fields
        # A series has no points to which the weights of the fields could apply.
        is_weighted = isinstance(weights, str | Mapping) or bool(np.ndim(weights))  # type: ignore[arg-type]
        excluded = [n for n in optional if is_weighted or _is_bookkeeping(n, candidates[n])]
        return dict.fromkeys(excluded, BOOKKEEPING)
    excluded = [name for name in optional if _is_date_or_counter(candidates[name])]
    return dict.fromkeys(excluded, "a calendar or a counter") if excluded != series else {}


def _referenced_names(data: xr.Dataset) -> set[str]:
    """Return the names that CF attributes give as bounds, grid mappings or cell measures."""
    return {
        word
        for variable in data.variables.values()
        for attribute in _REFERENCE_ATTRS
        for word in str((variable.encoding | variable.attrs).get(attribute, "")).split()
    }


def _exclusion_reason(name: Hashable, variable: xr.Variable, referenced: set[str]) -> str | None:
    """Return why its metadata shows a variable to be no physical quantity, or None."""
    if name in referenced or str(name).endswith(_BOUNDS):
        return BOUNDS
    if variable.dtype.kind == "b" or variable.attrs.get("standard_name") == "status_flag":
        return "flags"
    if "flag_meanings" in variable.attrs and validity.is_flag(variable):
        return "flags"
    if " since " in str(variable.attrs.get("units")) or name == "TFLAG":  # CMAQ's dates and times
        return "times"
    return None


def _is_bookkeeping(name: Hashable, series: xr.Variable) -> bool:
    """Return whether a series beside a field counts steps or time, unlike a lift coefficient."""
    if series.dtype.kind in "iu" or _BOOKKEEPING.search(str(name)):
        return True
    return _is_cheap_to_read(series) and not np.any(np.diff(series.values) < 0)


def _is_date_or_counter(series: xr.Variable) -> bool:
    """Return whether a series holds packed dates or a counter.

    Only the values decide, because among other series a name or an integer type proves nothing.
    """
    if series.ndim > 1 or not _is_cheap_to_read(series):
        return False
    start = series[:_SAMPLED].values.astype(float)
    is_dated = dates.from_packed(start, str(series.attrs.get("units")), None) is not None
    if is_dated and np.all(np.diff(start) >= 0):
        return True
    return bookkeeping.is_integral(start) and bookkeeping.is_counter(start)


def _is_cheap_to_read(series: xr.Variable) -> bool:
    """Return whether a series is real, and in memory or straight from a file.

    A lazy series that is derived from a field would cost a pass over the data.
    """
    return series.dtype.kind != "c" and (not series.chunks or validity.is_as_stored(series))


def _stray_text_notice(name: Hashable, variable: xr.Variable) -> str | None:
    """Return a warning if a few words have turned a column of numbers into text."""
    if variable.dtype != object or variable.chunks:
        return None
    values = pd.Series(variable.values.ravel()).dropna()
    words = values[pd.to_numeric(values, errors="coerce").isna()]
    if not 0 < len(words) < len(values) / 2:
        return None
    return (
        f"{name!r} is left out, since it has {words.iloc[0]!r} among its numbers. Convert it with "
        "pd.to_numeric(column, errors='coerce')."
    )
