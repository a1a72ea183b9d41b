"""The variables of a result that describe each mode's filter, kind and significance."""

import numpy as np
import xarray as xr

from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.solver.classification.kinds import KINDS, NODES, Classification
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.solve import Run


def classification_variables(
    run: Run, order: np.ndarray, time: TimeAxis, psd: xr.DataArray
) -> dict[str, xr.Variable]:
    """Return the variables by their roles, with the modes in ``order`` and in the user's units.

    ``psd`` is the data's. A POD has modes but no sweeps, and gets none of these variables.
    """
    modes = run.modes
    if not run.frequency and len(modes):
        return {}
    found = run.classification or Classification.untested(len(modes))

    def frequencies(values: np.ndarray, long_name: str) -> xr.Variable:
        attrs = {"long_name": long_name, "units": time.frequency_units}
        return xr.Variable("mode", values[order] / time.step, attrs)

    kind_attrs = {
        "long_name": "kind of mode",
        "flag_values": np.arange(len(KINDS), dtype=found.kind.dtype),
        "flag_meanings": " ".join(KINDS),
    }
    p_value_attrs = {"long_name": "p-value, allowing for the search"}
    centres = run.frequency[-1] if run.frequency else modes.frequency
    # Where the reported frequency is not that of the peak, the difference adds to its error.
    error = np.hypot(found.frequency_error, found.peak_frequency - modes.frequency)
    widths = bandwidth_of(np.array([modes.alpha, run.pattern_alpha]))
    width, of_pattern = np.where(np.isinf(widths), np.nan, widths)
    variables = {
        "mode_bandwidth": frequencies(width, "half-power width of the filter"),
        "pattern_bandwidth": frequencies(of_pattern, "width of the filter that found phi"),
        "filter_frequency": frequencies(centres, "centre of the filter"),
        "mode_kind": xr.Variable("mode", found.kind[order], kind_attrs),
        "p_value": xr.Variable("mode", found.p_value[order], p_value_attrs),
        "frequency_error": frequencies(error, "standard error of the record's mean frequency"),
        "linewidth": frequencies(found.linewidth, "half-power width of the peak"),
    }
    if run.classification and np.isfinite(found.background).all():
        variables |= _detection_spectra(found, order, time, psd)
    return variables


def _detection_spectra(
    found: Classification, order: np.ndarray, time: TimeAxis, psd: xr.DataArray
) -> dict[str, xr.Variable]:
    """Return each mode's background, and the spectrum in which the peaks were sought.

    Both have the bins and the units of ``psd``.
    """
    frequency = psd["frequency"].values * time.step
    width = frequency[1]
    # The solver's spectra are shares of the energy per unit of frequency, in cycles per step.
    to_psd = psd.values.sum() * width
    rows = np.empty((len(order), len(psd)))
    for row, mode in zip(rows, order, strict=True):
        low, high = found.interval[mode]
        row[:] = np.interp(frequency, NODES, found.background[mode])
        row[(low <= frequency) & (frequency <= high)] = found.level[mode]
    attrs = {"long_name": "background against which the mode was tested"}
    spectra = {"tested_psd": xr.Variable(("mode", "psd_frequency"), rows * to_psd, attrs)}
    # Checkpoints of format 3 hold no spectrum.
    if count := len(found.spectrum):
        # With periodic ends the PSD has other bins. Interpolating the spectrum itself would lose
        # its lines, so rebin its cumulative sum.
        edges = (np.arange(count + 1) - 0.5) * NYQUIST / count
        cumulative = np.r_[0, np.cumsum(found.spectrum)] * NYQUIST / count
        shares = np.diff(np.interp(np.r_[frequency, np.inf] - width / 2, edges, cumulative))
        attrs = {"long_name": "PSD with each steady tone in one bin"}
        spectra["line_psd"] = xr.Variable("psd_frequency", shares / width * to_psd, attrs)
    return spectra
