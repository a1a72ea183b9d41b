"""Extending a result by new snapshots, with its patterns held fixed."""

import json
from dataclasses import replace

import numpy as np
import xarray as xr

from rvmd_dask.analysis.growing.forecasting import require_record
from rvmd_dask.analysis.growing.new_times import joined_coords, new_snapshots
from rvmd_dask.analysis.other_snapshots import Products
from rvmd_dask.analysis.projection import fit_with_filters
from rvmd_dask.common.errors import warn
from rvmd_dask.inputs.time.time_axis import TimeAxis, time_axis
from rvmd_dask.inputs.time.time_dimension import time_dimension_named
from rvmd_dask.results import storable
from rvmd_dask.results.result import Result
from rvmd_dask.results.schema import add_by_role
from rvmd_dask.results.series import over_time, without_padding
from rvmd_dask.results.totals import with_totals
from rvmd_dask.solver.coefficients.uncertainty import standard_errors
from rvmd_dask.solver.problem.operators import cumulative

# The explained share has clearly fallen if it is below that part of the lowest that it was before,
# in any stretch of the same length. Patterns always fit their own record a little better.
_CLEAR_FALL = 0.8
_FEWEST_STRETCHES = 4  # that the decomposed record must hold


def update(result: Result, data: xr.DataArray | xr.Dataset, progress: bool | None) -> xr.Dataset:
    """Return the result with those snapshots of ``data`` that come after its last one."""
    require_record(result, "update")
    if result.attrs["boundary"] == "periodic":
        raise ValueError("A periodic record has no later times. Decompose without boundary=.")
    new = new_snapshots(result, data)
    if not new.sizes[result.dim]:
        return result.dataset
    modes = result.dataset.drop_dims([result.dim]).assign_coords(joined_coords(result, new))
    time = _time_axis(result, modes, new.sizes[result.dim])
    own = replace(time, positions=np.arange(new.sizes[result.dim]))
    added = _without_unfinished_end(result, own, Products.of(result, new, own, progress))
    if not (count := len(added.lost) // time.runs):
        return result.dataset
    if left := new.sizes[result.dim] - count:
        modes = modes.isel({result.dim: slice(-left)}, missing_dims="ignore")
        time = _time_axis(result, modes, count)
    modes = _with_new_series(result, modes, time, added)
    _note_what_is_explained(result, modes, count)
    topics = json.loads(modes.attrs.get("input_description", "{}"))
    if "time" in topics and "fitted_length" not in result.roles:
        topics["time"] += "; later snapshots were added by update"
        modes.attrs["input_description"] = json.dumps(topics)
    modes.attrs |= {"time_spacing": time.spacing}
    modes.attrs |= {"lost_frames": int(modes["snapshot_energy"].isnull().sum())}
    return modes


def _time_axis(result: Result, modes: xr.Dataset, count: int) -> TimeAxis:
    """Return the axis of the result's snapshots and ``count`` more, whose times ``modes`` has."""
    old = result.time
    shape = *old.shape[:-1], old.shape[-1] + count
    modes = modes.assign(snapshot_energy=(old.dims, np.zeros(shape)))
    return time_axis(modes, time_dimension_named(modes, result.time_name), old.unit, old.run_dim)


def _without_unfinished_end(result: Result, time: TimeAxis, added: Products) -> Products:
    """Leave out the last snapshots if they seem not to be written yet, so that they come later.

    Those are the ones without any value, or else the very last if it has gaps and the record none.
    """
    count = int(np.max(np.nonzero(~added.lost.reshape(time.runs, -1))[1], initial=-1)) + 1
    if count == len(time.positions) and added.overlap.ndim == 3:
        has_gaps = not np.allclose(added.overlap[count - 1 :: count], result.overlap, 0, 1e-12)
        count -= has_gaps and result.attrs["missing"] == "raise" and time.run_dim is None
    if left := len(time.positions) - count:
        warn(f"The last {left} snapshot(s) lack values, and are left for the next update.")
    kept = np.tile(np.arange(len(time.positions)) < count, time.runs)
    overlap = added.overlap[kept] if added.overlap.ndim == 3 else added.overlap
    return Products(added.inner[:, kept], added.energy[kept], overlap, added.lost[kept])


def _with_new_series(
    result: Result, modes: xr.Dataset, time: TimeAxis, added: Products
) -> xr.Dataset:
    """Return ``modes`` with all variables over ``time``, and with the energies that follow.

    The projections and energies of the ``added`` snapshots are stored as if the modes filled their
    gaps, like those of a result with ``missing="fill"``.
    """
    size = len(result.labels)

    def joined(old: np.ndarray, new: np.ndarray) -> np.ndarray:
        both = [each.reshape(*each.shape[:-1], time.runs, -1) for each in (old, new)]
        return np.concatenate(both, axis=-1).reshape(*old.shape[:-1], -1)

    is_old = np.ones(result.time.length, bool)
    lost = joined(result.sampling.sqrt_weights == 0, added.lost)
    is_new = ~joined(is_old, np.zeros_like(added.lost))
    y = joined(result.series("projection"), added.inner)
    energy, overlap = joined(result.series("snapshot_energy"), added.energy), result.overlap
    if added.overlap.ndim == 3:
        overlap = np.repeat(overlap[None], time.length, axis=0)
        overlap[is_new] = added.overlap
    coefficient, let_in = fit_with_filters(result, time, lost, y, overlap)
    sampling, step, c = result.sampling_of(time, lost), time.step, np.nan_to_num(coefficient)
    roots, free_ends = sampling.sqrt_weights, result.settings.free_ends
    if overlap.ndim == 3:
        unseen = np.einsum("tik,kt->it", result.overlap - overlap, c)
        y, energy = y + unseen, energy + (c.conj() * unseen).real.sum(axis=0)
    fit = y.conj() * roots, c.conj() * roots, result.overlap, result.centres * step
    error = standard_errors(sampling, *fit, result.alpha_at(step), free_ends, let_in)
    series = {
        "coefficient": coefficient,
        "projection": np.where(lost, np.nan, y),
        "snapshot_energy": np.where(lost, np.nan, energy),
    }
    modes = modes.assign(
        {name: over_time(rows, time, result.dataset[name].attrs) for name, rows in series.items()}
    )
    attrs = modes["coefficient"].attrs | {"long_name": "standard error of the coefficient"}
    later = {"coefficient_error": over_time(without_padding(error, sampling, time), time, attrs)}
    observed = {
        "observed_overlap": np.broadcast_to(added.overlap, (len(added.lost), size, size)),
        "observed_projection": added.inner.T,
        "observed_energy": added.energy,
    }
    for role in observed.keys() & result.roles.keys():
        old = result.dataset[result.roles[role]].variable
        if "other_mode" in old.dims and size < old.sizes["other_mode"]:
            continue  # a selection has not read the other modes' part
        old = old.transpose(*time.dims, "mode", ..., missing_dims="ignore")
        values = observed[role].reshape(*time.shape[:-1], -1, *observed[role].shape[1:])
        both = xr.Variable.concat([old, xr.Variable(old.dims, values)], time.dim)
        later[role] = storable.variable(both)
    add_by_role(modes, later)
    return with_totals(modes, sampling.weights.ravel())


def _note_what_is_explained(before: Result, modes: xr.Dataset, count: int) -> None:
    """Store the share of the last ``count`` snapshots that the modes explain, and warn if it fell.

    All snapshots since the decomposition are tested too, so that short updates add up.
    """
    result = Result(modes)
    energies = np.array([result.series("snapshot_energy"), result.residual_energy])
    by_time = result.sampling.by_run(energies * result.sampling.weights.ravel()).sum(axis=1)
    sums, length = np.array(list(map(cumulative, by_time))), by_time.shape[1]
    fitted = length - count
    if "fitted_length" in before.roles:
        fitted = min(fitted, int(before.scalar("fitted_length")))

    def shares(width: int) -> np.ndarray:
        """Return the explained share in each stretch of that ``width``, or NaN without data."""
        whole, left = sums[:, width:] - sums[:, :-width]
        return np.asarray(1 - left / np.where(whole > 0, whole, np.nan))

    for width in sorted({count, length - fitted}):
        like = max(1, min(width, fitted // _FEWEST_STRETCHES))
        # An onset may explain little at first, so the later half sets the standard.
        now, usual = shares(width)[-1], shares(like)[fitted // 2 - like // 2 : fitted - like + 1]
        usual = usual[np.isfinite(usual)]
        if len(usual) and now < usual.min() - (1 - _CLEAR_FALL) * abs(usual.min()):
            message = (
                f"The modes explain {max(now, 0):.0%} of the last {width} snapshot(s), but "
                f"{np.median(usual):.0%} of their own record. To let them change, decompose the "
                "whole record again: data.rvmd.decompose(init=modes) (--init RESULT)."
            )
            warn(message)
            kept = [each for each in result.warnings if "of their own record" not in each]
            modes.attrs["warnings"] = json.dumps([*kept, message])
            break
    described_as = {
        "update_share": (shares(count)[-1], "share of the last update's energy in the modes"),
        "fitted_length": (fitted, "number of times from which the modes were found"),
    }
    for role in described_as.keys() & before.roles.keys():
        del modes[before.roles[role]]
    add_by_role(
        modes, {r: xr.Variable((), v, {"long_name": n}) for r, (v, n) in described_as.items()}
    )
