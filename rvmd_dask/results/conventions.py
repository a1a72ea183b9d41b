"""The attributes and encodings that the CF conventions ask of a result."""

import xarray as xr

_REFERENCES = ("bounds", "climatology", "grid_mapping", "cell_measures", "ancillary_variables")
_LONG_NAMES = {
    "mode": "mode",
    "other_mode": "mode",
    "sweep": "sweep of the solver",
    "frequency_history": "centre of the filter after each sweep",
    "change": "change of the modes in each sweep",
    "objective": "objective over the data's energy",
    "snapshot_energy": "energy of each snapshot",
    "spatial_weight": "weight in the spatial inner product",
}


def conforming(modes: xr.Dataset) -> xr.Dataset:
    """Return a copy with long names for our variables, and no references to absent variables."""
    modes = modes.copy()
    for name, variable in modes.variables.items():
        for reference in _REFERENCES:
            # In "area: cell_area" the first word is a role, but in "crs: x y" it is a variable.
            words = str(variable.attrs.get(reference, "")).split()
            named = {w.rstrip(":") for w in words if w[-1] != ":" or reference == "grid_mapping"}
            if not named <= modes.variables.keys():
                del variable.attrs[reference]
        is_weight = name in modes.data_vars and str(name).startswith("spatial_weight")
        if long_name := _LONG_NAMES.get("spatial_weight" if is_weight else str(name)):
            variable.attrs.setdefault("long_name", long_name)
        # A grid mapping has become a coordinate, for which CF asks a long name.
        if "grid_mapping_name" in variable.attrs:
            variable.attrs.setdefault("long_name", "grid mapping")
        # CF allows no missing values in a dimension's coordinate.
        if variable.dims == (name,) and variable.dtype.kind == "f":
            variable.encoding["_FillValue"] = None
    return modes
