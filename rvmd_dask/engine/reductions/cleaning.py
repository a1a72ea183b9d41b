"""Centring and weighting the panels of a block, and counting their missing values.

Only the whole read can tell whether a snapshot is lost, which is NaN everywhere. Until then, a
panel treats a snapshot that is blank, which is NaN at all the panel's points, as lost. It also
counts it as gaps, which ``without_lost_frames`` takes back.

The counts are entries of the sums, and are stored in checkpoints under these names:

- ``seen`` and ``gaps`` (T,): the values and the gaps of each snapshot, at points with weight.
- ``masked_points`` and ``gap_points``: the numbers of points without values, and with gaps.
- ``earliest_gap_places`` (T,): the flat index of each snapshot's first gap.
- ``points_by_blanks`` (T + 1,): the points without other gaps, by their panel's blank snapshots.
- ``highest_blanks``: the most blank snapshots of any panel.
"""

import numpy as np

from rvmd_dask.engine.field import Preprocessing
from rvmd_dask.engine.precision import is_single

Sums = dict[str, np.ndarray]


def clean(
    panel: np.ndarray, weight: np.ndarray, preprocessing: Preprocessing, positions: np.ndarray
) -> Sums:
    """Centre and weight the (time, point) panel in place, and return its counts.

    Points and snapshots that are left out become zero. The rest is multiplied by the square roots
    of its weights, so that plain products are weighted ones. ``positions`` are the points' flat
    indices.
    """
    mean = _mean(panel, preprocessing.time_weights)
    counts = {"seen": np.full(len(panel), np.count_nonzero(weight))}
    used, blank = np.isfinite(mean), np.zeros(len(panel), bool)
    if not used.all():
        counts, mean, used, blank = _handle_missing(
            panel, mean, weight != 0, preprocessing, positions
        )
    counts |= weight_counts(weight, used, positions)
    weight = valid_weights(weight) * used
    if preprocessing.center:
        _correct_constant_means(panel, mean)
        panel -= mean
        if is_single(panel):  # the mean was rounded, so what is left of it is removed too
            panel[blank] = 0
            panel -= _mean(panel, preprocessing.snapshot_weights(len(panel)) * ~blank)
    panel[blank] = 0
    if (weight[used] != 1).any():
        panel *= np.sqrt(weight).astype(panel.real.dtype)
    if preprocessing.time_weights is not None:
        panel *= np.sqrt(preprocessing.time_weights).astype(panel.real.dtype)[:, None]
    return counts


def valid_weights(weight: np.ndarray) -> np.ndarray:
    """Return the weights with zero for any that is negative or not finite."""
    return np.where(np.isfinite(weight), weight, 0).clip(0)


def weight_counts(weight: np.ndarray, used: np.ndarray, positions: np.ndarray) -> Sums:
    """Return the lowest weight with its position, the highest, and the total, where ``used``.

    They decide at the end whether a negative weight is only rounding. One that is not finite is
    -inf.
    """
    weight = np.where(used, np.where(np.isfinite(weight), weight, -np.inf), 0)
    return {
        "lowest_weight": np.array([weight.min(), positions[weight.argmin()]]),
        "highest_weight": weight.max(),
        "total_weight": weight.clip(0).sum(),
    }


def without_lost_frames(counts: Sums, lost: np.ndarray) -> Sums:
    """Return the counts with the ``lost`` snapshots taken out of the gaps."""
    if "gaps" not in counts or not counts["gaps"][~lost].any():
        return {name: value for name, value in counts.items() if not name.startswith("gap")}
    # A panel with more blank snapshots than are lost has a gap at every point.
    more = counts.get("points_by_blanks", np.zeros(0, int))[lost.sum() + 1 :].sum()
    return counts | {"gaps": counts["gaps"] * ~lost, "gap_points": counts["gap_points"] + more}


def mistook_gaps_for_lost(counts: Sums, lost: np.ndarray) -> bool:
    """Return whether some panel treated a snapshot as lost that has data elsewhere."""
    return bool(counts.get("highest_blanks", 0) > lost.sum())


def _mean(panel: np.ndarray, snapshot_weights: np.ndarray | None) -> np.ndarray:
    with np.errstate(invalid="ignore", over="ignore"):
        if snapshot_weights is None and not is_single(panel):
            return panel.mean(axis=0)
        snapshot_weights = np.ones(len(panel)) if snapshot_weights is None else snapshot_weights
        return (snapshot_weights / snapshot_weights.sum()).astype(panel.real.dtype) @ panel


def _correct_constant_means(panel: np.ndarray, mean: np.ndarray) -> None:
    """Set the ``mean`` of each constant point to its exact value, in place.

    A rounded mean would leave a constant residual, which would be found as a mode.
    """
    first = panel[0]
    rounding = len(panel) * np.finfo(panel.dtype).eps * np.abs(mean)
    is_close = (np.abs(mean - first) <= rounding) & (first == panel[len(panel) // 2])
    candidates = np.flatnonzero((mean != first) & is_close)
    constant = candidates[(panel[:, candidates] == first[candidates]).all(axis=0)]
    mean[constant] = first[constant]


def _handle_missing(
    panel: np.ndarray,
    mean: np.ndarray,
    has_weight: np.ndarray,
    preprocessing: Preprocessing,
    positions: np.ndarray,
) -> tuple[Sums, np.ndarray, np.ndarray, np.ndarray]:
    """Fill or zero the values that are not finite, in place.

    Returns the counts, the means, a mask of the points that are used, and one of the blank
    snapshots.
    """
    length, absent = len(panel), np.isnan(panel)
    masked = absent.all(axis=0)
    active = has_weight & ~masked
    seen = active.sum() - np.count_nonzero(absent & active, axis=1)
    counts: Sums = {"masked_points": np.array(masked.sum()), "seen": seen}
    blank = ((seen == 0) if preprocessing.lost is None else preprocessing.lost) & active.any()
    snapshot_weights = preprocessing.snapshot_weights(length) * ~blank
    if blank.any():
        panel[blank] = panel[blank.argmin()]  # any snapshot will do, as it has no weight
        mean = _mean(panel, snapshot_weights)
    used = np.isfinite(mean)
    gappy = np.flatnonzero(~used & active)
    if len(gappy) or blank.any():
        values = panel[:, gappy]
        gaps = ~np.isfinite(values)
        first = np.where(gaps, positions[gappy], np.inf).min(axis=1, initial=np.inf)
        counts |= {
            "gap_points": np.array(len(gappy)),
            "gaps": np.where(blank, active.sum(), gaps.sum(axis=1)),
            "earliest_gap_places": np.where(blank, positions[active].min(), first),
            "points_by_blanks": (np.arange(length + 1) == blank.sum())
            * (active.sum() - len(gappy)),
            "highest_blanks": blank.sum(),
        }
        if preprocessing.fill_gaps:
            present = snapshot_weights @ ~gaps
            used[gappy] = present > 0
            mean[gappy] = (
                snapshot_weights @ np.where(gaps, 0, values) / np.where(present > 0, present, 1)
            )
            panel[:, gappy] = np.where(gaps, mean[gappy], values)
    np.copyto(panel, 0, where=~used)
    mean[~used] = 0
    return counts, mean, used, blank
