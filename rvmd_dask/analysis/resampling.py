"""The coefficients at times other than the snapshots', and the gaps in the record."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.inputs.time.time_axis import elapsed_since
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.results.result import Result, cached_per_result
from rvmd_dask.solver.problem.curves import interpolated

# Snapshots that are more steps apart have a gap between them. So two lost frames are no gap.
_MAX_SPACING = 3.5


@dataclass(frozen=True)
class EvenRun:
    """The coefficients of one run, resampled at every step."""

    series: np.ndarray  # (K, n_steps), from the run's first snapshot to its last
    snapshots: np.ndarray  # indices among all T snapshots
    positions: np.ndarray  # of those snapshots along ``series``, in steps


@dataclass(frozen=True)
class GaplessSegment:
    """Consecutive snapshots of one run with no gap among them."""

    run: int
    snapshots: np.ndarray  # indices among all T snapshots


@cached_per_result
def even_runs(result: Result) -> list[EvenRun]:
    """Return every run that has at least two snapshots, with its gaps bridged by the modes."""
    sampling, positions = result.sampling, result.time.positions
    if sampling.is_complete:
        series = sampling.by_run(result.coefficient)
    else:
        series = coefficients_at(result, np.arange(sampling.basis.length))
    runs = []
    for run, has_value in enumerate(_has_values(result)):
        if len(indices := np.flatnonzero(has_value)) > 1:
            first, last = round(positions[indices[0]]), round(positions[indices[-1]])
            snapshots = run * len(positions) + indices
            runs.append(
                EvenRun(series[:, run, first : last + 1], snapshots, positions[indices] - first)
            )
    return runs


@cached_per_result
def gapless_segments(result: Result) -> list[GaplessSegment]:
    """Split each run at its gaps."""
    positions = result.time.positions
    segments = []
    for run, weights in enumerate(result.sampling.weights):
        observed = np.flatnonzero(weights)
        if not len(observed):
            continue
        cuts = np.flatnonzero(np.diff(positions[observed]) > _MAX_SPACING)
        for part in np.split(run * len(positions) + observed, cuts + 1):
            segments.append(GaplessSegment(run, np.arange(part[0], part[-1] + 1)))
    return segments


def at_times(result: Result, time: Any) -> Result:
    """Return the result with its coefficients at ``time``, which is one time or a list of times.

    All other variables that vary in time are dropped.
    """
    times = result.dataset[result.time_name]
    wanted = _parse_times(times.values, time)
    elapsed = elapsed_since(times.values[0], wanted.ravel())
    snapshot_times = elapsed_since(times.values[0], times.values)
    if snapshot_times[-1] < 0:  # the times are ages, which count down
        elapsed, snapshot_times = -elapsed, -snapshot_times
    tolerance = 1e-6 * snapshot_times[-1] / result.time.span
    is_inside = (elapsed >= -tolerance) & (elapsed <= snapshot_times[-1] + tolerance)
    if len(outside := wanted.ravel()[~is_inside]):
        raise ValueError(
            f"{result.time_name}={label(outside[0])} lies outside the record, which runs from "
            f"{label(times.values[0])} to {label(times.values[-1])}. For later times, "
            "use update() or forecast() first."
        )
    # Interpolate between snapshots, since calendar months differ in length but count as one step.
    positions = np.interp(elapsed, snapshot_times, result.time.positions)
    values = coefficients_at(result, positions)
    for run, has_value in enumerate(_has_values(result)):
        ends = result.time.positions[has_value].astype(float)
        padding = (positions < ends.min(initial=np.inf)) | (positions > ends.max(initial=-np.inf))
        values[:, run, padding] = np.nan
    dims = ("mode", *result.time.dims)
    c = xr.Variable(dims, values if len(dims) == 3 else values[:, 0])
    modes = result.dataset.drop_dims([result.dim]).assign(coefficient=c)
    modes = modes.assign_coords({result.time_name: (result.dim, wanted.ravel(), times.attrs)})
    return Result(modes if wanted.ndim else modes.isel({result.dim: 0}))


def coefficients_at(result: Result, positions: np.ndarray) -> np.ndarray:
    """Return the coefficients (K, n_runs, n) at ``positions`` (n,), which are in steps."""
    times, centres = result.time.positions, result.centres * result.step
    offset = result.offset[:, None]  # without it, a steady tone would not be one
    by_run = result.sampling.by_run(result.coefficient + offset)
    values = np.zeros((*by_run.shape[:2], len(positions)), by_run.dtype)
    for run, known in enumerate(_has_values(result)):
        if known.any():
            values[:, run] = interpolated(times[known], by_run[:, run, known], centres, positions)
    return values - offset[..., None]


def time_name_in(data: xr.DataArray | xr.Dataset, result: Result) -> Hashable | None:
    """Return the name of the result's time coordinate or dimension, if ``data`` has either."""
    names = [*data.dims, *data.coords]
    return next((name for name in (result.time_name, result.dim) if name in names), None)


def _has_values(result: Result) -> np.ndarray:
    """Return a mask (n_runs, n_snapshots) that is False in the padding of a run."""
    known = result.loaded("coefficient").isel(mode=0).notnull().transpose(*result.time.dims)
    return known.values.reshape(result.time.runs, -1)


def _parse_times(like: np.ndarray, time: Any) -> np.ndarray:
    """Convert the user's ``time`` to the type and calendar of the times ``like``."""
    given = np.asarray(time)
    try:
        if given.ndim > 1 or not given.size:
            raise ValueError("not a list")
        flat, kind = given.ravel(), like.dtype.kind
        if (kind in "iuf") != (given.dtype.kind in "iuf"):
            raise ValueError("numbers and dates do not mix")
        if kind == "M":
            flat = pd.to_datetime(flat, format="ISO8601").values
        elif kind == "m":
            flat = pd.to_timedelta(flat).values
        elif kind == "O":
            options: dict[str, Any] = {"calendar": like[0].calendar, "use_cftime": True}
            dates = [xr.date_range(each, periods=1, **options)[0] for each in flat.tolist()]
            flat = np.array(dates)
        elapsed_since(like[0], flat)  # raises if the two kinds of time cannot be subtracted
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"time must be one time or a list of times like {label(like[0])}, not {time!r}."
        ) from error
    return flat.reshape(given.shape)
