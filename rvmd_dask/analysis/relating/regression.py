"""Harmonic regression of another field on the oscillations."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.relating.other_fields import OtherFields, other_fields
from rvmd_dask.engine.passes.single_passes import least_squares_fit
from rvmd_dask.engine.reductions.least_squares import Term
from rvmd_dask.inputs.snapshots import Quantity
from rvmd_dask.results.result import Result
from rvmd_dask.solver.optimisation.sketch_model import orthonormal_beyond
from rvmd_dask.solver.problem.operators import power

_NAMES = ("amplitude", "phase", "explained", "amplitude_error")
# The probes are shifted by so many steps of half a bin. That gives twice as many degrees of
# freedom, with which two standard errors cover 93%.
_SHIFTS = 6


def regress(result: Result, other: xr.DataArray | xr.Dataset) -> xr.Dataset:
    """Return maps of the part of ``other`` that goes with each oscillation."""
    fields = other_fields(result, other)
    quantities = fields.snapshots.quantities
    names = {name + fields.suffix_of(each) for name in _NAMES for each in quantities}
    fields.refuse_clashes({"oscillation", "frequency", *names})
    variables: dict[Hashable, xr.Variable] = {}
    for quantity in quantities:
        maps = _regression_maps(result, fields, quantity)
        variables |= {name + fields.suffix_of(quantity): each for name, each in maps.items()}
    return fields.labelled(variables).assign_coords(oscillations.oscillation_coords(result))


def _regression_maps(
    result: Result, fields: OtherFields, quantity: Quantity
) -> dict[str, xr.Variable]:
    """Fit y = mean + Σ amplitude · Re(z exp(−i phase)) at each point, by least squares.

    The sum is over the oscillations, and z is each one's normalised signal.
    """
    field, is_complex = fields.field_of(quantity), quantity.variable.dtype.kind == "c"
    if is_complex and not np.iscomplexobj(result.coefficient):
        raise ValueError(
            f"{field.name!r} is complex and the modes are real, so it may turn both ways at each "
            "frequency, which one amplitude cannot tell. Regress its real and imaginary parts."
        )
    weights = fields.aligned(result.sampling.weights.ravel())
    signals = fields.aligned(oscillations.normalised_signals(result))
    regressors = [z[None] if is_complex else _real_series(z) for z in signals]
    series = np.concatenate([np.ones((1, len(weights))), *regressors])
    if (count := np.count_nonzero(weights)) <= len(series):
        raise ValueError(
            f"{count} common times are too few to fit {len(signals)} oscillations. Select fewer "
            "modes, or give other more of the modes' times."
        )
    probes = [_probes(each, series, weights) for each in regressors]
    series_rows = _consecutive_slices(regressors, 1)
    probe_rows = _consecutive_slices(probes, len(series))
    terms = [Term(*each) for each in zip(series_rows, probe_rows, strict=True)]
    fit = least_squares_fit(field, np.concatenate([series, *probes]), weights, len(series), terms)
    first = fit.factors[[each.series.start for each in terms]]
    last = fit.factors[[each.series.stop - 1 for each in terms]]
    has_quadrature = np.array([len(each) > 1 for each in regressors])
    pattern = first.conj() + 1j * has_quadrature.reshape(-1, *[1] * len(quantity.space)) * last
    units = oscillations.units_of(quantity.variable.attrs)
    maps = oscillations.polar_maps(pattern, units) | {
        "explained": (fit.explained, {"long_name": "share of the point's variance"}),
        "amplitude_error": (fit.error, {"long_name": "standard error of the amplitude"} | units),
    }
    dims = ("oscillation", *quantity.space)
    return {name: xr.Variable(dims, *each) for name, each in maps.items()}


def _real_series(signal: np.ndarray) -> np.ndarray:
    """Return the real part and, unless it is zero, the imaginary part, as rows."""
    return np.array([signal.real, signal.imag] if signal.imag.any() else [signal.real])


def _probes(regressors: np.ndarray, series: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return series along which the residual has the same variance as along the ``regressors``.

    These probes give the standard error of one oscillation. They are its ``regressors`` (1 or 2, T)
    times slow cosines, and so lie at the neighbouring frequencies. The cosines advance with the
    oscillation's energy, so that they also suit a short burst.

    With the ``weights`` (T,), the probes are orthonormal, and orthogonal to all fitted ``series``.
    """
    sqrt_weights = np.sqrt(weights)
    energy = weights * power(regressors).sum(axis=0)
    progress = (np.cumsum(energy) - energy / 2) / (energy.sum() or 1)
    cosines = np.cos(np.pi * np.arange(1, _SHIFTS + 1)[:, None] * progress)
    shifted = (cosines[:, None] * regressors).reshape(-1, len(weights))
    fitted = orthonormal_beyond(series * sqrt_weights, series[:0])
    probes = orthonormal_beyond(shifted * sqrt_weights, fitted)
    return probes / np.where(sqrt_weights > 0, sqrt_weights, 1)


def _consecutive_slices(blocks: list[np.ndarray], start: int) -> list[slice]:
    """Return the rows of each block if the blocks are stacked from the row ``start`` on."""
    ends = start + np.cumsum([0, *map(len, blocks)])
    return list(map(slice, ends[:-1].tolist(), ends[1:].tolist()))
