"""One member of results that xarray has joined, as with ``concat`` or ``groupby(...).map``.

Such a member is padded with NaN to the size of the others, and has the attributes of the first.
"""

import numpy as np
import xarray as xr

from rvmd_dask.results import schema
from rvmd_dask.results.migration import migrated

_OF_THE_FIRST = (
    *("converged", "sweeps", "products", "mode_choice", "left_over", "alpha", "bandwidth"),
    *("masked_points", "lost_frames", "points_with_gaps", "missing_values", "held_out_error"),
)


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
    modes = migrated(modes)
    roles = schema.roles_in(modes)
    if "captured_share" not in roles:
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
    attrs = {name: value for name, value in modes.attrs.items() if name not in _OF_THE_FIRST}
    modes.attrs = attrs | {"energy_captured": float(captured), "warnings": "[]"}
    return modes
