"""Sums over the points for each snapshot: its products with some patterns, and its energy."""

from typing import NamedTuple, Self

import numpy as np

from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.engine.reductions.panels import Tile, energies
from rvmd_dask.engine.reductions.sums import Sums, piece


class TilePatterns(NamedTuple):
    """The patterns P (k, n_points) and the time mean (n_points,), NaN at the points left out."""

    values: np.ndarray
    mean: np.ndarray

    @classmethod
    def of(cls, stacked: np.ndarray, is_single: bool = False) -> Self:
        """Split off the mean, which is the last row. ``is_single`` patterns must be in range."""
        dtype = precision.single_dtype(stacked.dtype) if is_single else stacked.dtype
        return cls(stacked[:-1].astype(dtype), stacked[-1].copy())


def coordinates(tile: Tile, times: slice, patterns: TilePatterns, is_as_seen: bool = False) -> Sums:
    """Return pieces for the ``times`` that the tile's steps cover, where q is a snapshot.

    - ``inner`` (time, k): the products Pᴴ W q, with q centred if the data is.
    - ``energy`` (time,): qᴴ W q.

    Gaps are filled as in the first read. With ``is_as_seen`` they are left out, and there is also:

    - ``seen`` (time,): the number of finite values at points that have a weight and a pattern.
    - ``unseen``: for each snapshot, the packed Pᴴ W P over its gaps, if there are any.
    """
    mean = patterns.mean if tile.dtype.kind == "c" else patterns.mean.real
    is_used = np.isfinite(mean) & np.isfinite(patterns.values).all(axis=0)
    mean, weight = np.where(is_used, mean, 0), tile.valid_weight * is_used
    removed = mean * tile.preprocessing.center
    largest = weight.max() or 1  # the weights are normalised, so that single precision holds them
    weighted = np.where(is_used, patterns.values.conj(), 0)
    weighted *= precision.match_precision(weight / largest, weighted)
    length, count = times.stop - times.start, len(weighted)
    sums = {"inner": np.zeros((length, count), np.result_type(weighted, mean))}
    sums["energy"] = np.zeros(length)
    if is_as_seen:
        sums["seen"], is_used = np.zeros(length), (weight > 0) & weighted.any(axis=0)
    for panel in tile.panels(mean=removed):
        _, span, points, values, absent, _ = panel if is_as_seen else gaps.filled(tile, panel)
        span = slice(span.start - times.start, span.stop - times.start)
        if (rest := removed[points] - tile.shift[points]).any():  # the shift was rounded
            values -= precision.match_precision(rest, values)
        if absent is not None:
            np.copyto(values, 0 if is_as_seen else mean[points] - removed[points], where=absent)
        sums["inner"][span] += largest * precision.to_double(values @ weighted[:, points].T)
        sums["energy"][span] += energies(values, weight[points])
        if not is_as_seen:
            continue
        sums["seen"][span] += np.count_nonzero(is_used[points])
        if absent is None:
            continue
        gappy = np.flatnonzero(absent.any(axis=0) & is_used[points])
        for some in tiling.batches(gappy, max(len(values), count**2)):
            pairs = gaps.packed_products(patterns.values[:, points][:, some]) * weight[points][some]
            sums.setdefault("unseen", np.zeros((length, len(pairs)), sums["inner"].dtype))
            sums["unseen"][span] += absent[:, some] @ pairs.T
            sums["seen"][span] -= np.count_nonzero(absent[:, some], axis=1)
    return {piece(name, times): value for name, value in sums.items()}


def observed_products(tile: Tile, patterns: TilePatterns) -> np.ndarray:
    """Return the inner products (T, k + 1, k + 1) over the real values of each snapshot.

    The first k vectors are the patterns, and the last is the snapshot. The tile holds all times.
    """
    times = slice(0, tile.shape[0])
    sums = {n.partition("@")[0]: v for n, v in coordinates(tile, times, patterns, True).items()}
    values = np.nan_to_num(patterns.values)
    products = np.zeros((times.stop, len(values) + 1, len(values) + 1), sums["inner"].dtype)
    products[:, :-1, :-1] = (values.conj() * tile.valid_weight) @ values.T
    if "unseen" in sums:
        products[:, :-1, :-1] -= gaps.unpack_hermitian(sums["unseen"])
    products[:, :-1, -1], products[:, -1, :-1] = sums["inner"], sums["inner"].conj()
    products[:, -1, -1] = sums["energy"]
    products[sums["seen"] == 0, :-1, :-1] = 0
    return products
