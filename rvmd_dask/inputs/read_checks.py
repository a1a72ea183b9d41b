"""Errors and warnings for what the read found: missing values, bad weights, and no variance."""

import numpy as np

from rvmd_dask.engine.reading import Reading
from rvmd_dask.engine.reductions.sums import Sums
from rvmd_dask.inputs import validity
from rvmd_dask.inputs.snapshots import Quantity, Snapshots
from rvmd_dask.inputs.space.weights import NEGATIVE_ROUNDING

MISSING = ("raise", "drop", "mean", "fill")
_DOMINANT = 0.95  # share of the energy above which one variable decides the modes


def check_sums(
    snapshots: Snapshots, quantity: Quantity, sums: Sums, missing: str, share_read: float
) -> None:
    """Raise if a variable's sums show bad weights, forbidden gaps, or no usable point.

    This is called while the read goes on, so that a fault does not cost a whole pass.
    ``share_read`` is the fraction of the values that ``sums`` covers so far.
    """
    name = quantity.field.name
    is_done = share_read == 1
    ruled_out = validity.range_hint(
        quantity.variable, "data" if snapshots.is_array else f"data[{name!r}]"
    )
    lowest, place = sums["lowest_weight"]
    if lowest == -np.inf:
        raise ValueError(
            f"The weight of {name!r} is not finite at {snapshots.describe(quantity, place)}, "
            "where there is data. To leave such points out, use weights.fillna(0)."
        )
    if is_done and lowest < -NEGATIVE_ROUNDING * sums["highest_weight"]:
        raise ValueError(
            f"The weight of {name!r} is negative ({lowest:g}) at "
            f"{snapshots.describe(quantity, place)}. weights.clip(0) leaves such points out."
        )
    if "gaps" in sums and missing == "raise":
        time = int(np.argmax(sums["gaps"] > 0))
        place = sums["earliest_gap_places"][time]
        so_far = "" if is_done else f" in the first {share_read:.0%} of its values"
        raise ValueError(
            f"{name!r} has {_describe_gaps(sums)}{so_far}; the first is at "
            f"{snapshots.describe(quantity, place, time)}."
            f"{_describe_empty_snapshots(snapshots, sums)} "
            "Use missing='fill' (--missing fill) to fit the modes to the values that there are, "
            f"or missing='drop' to leave those points out.{ruled_out}"
        )
    if is_done and not sums["total_weight"] > 0:
        cause = "all its points are NaN or have zero weight."
        if "gaps" in sums:
            cause = (
                f"it has {_describe_gaps(sums)}.{_describe_empty_snapshots(snapshots, sums)} "
                "Try missing='fill'."
            )
        if sums.get("sparse_points"):
            cause = "its points have too few values to be fitted. Leave it out."
        raise ValueError(f"Nothing is left of {name!r}: {cause}{ruled_out}")


def _describe_gaps(sums: Sums) -> str:
    return f"{sums['gaps'].sum()} NaN or infinite value(s) at {sums['gap_points']} point(s)"


def _describe_empty_snapshots(snapshots: Snapshots, sums: Sums) -> str:
    """Return a sentence on the snapshots that only this variable lacks, or ""."""
    blank = np.flatnonzero((sums["seen"] == 0) & (sums["gaps"] > 0))
    if not len(blank) or len(snapshots.quantities) == 1:
        return ""
    return (
        f" It holds no data at all in {len(blank)} snapshot(s) in which other variables do, first "
        f"{snapshots.when(blank[0])}."
    )


def _describe_filling(reading: Reading, sums: Sums) -> str:
    if reading.filling is None:
        return "with the point's mean"
    if not (count := len(reading.filling.series)):
        return "with the point's mean, since no pattern foretells values that were held out"
    text = f"from {count} series"
    if not np.isnan(error := reading.trials.error):
        text += f", which miss values that were held out by {error:.1%} of their fluctuation"
    if sparse := int(sums["sparse_points"]):
        text += f", and masked {sparse} point(s) that have fewer than {count + 1} values"
    return text


def require_energy(energy: float, center: bool) -> None:
    """Raise if the total energy has overflowed, or is zero or too close to underflow."""
    if not np.isfinite(energy):
        raise ValueError("The squares of the data overflow. Rescale it, or mask its fill values.")
    if energy < np.finfo(float).tiny / np.finfo(float).eps:
        state = "constant in time" if center else "zero"
        raise ValueError(
            f"The data is {state} everywhere, so it has no modes. Check the variable and the "
            "selection, or rescale it if its values are below 1e-140."
        )


def notes(snapshots: Snapshots, reading: Reading, missing: str, standardize: bool) -> list[str]:
    """Return warnings about gaps that were filled or dropped, and about a dominant variable."""
    messages = []
    counts_by_variable = reading.counts
    for quantity, sums in zip(snapshots.quantities, counts_by_variable, strict=True):
        name, points = quantity.field.name, quantity.field.points
        if "gaps" in sums:
            if missing == "drop":
                done = f"left out {sums['gap_points'] / points:.1%} of its points"
            else:
                points -= int(sums.get("masked_points", 0) - sums.get("sparse_points", 0))
                share = sums["gaps"].sum() / (points * snapshots.time.length)
                done = f"filled {share:.1%} of its values {_describe_filling(reading, sums)}"
            messages.append(f"{name!r} has {_describe_gaps(sums)}: {done}.")
    energies = np.array([float(sums["energy"]) for sums in counts_by_variable])
    units = {str(quantity.variable.attrs.get("units", "")) for quantity in snapshots.quantities}
    if not standardize and len(energies) > 1 and energies.max() > _DOMINANT * energies.sum():
        name = snapshots.quantities[energies.argmax()].field.name
        preface = "The variables have different units, and " if len(units) > 1 else ""
        messages.append(
            f"{preface}{name!r} holds "
            f"{energies.max() / energies.sum():.1%} of the energy, so the modes are its alone. Use "
            "standardize=True to let all variables count alike, or select those that you want "
            "(--var)."
        )
    return messages
