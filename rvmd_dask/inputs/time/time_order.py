"""The check that times rise, with a diagnosis and a remedy if they do not."""

import numpy as np
import pandas as pd
import xarray as xr

_STACKED_SHARE = 0.25  # of the snapshots that repeat; a restart repeats fewer
_MIN_SEGMENT = 4  # mean snapshots between two steps back; a shuffle has fewer


def require_rising(times: xr.DataArray, elapsed: np.ndarray) -> None:
    """Raise unless ``elapsed``, the times as numbers that run forward, rises strictly."""
    starts = np.flatnonzero(np.diff(elapsed) <= 0) + 1
    if not len(starts):
        return
    fault, remedy = _diagnose(times, elapsed, starts)
    raise ValueError(
        f"{times.name!r} {fault}: {label(times.values[starts[0]])} at position {starts[0]} "
        f"follows {label(times.values[starts[0] - 1])}. {remedy}"
    )


def _diagnose(times: xr.DataArray, elapsed: np.ndarray, starts: np.ndarray) -> tuple[str, str]:
    """Return what is wrong with times that do not rise, and the xarray call that mends it.

    ``starts`` holds the positions at which a time repeats or steps back. They divide the record
    into rising segments.
    Segments that overlap much are stacked runs, and those that overlap a little come from a
    solver's restart. Without overlaps or repeats, the times are only out of order.
    """
    name, dim, count = times.name, times.dims[0], len(elapsed)
    data = "data" if dim == name else f"data.swap_dims({{{dim!r}: {name!r}}})"
    repeats = count - len(np.unique(elapsed))
    has_segments = count >= _MIN_SEGMENT * (len(starts) + 1)
    # Count the segments that cover each time. One that is merely misplaced overlaps no other.
    lows, highs = elapsed[np.r_[0, starts]], elapsed[np.r_[starts - 1, -1]]
    begun = np.searchsorted(np.sort(lows), elapsed, "right")
    ended = np.searchsorted(np.sort(highs), elapsed, "left")
    overlap = np.sum(1 - 1 / (begun - ended)) if has_segments else 0  # in surplus snapshots
    starts_over = overlap > 1 and lows[1:].min() <= lows[0]
    if max(repeats, overlap) >= _STACKED_SHARE * count or starts_over:
        if has_segments:
            rows = f"np.split(np.arange({count}), {starts.tolist()})"
            parts = f"[{data}.isel({{{name!r}: i}}) for i in {rows}]"
        else:  # the n-th snapshot of each time goes to the n-th run
            turn = f"data[{name!r}].to_pandas().pipe(lambda t: t.groupby(t.values).cumcount())"
            most = np.unique(elapsed, return_counts=True)[1].max()
            parts = f"[{data}.isel({{{name!r}: {turn}.values == i}}) for i in range({most})]"
        return (
            "repeats, as if runs or ensemble members were stacked along it",
            "To keep them all, pass runs='run' (--runs) after giving them a dimension with "
            f"xr.concat({parts}, 'run', join='outer').",
        )
    if overlap > 2 and overlap > repeats:  # an adaptive step does not hit the same times again
        ahead = np.minimum.accumulate(elapsed[::-1])[::-1]
        edges = np.flatnonzero(np.diff(np.r_[False, elapsed[:-1] >= ahead[1:], False]))
        spans = ", ".join(f"{first}:{end}" for first, end in edges.reshape(-1, 2))
        remedy = f"data.drop_isel({{{dim!r}: np.r_[{spans}]}})"
        return "steps back (was the solver restarted?)", f"Mend it with {remedy}."
    if repeats:
        remedy = f"{data}.drop_duplicates({name!r}, keep='last').sortby({name!r})"
        return "repeats (was the solver restarted?)", f"Mend it with {remedy}."
    fault = "runs backwards" if len(starts) == count - 1 else "is out of order"
    return fault, f"Mend it with {data}.sortby({name!r})."


def label(value: object) -> str:
    """Format a coordinate value as a user would type it."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    if isinstance(value, np.timedelta64) and np.datetime_data(value.dtype)[0] not in ("Y", "M"):
        return str(pd.Timedelta(value)).removeprefix("0 days ")
    return str(value)
