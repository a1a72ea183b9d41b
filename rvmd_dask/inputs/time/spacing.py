"""The even grid behind rising times, and where each snapshot lies on it."""

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_order import label

_JITTER = 0.01  # of a step
_MIN_SHARE = 0.15  # the share of the steps that makes the shortest one the grid's
_MAX_WEIGHTED_STEP = 2.0  # steps, on either side of a snapshot
_MAX_STRAYS, _STRAY_DISTANCE = (
    3,
    3,
)  # so few snapshots, so many times the length of the rest away, are stray
_MAX_STEPS_PER_SNAPSHOT, _SMALL_GRID = (
    100,
    10_000,
)  # steps per snapshot; steps that cost nothing anyway


def fit_grid(
    times: xr.DataArray, elapsed: np.ndarray, tolerance: float
) -> tuple[float, np.ndarray]:
    """The step, and the places in steps. They are whole numbers if the times lie within
    ``tolerance`` of an even grid, with or without gaps."""
    steps = np.diff(elapsed)
    shortest = steps[steps < 1.5 * steps.min()]
    counts = [np.ones(len(steps))]
    if len(shortest) >= _MIN_SHARE * len(steps):
        counts.append(np.round(steps / shortest.mean()))
    for count in counts:
        positions = np.r_[0, np.cumsum(count)]
        step = elapsed[-1] / positions[-1]
        fits = np.abs(elapsed - step * positions).max() <= max(tolerance, _JITTER * step) * (
            1 + 1e-9
        )
        if fits and _is_affordable(positions):
            _require_dense(times, positions)
            return float(step), positions.astype(int)
    # Not the median alone, which a burst of short steps would make tiny.
    is_typical = steps <= np.quantile(steps, 0.9) * (1 + 1e-6)  # rounding must not break a tie
    step = max(np.median(steps), steps[is_typical].mean())
    _require_dense(times, elapsed / step)
    return float(step), elapsed / step


def quadrature_weights(positions: np.ndarray) -> np.ndarray:
    """The time that each snapshot stands for, with a mean of 1."""
    if positions.dtype.kind == "i":
        return np.ones(len(positions))
    sides = np.pad(np.diff(positions).clip(max=_MAX_WEIGHTED_STEP), 1, mode="edge")
    weights = sides[:-1] + sides[1:]
    return weights / weights.mean()


def _is_affordable(positions: np.ndarray) -> bool:
    return bool(positions[-1] <= max(_MAX_STEPS_PER_SNAPSHOT * len(positions), _SMALL_GRID))


def _require_dense(times: xr.DataArray, positions: np.ndarray) -> None:
    steps, count, span = np.diff(positions), len(positions), positions[-1]
    cut = int(steps.argmax()) + 1
    fewer = min(cut, count - cut)
    is_stray = fewer <= _MAX_STRAYS < count - fewer and steps.max() > _STRAY_DISTANCE * (
        span - steps.max()
    )
    if not is_stray and _is_affordable(positions):
        return
    kept = f"{cut}, None" if cut <= count - cut else f"None, {cut}"
    raise ValueError(
        f"{times.name!r} jumps from {label(times.values[cut - 1])} to {label(times.values[cut])} "
        f"at position {cut}, which is {steps.max():.3g} usual steps, so its {count} snapshots "
        f"would be lost on a grid of {span:.3g}. If a time is wrong, correct it; if these are "
        "separate runs, give them a dimension and pass runs=. Or keep the longer part with "
        f"data.isel({{{times.dims[0]!r}: slice({kept})}})."
    )
