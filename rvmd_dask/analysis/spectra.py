"""Spectra and errors, from the inner products that a result keeps."""

import numpy as np
import xarray as xr

from rvmd_dask.results.result import Result
from rvmd_dask.results.series import density, over_time
from rvmd_dask.solver.problem.modes import fitted_energy, residual_energy


def psd(result: Result) -> xr.DataArray:
    sampling = result.sampling
    c = result.coefficient.conj() * sampling.roots
    spectrum = fitted_energy(sampling.spread(c), result.overlap).clip(0)
    energy = fitted_energy(c, result.overlap).sum()
    return density(spectrum, energy, sampling, result.time, result.attrs["total_weight"])


def reconstruction_error(result: Result) -> xr.Dataset:
    total = result.series("snapshot_energy")
    b, c = result.series("projection").conj(), result.coefficient.conj()
    error = np.sqrt(residual_energy(total, b, c, result.overlap))
    error[result.sampling.roots == 0] = np.nan
    relative = error / np.sqrt(np.where(total > 0, total, np.nan))
    attrs = result.dataset["coefficient"].attrs | {"long_name": "reconstruction error"}
    variables = {
        "error": over_time(error, result.time, attrs),
        "relative_error": over_time(relative, result.time),
    }
    return xr.Dataset(variables, result.time_coords)
