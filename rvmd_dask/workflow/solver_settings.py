"""The translation of the keywords of ``decompose``, in the user's units, to solver settings."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.common.checks import boolean, integer, one_of, positive_number
from rvmd_dask.common.keywords import AUTO, Callback, ModeCount, SolveOptions, Start
from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.results.result import Result
from rvmd_dask.solver.initialisation import starts
from rvmd_dask.solver.problem import filters
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import Origin, Roles, same_group
from rvmd_dask.solver.settings import Settings


@dataclass(frozen=True)
class SolveRequest:
    """The solver's settings for one solve, the attributes that record them, and the callback."""

    settings: Settings
    attrs: dict[str, Any]
    callback: Callback


def make_request(
    time: TimeAxis, boundary: str | None, n_modes: ModeCount, options: SolveOptions
) -> SolveRequest:
    """Check the keywords of one solve, fill in their defaults, and convert to cycles per sample.

    ``settings.n_modes`` is None if ``n_modes`` is ``"auto"`` and ``init`` is only a name. The
    solver then chooses the number.
    """
    init, alpha, bandwidth = options.init, options.alpha, options.bandwidth
    tol, tie_pairs, callback = options.tol, options.tie_pairs, options.callback
    count = _requested_count(n_modes, init, time)
    # Without acceleration the defaults are the paper's algorithm.
    accelerate = boolean("accelerate", options.accelerate)
    tie_pairs = accelerate if tie_pairs is None else boolean("tie_pairs", tie_pairs)
    boundary = boundary or ("free" if accelerate else "mirror")
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be a function of one argument, not {callback!r}.")
    seed = integer("seed", options.seed, least=0)
    ceiling = NYQUIST
    if (bound := options.max_frequency) is not None:
        ceiling = float(_per_sample("max_frequency", positive_number("max_frequency", bound), time))
    is_filter_given = alpha is not None or bandwidth is not None
    is_paper_objective = not accelerate or (not tie_pairs and boundary == "mirror")
    adapts = not is_filter_given and not is_paper_objective

    frequencies = coefficients = own_alpha = own_group = own_roles = own_coefficient_alpha = None
    if isinstance(init, xr.Dataset):
        earlier = Result(init)
        frequencies, coefficients = _warm_start(earlier, time, count or 0)
        # The earlier modes keep their filters. POD modes, whose alpha is 0, have none.
        if not is_filter_given and earlier.alpha:
            earlier_alpha = earlier.alpha_at(time.step, "pattern_bandwidth")
            if earlier.has_own_filters:
                # A start from coefficients leaves out the empty modes.
                rows = np.flatnonzero(earlier.coefficient.any(axis=1) | (coefficients is None))
                own_alpha = earlier_alpha[rows]
                own_coefficient_alpha = earlier.alpha_at(time.step)[rows]
                if tie_pairs and earlier.settings.tie_pairs:
                    own_group, own_roles = earlier.group[rows], _roles(earlier, time).of_rows(rows)
            else:
                alpha = float(earlier_alpha[0])
                adapts = False
    elif not isinstance(init, str):
        frequencies = _per_sample("init", _listed_frequencies(init, count or 0), time)
    elif one_of("init", init, ("greedy", *starts.SPACINGS)) != "greedy" and count:
        frequencies = starts.initial_frequencies(init, count, ceiling, seed)

    settings = Settings(
        n_modes=count,
        alpha=_common_alpha(alpha, bandwidth, time),
        frequencies=frequencies,
        coefficients=coefficients,
        ceiling=ceiling if frequencies is None else NYQUIST,
        tol=Settings.tol if tol is None else positive_number("tol", tol, zero=True),
        max_sweeps=integer("max_sweeps", options.max_sweeps),
        accelerate=accelerate,
        tie_pairs=tie_pairs,
        free_ends=boundary == "free",
        may_hold=tol is None,
        adapts=adapts,
        own_alpha=own_alpha,
        own_group=own_group,
        own_roles=own_roles,
        own_coefficient_alpha=own_coefficient_alpha,
    )
    start = init if isinstance(init, str) else "result" if isinstance(init, xr.Dataset) else "list"
    attrs = {
        "own_bandwidths": settings.has_own_filters,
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


def _requested_count(n_modes: Any, init: Start, time: TimeAxis) -> int | None:
    """Return the number of modes that ``n_modes`` or ``init`` gives, or None if neither does."""
    if not isinstance(n_modes, str):
        return checked_mode_count(n_modes, time)
    if n_modes != AUTO:
        raise ValueError(f"n_modes must be a whole number or 'auto', not {n_modes!r}.")
    if isinstance(init, str):
        return None
    given = Result(init).frequency if isinstance(init, xr.Dataset) else init
    return checked_mode_count(max(1, np.size(given)), time)


def _common_alpha(alpha: object, bandwidth: object, time: TimeAxis) -> float:
    """Return the α of the modes without a filter of their own: the given one, or the default."""
    if alpha is not None and bandwidth is not None:
        raise ValueError("alpha and bandwidth set the same filter. Give only one of them.")
    if alpha is not None:
        return positive_number("alpha", alpha, zero=True)
    if bandwidth is not None:
        return float(filters.alpha_of(positive_number("bandwidth", bandwidth) * time.step))
    return float(filters.alpha_of(filters.default_bandwidth(time.span, len(time.positions))))


def _warm_start(
    earlier: Result, time: TimeAxis, n_modes: int
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the start from an earlier result as (frequencies, coefficients); at most one is set.

    On the same times it is the coefficients (K, T) of the modes that are not empty, with unit norm.
    On other times it is the frequencies (K,), in cycles per sample.
    """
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


def _roles(earlier: Result, time: TimeAxis) -> Roles:
    """Return the roles with which a result's modes continue.

    A mode on a peak may move freely, since the peak attracts it and may itself have moved. A broad
    mode or a trend would slide down a sloping spectrum, so its filter is fixed. So is a filter
    that several oscillations share. The bounds are in cycles per sample.
    """
    bounds, origin, _ = Roles.none(len(earlier.labels))
    has_same_centre = np.equal.outer(earlier.centres, earlier.centres)
    is_shared = (has_same_centre & ~same_group(earlier.group)).any(axis=1)
    origin[np.isin(earlier.kinds, ["line", "band"])] = Origin.PEAK
    origin[np.isin(earlier.kinds, ["broad", "trend"])] = Origin.BROAD
    is_fixed = (origin == Origin.BROAD) | is_shared
    bounds[origin == Origin.PEAK, 1] = NYQUIST
    bounds[is_fixed] = (earlier.centres[is_fixed, None] * time.step).clip(max=NYQUIST)
    return Roles(bounds, origin, is_shared)


def _listed_frequencies(init: Start, n_modes: int) -> np.ndarray:
    values = np.asarray(init)
    if values.dtype.kind not in "iuf" or values.shape != (n_modes,):
        raise ValueError(f"init must list one frequency for each of the {n_modes} modes: {init!r}.")
    return values


def _per_sample(name: str, frequency: np.ndarray | float, time: TimeAxis) -> np.ndarray:
    """Convert the argument ``name`` to cycles per sample; raise unless from 0 to Nyquist."""
    scaled = np.asarray(frequency, float) * time.step
    if not ((scaled >= 0) & (scaled <= NYQUIST * (1 + 1e-6))).all():
        raise ValueError(
            f"{name} must lie between 0 and the Nyquist frequency, {NYQUIST / time.step:g} "
            f"{time.frequency_units}, but is {np.asarray(frequency).tolist()}."
        )
    return scaled.clip(max=NYQUIST)


def checked_mode_count(n_modes: int, time: TimeAxis) -> int:
    if integer("n_modes", n_modes) > time.length:
        raise ValueError(f"n_modes={n_modes} exceeds the {time.length} snapshots. Ask for fewer.")
    return int(n_modes)
