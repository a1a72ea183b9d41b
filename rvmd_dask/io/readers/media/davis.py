"""Opening LaVision DaVis's vector fields (.vc7) and images (.im7), through lvpyio."""

import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.errors import InputError, import_optional
from rvmd_dask.common.locations import Location
from rvmd_dask.io.readers.formats import Format, wrap_read_errors
from rvmd_dask.io.readers.media.frames import in_seconds
from rvmd_dask.io.readers.reader_options import ReaderOptions
from rvmd_dask.io.readers.steps import order_steps, stack_lazily

_DIMS = ("frame", "z", "y", "x")


@dataclass(frozen=True)
class _Layout:
    """The shape and calibration that all files of a series share, partly as lvpyio's objects."""

    shape: tuple[int, ...]  # frames, planes, rows and columns
    names: tuple[str, ...]
    scales: Any
    grid: Any  # the pixels from one vector to the next; None for a picture

    @classmethod
    def of(cls, buffer: Any) -> "_Layout":
        frame = buffer[0]
        grid = getattr(frame, "grid", None)
        names = ("intensity",) if grid is None else tuple("uvw"[: 2 + frame.is_3c])
        return cls((len(buffer), len(frame), *frame.shape), names, frame.scales, grid)

    def coordinate(self, dim: str) -> xr.Variable:
        """Return the calibrated centres of the pixels or of the interrogation windows."""
        scale = getattr(self.scales, dim)
        count = self.shape[_DIMS.index(dim)]
        pixels = (np.arange(count) + 0.5) * getattr(self.grid, dim, 1)
        return xr.Variable(dim, scale.offset + scale.slope * pixels, _units_attrs(scale))


def open_davis(files: list[Location], options: ReaderOptions) -> xr.Dataset:
    """Open a series of files, with one snapshot in each. Masked and disabled values are NaN."""
    first = _read_buffer(files[0])
    layout = _Layout.of(first)
    times: list[float | None] = [None] * len(files)
    reads_all = options.dt is None and _acquisition_time(first) is not None
    if reads_all:
        times[0] = _acquisition_time(first)
        times[1:] = [_acquisition_time(_read_matching(layout, file)) for file in files[1:]]
    order, time_coords = order_steps(files, times, options)
    chosen = [files[index] for index in order]
    if not reads_all:
        _read_matching(layout, chosen[-1])  # to refuse a mixed series before any computation
    sizes = {d: n for d, n in zip(_DIMS, layout.shape, strict=True) if n > 1 or d in ("y", "x")}
    variables = {}
    for name in layout.names:
        load = functools.partial(_read_variable, layout, name)
        values = stack_lazily(load, chosen, tuple(sizes.values()), np.dtype("f4"))
        variables[name] = ("time", *sizes), values, _units_attrs(layout.scales.i)
    coords = {dim: layout.coordinate(dim) for dim in sizes if dim != "frame"}
    data = xr.Dataset(variables, {**time_coords, **coords})
    return in_seconds(data) if None not in times and len(set(times)) > 1 else data


def _units_attrs(scale: Any) -> dict[str, str]:
    return {"units": scale.unit} if scale.unit else {}


def _read_buffer(file: Location) -> Any:
    library = import_optional("lvpyio", "davis", "Reading DaVis's files")
    if not file.is_local:
        raise InputError(f"{file} is DaVis's, which is read from local files only. Copy it.")
    with wrap_read_errors(file, Format.DAVIS):
        return library.read_buffer(file.path)


def _read_matching(layout: _Layout, file: Location) -> Any:
    """Read a file, and raise unless it has the ``layout`` of the series.

    This also detects truncation, for which lvpyio silently returns default scales.
    """
    buffer = _read_buffer(file)
    if _Layout.of(buffer) != layout:
        raise InputError(
            f"{file} has another grid or calibration than the first file. If one of the two is cut "
            "short, copy it again. Otherwise narrow the glob."
        )
    return buffer


def _acquisition_time(buffer: Any) -> float | None:
    """Return the seconds since the start of the recording, if the file states them."""
    stated = re.fullmatch(r"(-?[\d.]+) [µμu]s", str(buffer[0].attributes.get("AcqTimeSeries")))
    return float(stated[1]) / 1e6 if stated else None


def _read_variable(layout: _Layout, name: str, file: Location) -> np.ndarray:
    """Return one variable of a file, with the shape (frames × planes, rows, columns)."""
    planes = (
        f.as_masked_array(z) for f in _read_matching(layout, file).frames for z in range(len(f))
    )
    return np.stack([(each[name] if layout.grid else each).filled(np.nan) for each in planes])
