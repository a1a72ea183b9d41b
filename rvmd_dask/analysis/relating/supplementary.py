"""Patterns for supplementary variables, by regression on the coefficients.

A supplementary variable has a weight of zero, and so takes no part in the decomposition.
"""

import json

import dask
import numpy as np
import xarray as xr

from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.hilbert import analytic_coefficients, oscillates
from rvmd_dask.engine.passes.single_passes import least_squares_fit
from rvmd_dask.inputs.snapshots import Quantity
from rvmd_dask.results import schema, storable
from rvmd_dask.results.assemble import (
    ResultBuilder,
    inherited_attributes,
    rechunk_for_writing,
)
from rvmd_dask.results.result import Result
from rvmd_dask.results.schema import add_by_role


def with_supplementary(modes: xr.Dataset, builder: ResultBuilder) -> xr.Dataset:
    """Add φ and the mean of each supplementary variable to ``modes``, lazily if it is lazy."""
    names = json.loads(modes.attrs["variables"])
    weights = builder.record.sampling.weights.ravel()
    for quantity in builder.snapshots.supplementary:
        series, lone = np.zeros((0, len(weights))), list[int]()
        if modes.sizes["mode"]:
            series, lone = _regressors(Result(modes), quantity)
        _add_patterns(modes, quantity, series, lone, weights)
        names.append(str(quantity.name))
    modes.attrs["variables"] = json.dumps(names)
    return modes


def _regressors(result: Result, quantity: Quantity) -> tuple[np.ndarray, list[int]]:
    """Return the series (n, T) to regress on, and the rows of the lone modes with a quadrature.

    The series are the coefficients, followed by the Hilbert transforms of those lone modes. A lone
    mode needs its quadrature, since the variable may travel where the others stand.
    """
    c = result.coefficient
    is_real = not np.iscomplexobj(c) and quantity.variable.dtype.kind != "c"
    if not is_real or result.attrs["decomposition"] == "pod":
        return c, []
    lone = [rows[0] for rows in groups(result) if len(rows) == 1 and oscillates(result)[rows[0]]]
    return np.concatenate([c, analytic_coefficients(result)[lone].imag]), lone


def _add_patterns(
    modes: xr.Dataset, quantity: Quantity, series: np.ndarray, lone: list[int], weights: np.ndarray
) -> None:
    """Regress the variable on ``series`` (n, T), and add its φ, mean and quadratures."""
    count, is_centred = modes.sizes["mode"], bool(modes.attrs["center"])
    if is_centred:
        series = series - (series @ weights / weights.sum())[:, None]
    rms = np.sqrt(abs(series) ** 2 @ weights / weights.sum()).clip(1e-300)
    constant = np.full((1, len(weights)), 1.0 if is_centred else 0.0)
    rows = np.concatenate([series / rms[:, None], constant])
    factors = least_squares_fit(quantity.field, rows, weights, len(rows)).factors
    along_modes = (-1, *[1] * len(quantity.space))
    patterns = factors[:-1] / rms.reshape(along_modes)
    mean = factors[-1] if quantity.variable.dtype.kind == "c" else factors[-1].real
    arrays = [rechunk_for_writing(patterns[:count]), storable.regular(mean)]
    if lone:
        is_lone = np.isin(np.arange(count), lone)
        quadrature_rows = np.where(is_lone, count + np.cumsum(is_lone) - 1, 0)
        arrays.append(rechunk_for_writing(patterns[quadrature_rows] * is_lone.reshape(along_modes)))
    phi, mean, *quadrature = arrays if quantity.is_lazy else dask.compute(*arrays)
    suffix, dims = schema.suffix_of(quantity.name, is_array=False), ("mode", *quantity.space)
    attrs = {
        "long_name": f"regression of {quantity.field.name} on the coefficient",
        "source_dims": json.dumps(list(map(str, quantity.variable.dims))),
        "supplementary": 1,
    }
    modes[f"phi{suffix}"] = xr.Variable(dims, phi, attrs)
    modes[f"time_mean{suffix}"] = xr.Variable(quantity.space, mean, inherited_attributes(quantity))
    modes[f"spatial_weight{suffix}"] = xr.Variable((), 0.0)
    quadrature_attrs = {"long_name": f"regression of {quantity.field.name} on the quadrature"}
    add_by_role(
        modes, {f"quadrature{suffix}": xr.Variable(dims, q, quadrature_attrs) for q in quadrature}
    )
