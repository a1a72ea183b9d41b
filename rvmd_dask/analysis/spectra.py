"""Spectra and reconstruction errors, from the inner products that a result keeps."""

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis.resampling import even_runs
from rvmd_dask.results.result import Result
from rvmd_dask.results.series import one_sided_psd, over_time
from rvmd_dask.solver.classification.kinds import line_at
from rvmd_dask.solver.detection.tones import fit_tone
from rvmd_dask.solver.problem.modes import fitted_energy
from rvmd_dask.solver.problem.operators import inner

_TAPERED = 0.2  # the share of a run


def psd(result: Result, rows: list[int] | slice = slice(None)) -> xr.DataArray:
    """Return the one-sided, spatially averaged PSD of the sum of those modes."""
    return _psd_of(result, rows, result.c[rows])


def line_psd(result: Result, rows: list[int]) -> xr.DataArray:
    """Return the ``psd`` of one oscillation, with its steady tone in a single bin.

    The tone is fitted by least squares. What it leaves, the modulation, keeps its own spectrum.
    """
    sampling, frequency, c = result.sampling, result.frequency[rows].mean(), result.c[rows]
    signs = (1, -1) if np.iscomplexobj(c) else (1,)
    tones = [fit_tone(sampling, c, sign * frequency * result.step) for sign in signs]
    tone = max(tones, key=lambda each: each.energy.sum())
    rest = _psd_of(result, rows, c - tone.rows(sampling))
    power = max(0.0, float(psd(result, rows).sum() - rest.sum()))
    return rest + line_at(frequency / float(rest["frequency"][1]), power, len(rest))


def _psd_of(result: Result, rows: list[int] | slice, c: np.ndarray) -> xr.DataArray:
    """Return the PSD of Σ φ_k c_kᴴ over those modes, for weighted series ``c`` (n_rows, T)."""
    sampling, overlap = result.sampling, result.overlap[rows][:, rows]
    spectrum = fitted_energy(sampling.adjoint(c), overlap).clip(0)
    energy = fitted_energy(c, overlap).sum()
    return one_sided_psd(spectrum, energy, sampling, result.time, result.scalar("weight_sum"))


def rotary_energy(result: Result, rows: list[int] | slice) -> np.ndarray:
    """Return the rotary spectrum (2, N) of the sum of those complex modes, not normalised.

    Row 0 is the energy at +f and row 1 that at −f. Column j is at j / 2N cycles per step.
    """
    length, overlap = result.sampling.basis.length, result.overlap[rows][:, rows]
    # Without a taper, the jumps at the ends would leak energy between +f and −f.
    runs = [run.series[rows] for run in even_runs(result)]
    tapers = (scipy.signal.windows.tukey(run.shape[1] + 2, _TAPERED)[1:-1] for run in runs)
    spectra = (
        scipy.fft.fft(run * each, 2 * length) for run, each in zip(runs, tapers, strict=True)
    )
    energy = np.sum([fitted_energy(each.conj(), overlap).clip(0) for each in spectra], axis=0)
    return energy[np.outer([1, -1], np.arange(length))]


def rotary_parts(
    result: Result, rows: list[int] | slice, total: xr.DataArray
) -> list[xr.DataArray]:
    """Split ``total``, the PSD of the sum of those complex modes, into its parts at +f and −f."""
    energy = rotary_energy(result, rows)
    frequency = np.arange(energy.shape[1]) / (2 * energy.shape[1] * result.step)
    # Smooth it, since every other frequency may be a null of the spectrum.
    energy = scipy.ndimage.uniform_filter1d(energy, 3).clip(1e-300)
    shares = energy / energy.sum(axis=0)
    return [total * np.interp(total["frequency"], frequency, each) for each in shares]


def reconstruction_error(result: Result) -> xr.Dataset:
    """Return the weighted norm of each snapshot's residual, absolute and relative."""
    if "filling_series" in result.attrs:
        total, residual = _energies_of_observed_values(result)
    else:
        total, residual = result.series("snapshot_energy"), result.residual_energy
    error = np.sqrt(residual)
    error[result.sampling.sqrt_weights == 0] = np.nan
    relative = error / np.sqrt(np.where(total > 0, total, np.nan))
    attrs = result.dataset["coefficient"].attrs | {"long_name": "reconstruction error"}
    variables = {
        "error": over_time(error, result.time, attrs),
        "relative_error": over_time(relative, result.time),
    }
    return xr.Dataset(variables, result.time_coords)


def _energies_of_observed_values(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """Return the energy (T,) of each snapshot and of its residual, without the filled values."""
    names = [result.roles.get(f"observed_{each}") for each in ("energy", "projection", "overlap")]
    if None in names:
        raise ValueError("This result has lost its observed_ variables, which are needed here.")
    sums = result.dataset[names].sel(other_mode=result.labels).compute()
    sums = sums.transpose(*result.time.dims, "mode", "other_mode", ...)
    c = result.coefficient.T
    length, count = c.shape
    total = sums[names[0]].values.reshape(length)
    b = sums[names[1]].values.reshape(length, count)
    overlap = sums[names[2]].values.reshape(length, count, count)
    fitted = inner(c, (overlap @ c[..., None])[..., 0])
    return total, (total - 2 * inner(b, c) + fitted).clip(0)
