"""From the keywords of ``decompose``, in the user's units, to the solver's settings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.checks import choice, flag, number, whole
from rvmd_dask.common.keywords import AUTO, Callback, ModeCount, SolveOptions, Start
from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.results.result import Result
from rvmd_dask.solver.classification.kinds import KINDS
from rvmd_dask.solver.initialisation import starts
from rvmd_dask.solver.problem import filters
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import same_group, unbounded
from rvmd_dask.solver.settings import Settings


@dataclass(frozen=True)
class SolveRequest:
    settings: Settings
    attrs: dict[str, Any]
    callback: Callback


def make_request(
    time: TimeAxis, boundary: str | None, n_modes: ModeCount, options: SolveOptions
) -> SolveRequest:
    """With ``"auto"`` and a start that names no modes, the settings have no ``n_modes``."""
    init, alpha, bandwidth = options.init, options.alpha, options.bandwidth
    tol, tie_pairs, callback = options.tol, options.tie_pairs, options.callback
    count = _requested_count(n_modes, init, time)
    # Without acceleration the defaults are the paper's algorithm.
    accelerate = flag("accelerate", options.accelerate)
    tie_pairs = accelerate if tie_pairs is None else flag("tie_pairs", tie_pairs)
    boundary = boundary or ("free" if accelerate else "mirror")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one argument, not {callback!r}.")
    seed = whole("seed", options.seed, least=0)
    ceiling = NYQUIST
    if (bound := options.max_frequency) is not None:
        ceiling = float(_per_sample("max_frequency", number("max_frequency", bound), time))
    frequencies = coefficients = own_alpha = own_group = own_bounds = None
    is_paper_objective = not accelerate or (not tie_pairs and boundary == "mirror")
    adapts = alpha is None and bandwidth is None and not is_paper_objective
    if isinstance(init, xr.Dataset):
        earlier = Result(init)
        frequencies, coefficients = _warm_start(earlier, time, count or 0)
        if alpha is None and bandwidth is None and earlier.alpha:
            own = earlier.alpha_at(time.step)
            if earlier.has_own_filters:
                rows = np.flatnonzero(earlier.coefficient.any(axis=1) | (coefficients is None))
                own_alpha = own[rows]
                if tie_pairs and earlier.settings.tie_pairs:
                    own_group, own_bounds = (each[rows] for each in _ties_and_bounds(earlier, time))
            else:
                alpha, adapts = float(own[0]), False
    elif not isinstance(init, str):
        frequencies = _per_sample("init", _listed_frequencies(init, count or 0), time)
    elif choice("init", init, ("greedy", *starts.SPACINGS)) != "greedy" and count:
        frequencies = starts.initial_frequencies(init, count, ceiling, seed)
    settings = Settings(
        count,
        _common_alpha(alpha, bandwidth, time),
        frequencies,
        coefficients,
        ceiling if frequencies is None else NYQUIST,
        Settings.tol if tol is None else number("tol", tol, zero=True),
        whole("max_sweeps", options.max_sweeps),
        accelerate,
        tie_pairs,
        boundary == "free",
        may_hold=tol is None,
        adapts=adapts,
        own_alpha=own_alpha,
        own_group=own_group,
        own_bounds=own_bounds,
    )
    start = init if isinstance(init, str) else "result" if isinstance(init, xr.Dataset) else "list"
    attrs = {
        "own_bandwidths": adapts or own_alpha is not None,
        "init": start,
        "init_frequencies": None if frequencies is None else frequencies / time.step,
        "max_frequency": ceiling / time.step,
        "seed": seed,
        "tol": settings.tol,
        "max_sweeps": settings.max_sweeps,
        "accelerate": accelerate,
        "tie_pairs": tie_pairs,
        "boundary": boundary,
    }
    return SolveRequest(settings, attrs, callback)


def is_auto(n_modes: object) -> bool:
    return isinstance(n_modes, str) and n_modes == AUTO


def _requested_count(n_modes: Any, init: Start, time: TimeAxis) -> int | None:
    if isinstance(n_modes, str) and not is_auto(n_modes):
        raise ValueError(f"n_modes must be a whole number or 'auto', not {n_modes!r}.")
    if not is_auto(n_modes):
        return checked_mode_count(n_modes, time)
    if isinstance(init, str):
        return None
    given = Result(init).frequency if isinstance(init, xr.Dataset) else init
    return checked_mode_count(max(1, np.size(given)), time)


def _common_alpha(alpha: object, bandwidth: object, time: TimeAxis) -> float:
    if alpha is not None and bandwidth is not None:
        raise ValueError("alpha and bandwidth set the same filter. Give only one of them.")
    if alpha is not None:
        return number("alpha", alpha, zero=True)
    if bandwidth is not None:
        return float(filters.alpha_of(number("bandwidth", bandwidth) * time.step))
    return float(filters.alpha_of(filters.default_bandwidth(time.span, len(time.positions))))


def _warm_start(
    earlier: Result, time: TimeAxis, n_modes: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    count = len(earlier.frequency)
    if count > n_modes:
        raise ValueError(
            f"init has {count} modes, more than n_modes={n_modes}. Select those to keep: "
            "init=modes.sel(mode=[...])."
        )
    if earlier.unit != time.unit:
        raise ValueError(
            f"init has frequencies per {earlier.unit}, the data per {time.unit}. Set time_unit, "
            "or give a list of frequencies."
        )
    theirs = earlier.time
    if (
        (theirs.runs, theirs.length) == (time.runs, time.length)
        and math.isclose(theirs.step, time.step)
        and np.allclose(theirs.positions, time.positions)
    ):
        c = earlier.coefficient.conj()
        c = c[c.any(axis=1)]
        return None, c / np.linalg.norm(c, axis=1, keepdims=True) if len(c) else None
    if count != n_modes:
        raise ValueError(
            f"init comes from other times, so only its {count} frequencies can be used. Use "
            f"n_modes={count}, or give a list of {n_modes} frequencies."
        )
    return _per_sample("init", earlier.frequency, time), None


def _ties_and_bounds(earlier: Result, time: TimeAxis) -> tuple[np.ndarray, np.ndarray]:
    """Return the groups (K,) and the bounds (K, 2) with which a result's modes go on.

    A peak holds its mode, and may have moved. Nothing holds a broad mode on a sloping spectrum, so
    its filter stays where it is. So does a filter that several oscillations share.
    """
    group, bounds = np.arange(len(earlier.labels)), unbounded(len(earlier.labels))
    for first, second in earlier.tied:
        group[second] = first
    kind = np.array(KINDS)[earlier.in_role("mode_kind", 0).astype(int)]
    is_shared = (np.equal.outer(*[earlier.centres] * 2) & ~same_group(group)).any(axis=1)
    is_fixed = np.isin(kind, ["broad", "trend"]) | is_shared
    bounds[np.isin(kind, ["line", "band"]), 1] = NYQUIST
    bounds[is_fixed] = (earlier.centres[is_fixed, None] * time.step).clip(max=NYQUIST)
    return group, bounds


def _listed_frequencies(init: Start, n_modes: int) -> np.ndarray:
    values = np.asarray(init)
    if values.dtype.kind not in "iuf" or values.shape != (n_modes,):
        raise ValueError(f"init must list one frequency for each of the {n_modes} modes: {init!r}.")
    return values


def _per_sample(name: str, frequency: np.ndarray | float, time: TimeAxis) -> np.ndarray:
    scaled = np.asarray(frequency, float) * time.step
    if not ((scaled >= 0) & (scaled <= NYQUIST * (1 + 1e-6))).all():
        raise ValueError(
            f"{name} must lie between 0 and the Nyquist frequency, {NYQUIST / time.step:g} "
            f"{time.frequency_units}, but is {np.asarray(frequency).tolist()}."
        )
    return scaled.clip(max=NYQUIST)


def checked_mode_count(n_modes: int, time: TimeAxis) -> int:
    if whole("n_modes", n_modes) > time.length:
        raise ValueError(f"n_modes={n_modes} exceeds the {time.length} snapshots. Ask for fewer.")
    return int(n_modes)
