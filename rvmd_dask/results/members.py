"""One member of results that xarray has joined, as with ``concat`` or ``groupby(...).map``.

Such a member is padded with NaN to the size of the others, and has the attributes of the first.
"""

import json
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.results import schema
from rvmd_dask.solver.problem.filters import alpha_of

_SOLVE_ATTRS = ("converged", "sweeps", "products", "mode_choice", "left_over", "held_out_error")
_READ_ATTRS = ("masked_points", "lost_frames", "points_with_gaps", "missing_values")


def standalone(modes: xr.Dataset) -> xr.Dataset:
    """Return a member without its NaN padding, and with attributes that are true of it.

    A result that was never joined keeps its values and attributes. Raise if ``modes`` still holds
    several members.
    """
    own = {"mode", modes.attrs["time_dim"], modes.attrs.get("run_dim")}
    if joined := [dim for dim in modes["coefficient"].dims if dim not in own]:
        raise ValueError(
            f"These are several results, joined along {joined[0]!r}. Select one first: "
            f"modes.isel({{{joined[0]!r}: 0}})."
        )
    roles = schema.roles_in(modes)
    if "captured_share" not in roles:
        _refuse_stale_ties(modes)
        return modes
    # Load the small variables together, and none that would cost a read of the data.
    names = [name for role, name in roles.items() if not role.startswith(("observed", "quadr"))]
    names = [name for name in (*names, "frequency", "energy") if name in modes]
    small = modes[[name for name in names if modes[name].ndim < 2]].reset_coords(drop=True)
    small = small.compute()
    modes = modes.assign(small.data_vars.variables)
    captured = small[roles["captured_share"]].values.flat[0]
    for dim, name in (("mode", "frequency"), ("sweep", "change"), ("psd_frequency", "psd")):
        if dim in modes.dims and name in modes and modes[name].dims == (dim,):
            is_known = modes[name].notnull().values
            if not is_known.all():
                modes = modes.isel({dim: is_known})
    # If this variable agrees with its attribute, then the attributes are this member's.
    if np.isclose(captured, modes.attrs.get("energy_captured", captured), rtol=1e-12, atol=0):
        return modes
    if not modes.sizes["mode"]:
        raise ValueError("This member of the joined results has no mode, or none is selected.")
    for role, name in roles.items():
        if role.startswith("data_scale") and (phi := role.replace("data_scale", "phi")) in modes:
            modes[phi] = modes[phi].assign_attrs(scale=float(modes[name].values.flat[0]))
    stale = (*_SOLVE_ATTRS, *_READ_ATTRS)
    attrs = {name: value for name, value in modes.attrs.items() if name not in stale}
    modes.attrs = attrs | _attrs_from_variables(
        {role: modes[n] for role, n in roles.items()}, modes
    )
    return modes


def _attrs_from_variables(known: dict[str, xr.DataArray], modes: xr.Dataset) -> dict[str, Any]:
    """Return a member's attributes, rebuilt from the variables ``known`` by their roles."""
    labels = modes["mode"].values.tolist()
    partners = known["tied_to"].values.astype(int).tolist()
    pairs = [[own, other] for own, other in zip(labels, partners, strict=True) if own < other]
    attrs = {
        "energy_captured": float(known["captured_share"].values.flat[0]),
        "total_weight": float(known["weight_sum"].values.flat[0]),
        "tied_pairs": json.dumps(pairs),
        "tie_pairs": int(any(partners) or modes.attrs.get("tie_pairs", 0)),
        "unsettled_modes": np.compress(known["is_unsettled"].values, labels).tolist(),
        "warnings": "[]",
    }
    if "mode_bandwidth" in known:
        widths = np.nan_to_num(known["mode_bandwidth"].values, nan=np.inf)
        width = widths[modes["energy"].values.argmax()]
        attrs["own_bandwidths"] = int(len(set(widths)) > 1 or modes.attrs["own_bandwidths"])
        attrs |= {"bandwidth": width, "alpha": alpha_of(width * modes.attrs["time_step"])}
    return attrs


def _refuse_stale_ties(modes: xr.Dataset) -> None:
    """Raise if a result of an earlier release seems to have the attributes of another member.

    Those results have their tied pairs only in an attribute, so they cannot be rebuilt.
    """
    pairs = json.loads(modes.attrs.get("tied_pairs", "[]"))
    frequency = dict(zip(modes["mode"].values.tolist(), modes["frequency"].values, strict=True))
    are_apart = (frequency[i] != frequency[k] for i, k in pairs if {i, k} <= frequency.keys())
    if any(are_apart) or np.isnan(list(frequency.values())).any():
        raise ValueError(
            "This seems to be one of several joined results of an earlier release, and the "
            "attributes are those of another. Use the result on its own, or decompose again."
        )
