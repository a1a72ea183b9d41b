"""The coefficients between the snapshots, and where the record has gaps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from rvmd_dask.inputs.time.time_axis import elapsed_since
from rvmd_dask.inputs.time.time_order import label
from rvmd_dask.results.result import Result, remembered

_GAP = 3.5  # steps between two snapshots; a line may cross two lost frames


@dataclass(frozen=True)
class EvenRun:
    """The coefficients of a run at every step, and the ``positions`` of its snapshots in them."""

    series: np.ndarray
    snapshots: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True)
class Stretch:
    """Snapshots of one run with no gap among them."""

    run: int
    snapshots: np.ndarray
    positions: np.ndarray
    gaps: tuple[float, float]  # before and after, in steps
    to_end: np.ndarray  # of the run, whichever is nearer


@remembered
def even_runs(result: Result) -> list[EvenRun]:
    sampling, positions = result.sampling, result.time.positions
    if sampling.is_complete:
        series = sampling.by_run(result.coefficient)
    else:
        series = values_at(result, np.arange(sampling.basis.length))
    runs = []
    for run, known in enumerate(_has_values(result)):
        if len(own := np.flatnonzero(known)) > 1:
            first, last = round(positions[own[0]]), round(positions[own[-1]])
            snapshots = run * len(positions) + own
            runs.append(
                EvenRun(series[:, run, first : last + 1], snapshots, positions[own] - first)
            )
    return runs


@remembered
def stretches(result: Result) -> list[Stretch]:
    found, positions = [], result.time.positions
    for run, weights in enumerate(result.sampling.weights):
        if not len(seen := np.flatnonzero(weights)):
            continue
        steps = np.diff(positions[seen])
        cuts = np.flatnonzero(steps > _GAP)
        gaps = np.r_[0, steps[cuts], 0]
        for index, part in enumerate(np.split(seen, cuts + 1)):
            own = np.arange(part[0], part[-1] + 1)
            to_end = np.minimum(
                positions[own] - positions[seen[0]], positions[seen[-1]] - positions[own]
            )
            around = gaps[index], gaps[index + 1]
            found.append(Stretch(run, run * len(positions) + own, positions[own], around, to_end))
    return found


def at_times(result: Result, time: Any) -> Result:
    """With the coefficients at other times, and nothing else that varies in time."""
    own = result.dataset[result.clock]
    wanted = _like(own.values, time)
    elapsed, known = (elapsed_since(own.values[0], each) for each in (wanted.ravel(), own.values))
    if known[-1] < 0:  # ages
        elapsed, known = -elapsed, -known
    slack = 1e-6 * known[-1] / result.time.span
    if len(outside := wanted.ravel()[~((elapsed >= -slack) & (elapsed <= known[-1] + slack))]):
        raise ValueError(
            f"{result.clock}={label(outside[0])} lies outside the record, which runs from "
            f"{label(own.values[0])} to {label(own.values[-1])}. The modes do not forecast."
        )
    # Piece by piece, since calendar months count as even.
    positions = np.interp(elapsed, known, result.time.positions)
    values = values_at(result, positions)
    for run, has_value in enumerate(_has_values(result)):
        ends = result.time.positions[has_value].astype(float)
        padding = (positions < ends.min(initial=np.inf)) | (positions > ends.max(initial=-np.inf))
        values[:, run, padding] = np.nan
    dims = ("mode", *result.time.dims)
    c = xr.Variable(dims, values if len(dims) == 3 else values[:, 0])
    modes = result.dataset.drop_dims([result.dim]).assign(coefficient=c)
    modes = modes.assign_coords({result.clock: (result.dim, wanted.ravel(), own.attrs)})
    return Result(modes if wanted.ndim else modes.isel({result.dim: 0}))


def values_at(result: Result, positions: np.ndarray) -> np.ndarray:
    """Over mode, run and place."""
    sampling, c_hat = result.continued
    return sampling.by_run(sampling.at(positions).values(c_hat))


def _has_values(result: Result) -> np.ndarray:
    """Over run and snapshot: all but the padding."""
    known = result.loaded("coefficient").isel(mode=0).notnull().transpose(*result.time.dims)
    return known.values.reshape(result.time.runs, -1)


def _like(own: np.ndarray, time: Any) -> np.ndarray:
    """The times that the user gave, in the type of the result's."""
    given = np.asarray(time)
    try:
        if given.ndim > 1 or not given.size:
            raise ValueError("not a list")
        flat, kind = given.ravel(), own.dtype.kind
        if (kind in "iuf") != (given.dtype.kind in "iuf"):
            raise ValueError("numbers and dates do not mix")
        if kind == "M":
            flat = pd.to_datetime(flat, format="ISO8601").values
        elif kind == "m":
            flat = pd.to_timedelta(flat).values
        elif kind == "O":
            options: dict[str, Any] = {
                "periods": 1,
                "calendar": own[0].calendar,
                "use_cftime": True,
            }
            flat = np.array([xr.date_range(each, **options)[0] for each in flat.tolist()])
        elapsed_since(own[0], flat)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"time must be one time or a list of times like {label(own[0])}, not {time!r}."
        ) from error
    return flat.reshape(given.shape)
