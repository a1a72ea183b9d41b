"""A forecast of a result, as a result of its own."""

import numpy as np
import xarray as xr

from rvmd_dask.analysis.projection import filter_bank, fit_with_filters
from rvmd_dask.analysis.resampling import coefficients_at
from rvmd_dask.common import checks
from rvmd_dask.inputs.time.future import next_times
from rvmd_dask.results import schema
from rvmd_dask.results.result import Result
from rvmd_dask.results.schema import add_by_role
from rvmd_dask.results.series import over_time
from rvmd_dask.results.totals import with_totals
from rvmd_dask.solver.detection.thresholds import STEADY_SHARE, TREND_CYCLES
from rvmd_dask.solver.detection.tones import fit_tone
from rvmd_dask.solver.forecaster import Forecaster
from rvmd_dask.solver.problem.modes import same_group
from rvmd_dask.solver.problem.operators import power


def forecast(result: Result, steps: int) -> xr.Dataset:
    """Return the result over the next ``steps`` times, with errors and skill."""
    steps = checks.integer("steps", steps)
    require_record(result, "forecast")
    found, time = _forecaster(_with_exact_ends(result)).forecast(steps), result.time

    def labelled(rows: np.ndarray, attrs: dict[str, str]) -> xr.Variable:
        values = rows if time.run_dim else rows[:, 0]
        return xr.Variable(("mode", *time.dims), values, attrs).transpose(..., "mode")

    described_as = result.dataset["coefficient"].attrs
    c = found.c.conj()
    projection = np.tensordot(result.overlap, c, 1)
    ahead = result.dataset.drop_dims([time.dim]).assign(
        coefficient=labelled(c, described_as | {"long_name": "forecast of the time coefficient"}),
        projection=labelled(projection, result.dataset["projection"].attrs),
        snapshot_energy=labelled((c.conj() * projection).real, {}).sum("mode"),
    )
    taken = {*ahead.variables, *ahead.dims}
    lead = time.dim, np.arange(1, steps + 1), {"long_name": "time steps after the record"}
    ahead = ahead.assign_coords({schema.free_name("lead", taken): lead})
    if time.coordinate is not None:
        times = result.dataset[time.coordinate]
        later = time.dim, next_times(times, time, steps), times.attrs
        ahead = ahead.assign_coords({time.coordinate: later})
    skill = {"long_name": "1 less the hindcasts' squared error over the variance"}
    error = described_as | {"long_name": "standard error of the forecast"}
    add_by_role(
        ahead,
        {
            "coefficient_error": labelled(found.error, error),
            "skill": xr.Variable((time.dim, "mode"), found.skill.T, skill),
        },
    )
    ahead.attrs = ahead.attrs | {"time_spacing": "even", "lost_frames": 0}
    return with_totals(ahead, np.ones(time.runs * steps))


def require_record(result: Result, method: str) -> None:
    """Raise if the result is a forecast, or lacks what the next coefficients are made from."""
    if "skill" in result.roles:
        raise ValueError(f"This is a forecast. Call {method}() on the result that it came from.")
    if lacking := [
        n for n in ("projection", "snapshot_energy", "overlap") if n not in result.dataset
    ]:
        raise ValueError(f"This result has lost its {lacking[0]!r}, which {method}() needs.")


def _with_exact_ends(result: Result) -> Result:
    """Return the result, with new coefficients if a mirror or an old format has bent them."""
    if result.attrs["boundary"] == "free" and "coefficient_error" in result.roles:
        return result
    modes = result.dataset.drop_vars(result.roles.get("coefficient_error", []))
    free = Result(modes.assign_attrs(boundary="free"))
    lost = free.sampling.sqrt_weights == 0
    c, _ = fit_with_filters(free, free.time, lost, free.series("projection"), free.overlap)
    return Result(free.dataset.assign(coefficient=over_time(c, free.time)))


def _forecaster(result: Result) -> Forecaster:
    sampling, alpha = result.sampling, result.alpha_at(result.step)
    left = result.series("projection") - result.overlap @ result.coefficient
    c = sampling.by_run(result.coefficient)
    if not sampling.is_complete:
        c = coefficients_at(result, np.arange(sampling.basis.length))
    is_untested = (result.kinds == "untested") & (alpha > 0)
    is_trend = (result.kinds == "trend") | (is_untested & (result.cycles < TREND_CYCLES))
    is_line = result.kinds == "line"
    if (is_untested & ~is_trend).any():
        is_line |= is_untested & ~is_trend & _is_steady(result)
    variance = sampling.by_run(abs(result.coefficient_error)) ** 2
    return Forecaster(
        sampling,
        filter_bank(result),
        result.overlap,
        c.conj(),
        sampling.on_grid(left.conj() * sampling.sqrt_weights),
        result.offset.conj(),
        variance[..., -1].max(axis=1),
        result.frequency * result.step,
        alpha,
        result.group,
        is_line,
        is_trend,
        takes_rest=len(result.labels) == result.dataset.sizes["other_mode"],
    )


def _is_steady(result: Result) -> np.ndarray:
    """Return which modes (K,) are mostly one tone. It stands in for the kind in old results."""
    rows = result.c
    signs = (1, -1) if np.iscomplexobj(rows) else (1,)
    steady = [
        sum(
            power(fit_tone(result.sampling, row[None], sign * f).rows(result.sampling)).sum()
            for sign in signs
        )
        for row, f in zip(rows, result.frequency * result.step, strict=True)
    ]
    pairs = same_group(result.group)
    return np.asarray(pairs @ steady > STEADY_SHARE * pairs @ power(rows).sum(axis=1))
