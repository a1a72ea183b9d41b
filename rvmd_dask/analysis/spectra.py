"""Spectra and errors, from the inner products that a result keeps."""

import numpy as np
import xarray as xr

from rvmd_dask.results.assemble import density
from rvmd_dask.results.result import Result
from rvmd_dask.solver.modes import fitted_energy, residual_energy


def psd(result: Result) -> xr.DataArray:
    energy = fitted_energy(result.sampling.spread(result.coefficient.conj()), result.overlap)
    weight = result.attrs["total_weight"]
    return density(energy.clip(0), result.sampling.basis, result.step, weight, result.unit)


def reconstruction_error(result: Result) -> xr.Dataset:
    total = result.dataset["snapshot_energy"].values
    b, c = result.rows("projection").conj(), result.coefficient.conj()
    error = np.sqrt(residual_energy(total, b, c, result.overlap))
    relative = error / np.sqrt(np.where(total > 0, total, np.nan))
    attrs = result.dataset["coefficient"].attrs | {"long_name": "reconstruction error"}
    variables = {"error": (result.dim, error, attrs), "relative_error": (result.dim, relative)}
    return xr.Dataset(variables, result.time_coords)
