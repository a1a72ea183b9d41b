"""Wild values, as the energy of each snapshot shows them."""

import math

import numpy as np

from rvmd_dask.inputs.snapshots import Snapshots

_JUMP = 10  # from the mildest wild snapshot to the strongest other one
_OUTLANDISH = 20  # times the median
_MATTERS = 0.1  # of the energy
_LISTED = 12
_TOO_SHORT = 8  # snapshots, to tell what is usual


def notices(snapshots: Snapshots, energy: np.ndarray, lost: np.ndarray) -> list[str]:
    order = np.flatnonzero(~lost)[np.argsort(-energy[~lost], kind="stable")]
    wild = order[: _count_wild(energy[order])]
    if not len(wild) or len(order) < _TOO_SHORT:
        return []
    cure = "If these are fill values, spikes or a blow-up, mask them with where"
    if snapshots.time.run_dim is None and len(wild) <= _LISTED:
        positions = {snapshots.time.dim: sorted(wild.tolist())}
        cure += f", or drop them with data.drop_isel({positions})"
    share = energy[wild].sum() / energy.sum()
    return [
        f"{len(wild)} of {len(order)} snapshots hold {share:.1%} of the energy, most of all "
        f"{snapshots.when(int(wild[0]))}, so the modes may describe those alone. {cure}."
    ]


def _count_wild(falling: np.ndarray) -> int:
    """Those above a jump, or else the few that hold most, as when a solver blows up."""
    median, shares = np.median(falling), np.cumsum(falling) / falling.sum()
    most = max(1, len(falling) // 5)
    top, following = falling[:most], falling[1 : most + 1]
    stands_out = top > _OUTLANDISH * median
    few = min(most, max(3, math.ceil(0.01 * len(falling))))
    jumps = np.flatnonzero(stands_out & (top > _JUMP * following) & (shares[:most] > _MATTERS))
    if len(jumps):
        return int(jumps[-1]) + 1
    return int(stands_out.sum()) if shares[few - 1] > 0.5 else 0
