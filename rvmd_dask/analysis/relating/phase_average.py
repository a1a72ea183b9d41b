"""The average of another field at each phase of an oscillation."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.analysis.hilbert import oscillates
from rvmd_dask.analysis.oscillations import normalised_signals
from rvmd_dask.analysis.relating.other_fields import other_fields
from rvmd_dask.common import checks
from rvmd_dask.common.errors import warn
from rvmd_dask.engine.passes.single_passes import weighted_means
from rvmd_dask.results import schema
from rvmd_dask.results.assemble import inherited_attributes
from rvmd_dask.results.result import Result

_MIN_ENVELOPE = 0.5  # times its root mean square; a weaker signal has no clear phase


def composite(
    result: Result, other: xr.DataArray | xr.Dataset, oscillation: int, bins: int
) -> xr.DataArray | xr.Dataset:
    """Return the mean of ``other`` in each of ``bins`` equal bins of an oscillation's phase.

    The first bin is centred on the phase 0, the crest of the first mode's coefficient.
    """
    index = oscillations.index_of(result, oscillation)
    bins = checks.integer("bins", bins, least=2)
    if not oscillates(result)[groups(result)[index][0]]:
        raise ValueError(
            f"Oscillation {index + 1} is a trend, or has less than one cycle, so it has no phase. "
            "Choose another, or use regress(other)."
        )
    fields = other_fields(result, other)
    quantities = fields.snapshots.quantities
    needed = {"phase", "count", "oscillation", "frequency"}
    fields.refuse_clashes(needed)
    schema.refuse_names(needed & {each.field.name for each in quantities}, "other")
    signal = normalised_signals(result)[index]
    phase_bin = np.floor(np.angle(signal) / (2 * np.pi) * bins + 0.5) % bins
    weights = result.sampling.weights.ravel() * (abs(signal) >= _MIN_ENVELOPE)
    rows = fields.aligned((phase_bin == np.arange(bins)[:, None]) * weights)
    if empty := bins - np.count_nonzero(rows.any(axis=1)):
        warn(f"No snapshot falls into {empty} of the {bins} bins, which are NaN. Use fewer bins.")
    variables: dict[Hashable, xr.Variable] = {
        each.field.name if fields.snapshots.is_array else each.name: xr.Variable(
            ("phase", *each.space),
            weighted_means(fields.field_of(each), rows),
            inherited_attributes(each),
        )
        for each in quantities
    }
    coords = xr.Dataset(coords=oscillations.oscillation_coords(result))
    labels = coords.isel(oscillation=index).coords
    average = (
        fields.labelled(variables)
        .assign_coords(
            phase=("phase", 2 * np.pi * np.arange(bins) / bins, {"units": "radians"}),
            count=("phase", np.count_nonzero(rows, axis=1), {"long_name": "snapshots in the bin"}),
        )
        .assign_coords(labels)
    )
    if isinstance(other, xr.DataArray):
        return average[quantities[0].field.name].rename(other.name)
    return average
