"""Detection of outliers among the snapshots, by their energy."""

import math

import numpy as np

from rvmd_dask.inputs.snapshots import Snapshots

_JUMP = 10  # energy ratio of the weakest outlier to the strongest other snapshot
_MIN_RATIO = 20  # of an outlier's energy to the median
_MIN_SHARE = 0.1  # of the total energy that the outliers must hold
_MAX_LISTED = 12
_MIN_SNAPSHOTS = 8  # to tell what is typical


def notices(snapshots: Snapshots, energy: np.ndarray, lost: np.ndarray) -> list[str]:
    """Return a warning if a few snapshots hold a disproportionate share of the energy.

    ``energy`` and the mask ``lost``, of snapshots without data, have the shape (T,).
    """
    order = np.flatnonzero(~lost)[np.argsort(-energy[~lost], kind="stable")]
    outliers = order[: _count_outliers(energy[order])]
    if not len(outliers) or len(order) < _MIN_SNAPSHOTS:
        return []
    remedy = "If these are fill values, spikes or a blow-up, mask them with where"
    if snapshots.time.run_dim is None and len(outliers) <= _MAX_LISTED:
        positions = {snapshots.time.dim: sorted(outliers.tolist())}
        remedy += f", or drop them with data.drop_isel({positions})"
    share = energy[outliers].sum() / energy.sum()
    return [
        f"{len(outliers)} of {len(order)} snapshots hold {share:.1%} of the energy, most of all "
        f"{snapshots.when(int(outliers[0]))}, so the modes may describe those alone. {remedy}."
    ]


def _count_outliers(descending: np.ndarray) -> int:
    """Count the outliers at the start of energies that are sorted in descending order.

    They are at most a fifth of the snapshots, and each has over 20 times the median energy.
    Either a jump separates them from the rest, or a few of them hold over half of the energy, as
    when a solver blows up.
    """
    median = np.median(descending)
    shares = np.cumsum(descending) / descending.sum()
    most = max(1, len(descending) // 5)
    top, following = descending[:most], descending[1 : most + 1]
    stands_out = top > _MIN_RATIO * median
    few = min(most, max(3, math.ceil(0.01 * len(descending))))
    jumps = np.flatnonzero(stands_out & (top > _JUMP * following) & (shares[:most] > _MIN_SHARE))
    if len(jumps):
        return int(jumps[-1]) + 1
    return int(stands_out.sum()) if shares[few - 1] > 0.5 else 0
