"""Warnings about how the times and the runs were interpreted, and about lost frames."""

import numpy as np

from rvmd_dask.common.errors import format_option
from rvmd_dask.inputs.snapshots import Snapshots
from rvmd_dask.inputs.time.marks import holds_dates, is_lead_time
from rvmd_dask.inputs.time.runs import is_ensemble


def label_notices(snapshots: Snapshots) -> list[str]:
    """Return warnings about variables, gaps, uneven times, and dimensions taken as space."""
    time = snapshots.time
    messages = list(snapshots.selection.notices)
    steps = np.diff(time.positions)
    step = f"{time.step:.6g} {time.unit}"
    if time.spacing == "gaps":
        messages.append(
            f"{time.coordinate!r} has {np.sum(steps > 1)} gap(s): {np.sum(steps - 1)} of "
            f"{time.span:.0f} steps of {step} have no snapshot. The modes are fitted to the "
            "snapshots that there are."
        )
    if time.spacing == "uneven":
        messages.append(
            f"{time.coordinate!r} is not evenly spaced: its steps are {steps.min():.3g} to "
            f"{steps.max():.3g} times the usual {step}. Each snapshot is fitted at its own time, "
            "and weighted by the time that it stands for."
        )
    sizes = {d: each.variable.sizes[d] for each in snapshots.quantities for d in each.space}
    messages += [
        f"{dim!r} looks like an ensemble, but is taken as space, so that all members share each "
        f"coefficient. If they are independent runs, pass runs={dim!r} "
        f"({format_option('runs', dim)})."
        for dim, size in sizes.items()
        if time.run_dim is None and size > 1 and is_ensemble(dim, snapshots.coords.get(dim))
    ]
    times = snapshots.coords.get(time.coordinate)
    has_dates = times is not None and holds_dates(times)
    messages += [
        f"{dim!r} looks like the steps of forecasts, but is taken as space. Select one step with "
        f"data.isel({{{dim!r}: 0}}), or, to join them, give the sum of start and step as a "
        "coordinate valid_time."
        for dim, size in sizes.items()
        if has_dates and size > 1 and is_lead_time(dim, snapshots.coords.get(dim))
    ]
    return messages


def lost_frame_notices(snapshots: Snapshots, lost: np.ndarray) -> list[str]:
    """Return a warning if the mask ``lost``, of shape (T,), marks any snapshot as empty."""
    if not lost.any():
        return []
    return [
        f"{lost.sum()} of {lost.size} snapshots hold no data at all, first "
        f"{snapshots.when(int(lost.argmax()))}. They are left out of the fit."
    ]
