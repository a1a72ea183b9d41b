"""Giving a result of an earlier format the variables that it has only as attributes."""

import json

import numpy as np
import xarray as xr

from rvmd_dask.results import schema
from rvmd_dask.solver.problem.filters import bandwidth_of

_REPLACED_ATTRS = ("tied_pairs", "unsettled_modes", "total_weight")


def migrated(modes: xr.Dataset) -> xr.Dataset:
    """Return the result as this release would have it, without the attributes that go stale."""
    attrs, labels, roles = modes.attrs, modes["mode"].values, schema.roles_in(modes)
    if "total_weight" not in attrs:
        return modes
    pairs = json.loads(attrs.get("tied_pairs", "[]"))
    partner = {own: other for pair in pairs for own, other in (pair, pair[::-1])}
    found = {
        "tied_to": ("mode", np.array([partner.get(each, 0) for each in labels.tolist()], "i4")),
        "is_unsettled": ("mode", np.isin(labels, attrs.get("unsettled_modes", [])).astype("i1")),
        "weight_sum": ((), attrs["total_weight"]),
    }
    if "bandwidth" in attrs or attrs["alpha"]:
        width = bandwidth_of(attrs["alpha"]) / attrs["time_step"]
        found["mode_bandwidth"] = "mode", np.full(len(labels), width)
    modes = modes.copy()
    for name, each in modes.variables.items():
        scale = each.attrs.pop("scale", 1) if "source_dims" in each.attrs else None
        if scale is not None and attrs["standardize"] and not each.attrs.get("supplementary"):
            found[str(name).replace("phi", "data_scale", 1)] = (), scale
    if "tied_to" not in roles:
        _refuse_stale_ties(modes, pairs)
    schema.add_by_role(
        modes, {r: xr.Variable(*each) for r, each in found.items() if r not in roles}
    )
    modes.attrs = {name: value for name, value in attrs.items() if name not in _REPLACED_ATTRS}
    return modes


def _refuse_stale_ties(modes: xr.Dataset, pairs: list[list[int]]) -> None:
    """Raise if the result seems to have been joined, and to have the ``pairs`` of another."""
    frequency = dict(zip(modes["mode"].values.tolist(), modes["frequency"].values, strict=True))
    are_apart = (frequency[i] != frequency[k] for i, k in pairs if {i, k} <= frequency.keys())
    if any(are_apart) or np.isnan(list(frequency.values())).any():
        raise ValueError(
            "This seems to be one of several joined results of an earlier release, and the "
            "attributes are those of another. Use the result on its own, or decompose again."
        )
