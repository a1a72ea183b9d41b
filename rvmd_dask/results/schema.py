"""The names in a result. Stored results depend on them: see docs/reference/result.md."""

from collections.abc import Collection, Container, Hashable, Mapping
from typing import Any

import xarray as xr

from rvmd_dask.inputs.snapshots import Snapshots
from rvmd_dask.results import storable

FORMAT_VERSION = 4

PER_VARIABLE = ("phi", "time_mean", "spatial_weight")
PER_MODE = (
    "coefficient",
    "projection",
    "overlap",
    "frequency",
    "energy",
    "energy_ratio",
    "frequency_history",
)
PER_RUN = ("change", "objective", "psd", "snapshot_energy")
DIMENSIONS = ("mode", "other_mode", "sweep", "psd_frequency")
# Data that uses one of these names is refused. Never add one: that would refuse data that earlier
# releases accept.
_RESERVED = (*PER_MODE, *PER_RUN, *DIMENSIONS)
# Any other variable of a result gets trailing underscores if the data has its name. This attribute
# keeps its plain name, which is called its role.
ROLE = "rvmd_role"
_NOT_PER_MODE = (
    "observed_energy",
    "captured_share",
    "weight_sum",
    "data_scale",
    "line_psd",
    "update_share",
    "fitted_length",
)


def is_per_mode(name: Hashable, attrs: Mapping[Any, Any]) -> bool:
    """Return whether a variable of a result had the dimension ``mode``, before any selection."""
    role = attrs.get(ROLE)
    is_later = role is not None and not role.startswith(_NOT_PER_MODE)
    return name in PER_MODE or "source_dims" in attrs or is_later


def roles_in(modes: xr.Dataset) -> dict[str, str]:
    """Return the name of each variable that has a role, by that role."""
    marked = {name: each.attrs.get(ROLE) for name, each in modes.variables.items()}
    return {role: str(name) for name, role in marked.items() if role}


def add_by_role(result: xr.Dataset, variables: Mapping[str, xr.Variable]) -> None:
    """Add variables in place, each under its key or, if that is taken, with underscores after it.

    The attribute ``ROLE`` keeps the key.
    """
    taken, named = {*result.variables, *result.dims}, {}
    for role, variable in variables.items():
        variable.attrs[ROLE] = role
        name = free_name(role, taken)
        named[name] = variable
        taken |= {name, *variable.dims}
    result.update(named)  # at once, since each assignment aligns the whole Dataset


def free_name(name: str, taken: Container[Hashable]) -> str:
    """Return ``name`` with as many trailing underscores as it needs to avoid ``taken``."""
    return free_name(name + "_", taken) if name in taken else name


def suffix_of(name: Hashable, is_array: bool) -> str:
    """Return what follows ``phi`` and the like in the names for an input variable, as in "_u"."""
    if is_array:
        return ""
    return "_" + storable.name(name)


def refuse_clashes(snapshots: Snapshots) -> None:
    """Raise if a name in the data is reserved, or two variables would share one in the result."""
    quantities = [*snapshots.quantities, *snapshots.supplementary]
    suffixes = [suffix_of(each.name, snapshots.is_array) for each in quantities]
    names = [*snapshots.coords, *(d for each in quantities for d in each.variable.dims)]
    if len(set(suffixes)) < len(suffixes):
        raise ValueError("Two variables would have the same name in the result. Rename one.")
    ours = {*_RESERVED, *(stem + end for stem in PER_VARIABLE for end in suffixes)}
    refuse_names(ours.intersection(names), "data")


def refuse_names(clashes: Collection[Hashable], owner: str) -> None:
    """Raise if there are ``clashes``, showing how to rename one in the user's object ``owner``."""
    if clashes:
        name = min(map(str, clashes))
        raise ValueError(
            f"The data has a dimension or coordinate {name!r}, a name that the result needs. "
            f"Rename it first: {owner}.rename({{{name!r}: '{name}_'}})."
        )
