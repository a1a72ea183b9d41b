"""The sums over time in a result, for when its times have changed."""

import numpy as np
import xarray as xr

from rvmd_dask.results import schema
from rvmd_dask.solver.problem.modes import residual_energy
from rvmd_dask.solver.problem.operators import power


def with_totals(modes: xr.Dataset, weights: np.ndarray) -> xr.Dataset:
    """Return the result with the energies of its snapshots, which have these ``weights`` (T,)."""
    dims = modes["snapshot_energy"].dims
    c, b = (
        np.nan_to_num(modes[name].transpose("mode", *dims).values).reshape(-1, len(weights)).conj()
        for name in ("coefficient", "projection")
    )
    total = np.nan_to_num(modes["snapshot_energy"].values).ravel()
    overlap = modes["overlap"].sel(other_mode=modes["mode"].values).transpose("mode", ...).values
    captured = float(1 - residual_energy(total, b, c, overlap) @ weights / (total @ weights or 1))
    energy = power(c) @ weights
    values = {"energy": energy, "energy_ratio": energy / (energy.sum() or 1)}
    if name := schema.roles_in(modes).get("captured_share"):
        values[name] = captured
    changed = {name: modes[name].variable.copy(data=each) for name, each in values.items()}
    return modes.assign(changed).assign_attrs(energy_captured=captured)
