"""Opening GRIB through cfgrib, with all the fields of a file."""

import functools
import warnings
from typing import Any

import xarray as xr

from rvmd_dask.common.errors import InputError, import_optional, warn
from rvmd_dask.common.locations import Location
from rvmd_dask.inputs import limits
from rvmd_dask.io.readers.reader_options import ReaderOptions

_TIME_COORDINATES = ("time", "step", "valid_time")
_PURPOSE = "Reading GRIB"


def open_grib(file: Location, options: ReaderOptions, **keywords: Any) -> xr.Dataset:
    cfgrib = import_optional("cfgrib", "grib", _PURPOSE)
    if not file.is_local:
        raise InputError(f"{file} is GRIB, which is read from local files only. Copy it.")
    filters = _field_filters(file)
    # An empty indexpath keeps cfgrib from writing a pickle beside the user's data.
    opener = functools.partial(
        xr.open_dataset, file.path, engine="cfgrib", indexpath="", errors="raise", **keywords
    )
    try:
        return opener()
    except cfgrib.DatasetBuildError:  # the fields differ in their levels or times
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            return _merge_fields(
                [opener(filter_by_keys=dict(keys_and_values)) for keys_and_values in filters],
                filters,
                options,
            )


def _field_filters(file: Location) -> list[tuple[tuple[str, Any], ...]]:
    """Return the distinct cfgrib filters, as (key, value) pairs, that each select one field.

    This goes through all messages, and so also checks their sizes and detects truncation.
    """
    eccodes = import_optional("eccodes", "grib", _PURPOSE)
    filters: dict[Any, None] = {}  # an ordered set
    with open(file.path, "rb") as stream:
        try:
            while (message := eccodes.codes_grib_new_from_file(stream)) is not None:
                try:
                    keys = ("paramId", "typeOfLevel", "stepType")
                    filters[tuple((key, eccodes.codes_get(message, key)) for key in keys)] = None
                    sizes = ("numberOfDataPoints", "numberOfPoints")
                    points = max(eccodes.codes_get(message, key) for key in sizes)
                finally:
                    eccodes.codes_release(message)
                limits.require(file, points, limits.MAX_LABELS, "points in one message")
        except eccodes.CodesInternalError as error:
            raise InputError(
                f"Cannot read {file} as GRIB: {error}. If it is truncated or damaged, copy or "
                "write it again."
            ) from error
    return list(filters)


def _merge_fields(
    parts: list[xr.Dataset], filters: list[Any], options: ReaderOptions
) -> xr.Dataset:
    """Merge the Datasets that the ``filters`` selected.

    A field whose name is taken gets its type of level, or else of step, as a suffix. A coordinate
    that conflicts gets the field's name as a suffix. A field at other times than those before it is
    left out; fields that the user named come first.
    """
    fields: dict[str, xr.DataArray] = {}
    for part, keys_and_values in zip(parts, filters, strict=True):
        for name, field in part.data_vars.items():
            names = (name, *(f"{name}_{value}" for _, value in keys_and_values[1:]))
            fields[next(str(each) for each in names if each not in fields)] = field
    merged = xr.Dataset(attrs=parts[0].attrs)
    for name, field in sorted(fields.items(), key=lambda each: each[0] not in options.names):
        shared = merged.coords.keys() & field.coords.keys()
        conflicting = [n for n in shared if not merged[n].variable.equals(field[n].variable)]
        if set(conflicting).isdisjoint(_TIME_COORDINATES):
            merged[name] = field.rename({each: f"{each}_{name}" for each in conflicting})
        elif name in options.names:
            raise InputError(f"{options.names} are given at different times. Choose one with var.")
        elif not options.names and name not in options.provenance.passed_over:
            options.provenance.passed_over[name] = "given at other times"
            warn(f"{name!r} is left out: it is given at other times. Take it alone with var.")
    return merged
