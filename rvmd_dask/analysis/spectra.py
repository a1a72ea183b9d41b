"""Spectra and errors, from the inner products that a result keeps."""

import numpy as np
import xarray as xr

from rvmd_dask.results.result import Result
from rvmd_dask.results.series import density, over_time
from rvmd_dask.solver.problem.modes import fitted_energy, residual_energy
from rvmd_dask.solver.problem.operators import inner


def psd(result: Result) -> xr.DataArray:
    sampling = result.sampling
    c = result.coefficient.conj() * sampling.roots
    spectrum = fitted_energy(sampling.spread(c), result.overlap).clip(0)
    energy = fitted_energy(c, result.overlap).sum()
    return density(spectrum, energy, sampling, result.time, result.attrs["total_weight"])


def reconstruction_error(result: Result) -> xr.Dataset:
    total, left = _over_real_values(result) or _over_all_values(result)
    error = np.sqrt(left)
    error[result.sampling.roots == 0] = np.nan
    relative = error / np.sqrt(np.where(total > 0, total, np.nan))
    attrs = result.dataset["coefficient"].attrs | {"long_name": "reconstruction error"}
    variables = {
        "error": over_time(error, result.time, attrs),
        "relative_error": over_time(relative, result.time),
    }
    return xr.Dataset(variables, result.time_coords)


def _over_all_values(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The energy of each snapshot, and what the modes leave of it."""
    total = result.series("snapshot_energy")
    b, c = result.series("projection").conj(), result.coefficient.conj()
    return total, residual_energy(total, b, c, result.overlap)


def _over_real_values(result: Result) -> tuple[np.ndarray, np.ndarray] | None:
    """The same, if gaps were filled."""
    if "filling_series" not in result.attrs:
        return None
    names = [result.roles.get(f"observed_{each}") for each in ("energy", "projection", "overlap")]
    if None in names:
        raise ValueError("This result has lost its observed_ variables, which are needed here.")
    sums = result.dataset[names].sel(other_mode=result.labels).compute()
    sums, c = sums.transpose(*result.time.dims, "mode", "other_mode", ...), result.coefficient.T
    total, b, overlap = (
        sums[name].values.reshape(len(c), *[len(result.labels)] * rank)
        for rank, name in enumerate(names)
    )
    fitted = inner(c, (overlap @ c[..., None])[..., 0])
    return total, (total - 2 * inner(b, c) + fitted).clip(0)
