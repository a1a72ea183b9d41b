"""Counting the missing values in the first read, whose tasks may see only some times of a point.

The state of a tile is a few numbers for each point, and for each snapshot so far. The states of
consecutive times are merged. Once all times are in, a state becomes the counts.

Only the whole read can tell whether a snapshot is lost, which is NaN everywhere. Until then, a tile
treats a snapshot that is blank, which is NaN at all the tile's points, as lost. It also counts it
as gaps, which ``without_lost_frames`` takes back.

The counts are entries of the sums, and are stored in checkpoints under these names:

- ``seen`` and ``gaps`` (T,): the values and the gaps of each snapshot, at points with weight.
- ``masked_points`` and ``gap_points``: the numbers of points without values, and with gaps.
- ``earliest_gap_places`` (T,): the flat index of each snapshot's first gap.
- ``points_by_blanks`` (T + 1,): the points without other gaps, by their tile's blank snapshots.
- ``highest_blanks``: the most blank snapshots of any tile.
- ``lowest_weight`` with its place, ``highest_weight`` and ``total_weight``, of the points in use.
  They decide whether a negative weight is only rounding. One that is not finite is -inf.

References
----------
T. F. Chan, G. H. Golub and R. J. LeVeque, "Updating formulae and a pairwise algorithm for computing
sample variances", report STAN-CS-79-773, Stanford University (1979).
"""

import collections
import math

import numpy as np

from rvmd_dask.engine import precision
from rvmd_dask.engine.field import Preprocessing
from rvmd_dask.engine.reductions.panels import Panel
from rvmd_dask.engine.reductions.sums import Sums, add
from rvmd_dask.solver.problem.operators import power

_TILE = "tile"
# The best kind of value that a point has had so far. States merge by the maximum.
_MASKED, _INFINITE, _FINITE = 0, 1, 2


class MissingCounter:
    """A counter of the missing values at the points ``places``, as far as they have a ``weight``.

    A snapshot is blank if it is ``lost`` or, until that is known, if these points have no value.
    """

    def __init__(
        self, weight: np.ndarray, places: np.ndarray, length: int, lost: np.ndarray | None
    ) -> None:
        self._given = {"weight": weight, "places": places}
        self._has_weight, self._lost = weight != 0, lost
        self._best = np.full(len(weight), _MASKED, "i1")
        self._first_gap = np.full(len(weight), length, "i4")
        self._by_snapshot: dict[str, list[np.ndarray]] = collections.defaultdict(list)
        self._masks: dict[str, np.ndarray] = {}

    def record(self, panel: Panel) -> None:
        """Record the masks of a panel, and count them if it is the last of its step."""
        step, times, points = panel[:3]
        for name, mask in (("absent", panel.absent), ("infinite", panel.infinite)):
            if mask is not None:
                if name not in self._masks:
                    self._masks[name] = np.zeros((step.stop - step.start, len(self._best)), bool)
                self._masks[name][times.start - step.start : times.stop - step.start, points] = mask
        if times.stop == step.stop and points.stop in (None, len(self._best)):
            self._count(step)

    def _count(self, times: slice) -> None:
        absent, infinite = self._masks.pop("absent", None), self._masks.pop("infinite", None)
        never = ever = np.zeros(len(self._has_weight), bool)
        if absent is not None:
            never, ever = np.all(absent, axis=0), np.any(absent, axis=0)
        finite = np.full(times.stop - times.start, np.count_nonzero(self._has_weight & ~never))
        varying = np.flatnonzero(ever & ~never & self._has_weight)
        if absent is not None:
            finite -= np.count_nonzero(absent[:, varying], axis=1)
        self._best[~never] = _FINITE
        seen = finite
        if infinite is not None:
            seen = finite + np.count_nonzero(infinite & self._has_weight, axis=1)
            self._best[infinite.any(axis=0) & (self._best == _MASKED)] = _INFINITE
        is_blank = seen == 0 if self._lost is None else self._lost[times]
        if absent is not None and not is_blank.all():
            first = np.full(len(never), self._first_gap)
            first[never] = times.start + is_blank.argmin()
            gaps = absent[:, varying] & ~is_blank[:, None]
            first[varying] = np.where(
                gaps.any(axis=0), times.start + gaps.argmax(axis=0), first[varying]
            )
            np.minimum(self._first_gap, first, out=self._first_gap)
        for name, value in (("finite", finite), ("seen", seen), ("is_blank", is_blank)):
            self._by_snapshot[name].append(value)

    def state(self) -> Sums:
        state = {name: np.concatenate(parts) for name, parts in self._by_snapshot.items()}
        return state | self._given | {"best": self._best, "first_gap": self._first_gap}


def tile_entries(tile: int, state: Sums) -> Sums:
    """Return the state as entries of a task's sums, which a checkpoint can store."""
    return {f"{_TILE}{tile}@{name}": value for name, value in state.items()}


def _split_tile_states(sums: Sums) -> tuple[Sums, dict[int, Sums]]:
    """Return the entries that belong to no tile, and the states by the index of their tile."""
    others: Sums = {}
    states: dict[int, Sums] = collections.defaultdict(dict)
    for name, value in sums.items():
        tile, _, entry = name.removeprefix(_TILE).partition("@")
        if name.startswith(_TILE):
            states[int(tile)][entry] = value
        else:
            others[name] = value
    return others, states


def combine(length: int, preprocessing: Preprocessing, left: Sums, right: Sums) -> Sums:
    """Combine the sums of earlier and later tasks, and close the tiles that have all times."""
    (left, states), (right, later) = _split_tile_states(left), _split_tile_states(right)
    total = add(left, right)
    with np.errstate(over="ignore", invalid="ignore"):
        for tile, state in later.items():
            states[tile] = _merge_states(states[tile], state) if tile in states else state
        for tile, state in states.items():
            if len(state["seen"]) < length:
                total |= tile_entries(tile, state)
            else:
                sums = counts(state, length, used_points(state, length, preprocessing))
                total = add(total, sums | _energy(state, length, preprocessing))
    return total


def provisional_counts(sums: Sums, length: int, preprocessing: Preprocessing) -> Sums:
    """Return the counts of an unfinished read, in which unread snapshots look lost."""
    total, states = _split_tile_states(sums)
    for state in states.values():
        total = add(total, counts(state, length, used_points(state, length, preprocessing)))
    return total


def _merge_states(earlier: Sums, later: Sums) -> Sums:
    """Merge the states of consecutive times of one tile.

    "share" is the total weight of the snapshots, and "scatter" the sum of squares about the "mean".
    They follow the pairwise update of Chan, Golub and LeVeque (1979).
    """
    total_weight = earlier["share"] + later["share"]
    fraction = later["share"] / (total_weight or 1)
    delta = later["mean"] - earlier["mean"]
    between = earlier["share"] * fraction * power(delta).sum()
    along_time = ("finite", "seen", "is_blank", "rounding")
    merged = earlier | {name: np.concatenate([earlier[name], later[name]]) for name in along_time}
    return merged | {
        "best": np.maximum(earlier["best"], later["best"]),
        "first_gap": np.minimum(earlier["first_gap"], later["first_gap"]),
        "share": total_weight,
        "mean": earlier["mean"] + fraction * delta,
        "scatter": earlier["scatter"] + later["scatter"] + between,
    }


def _energy(state: Sums, length: int, preprocessing: Preprocessing) -> Sums:
    of_mean = 0 if preprocessing.center else state["share"] * power(state["mean"]).sum()
    sums = {"energy": np.maximum(state["scatter"], 0) + of_mean}
    if preprocessing.is_single:
        sums["rounding"] = np.resize(state["rounding"], precision.CHECKED_SNAPSHOTS) * math.sqrt(
            length
        )
    return sums


def used_points(state: Sums, length: int, preprocessing: Preprocessing) -> np.ndarray:
    """Return a mask of the points that have values, and no gaps unless those are filled."""
    has_gaps = (state["first_gap"] < length) & (state["weight"] != 0)
    return (state["best"] == _FINITE) & (preprocessing.fill_gaps | ~has_gaps)


def counts(state: Sums, length: int, is_used: np.ndarray) -> Sums:
    """Return the counts of a state, in which the times that have not been read look lost."""
    places, weight = state["places"], state["weight"]
    unread = (0, length - len(state["seen"]))
    active = (state["best"] != _MASKED) & (weight != 0)
    gappy = active & (state["first_gap"] < length)
    blank = np.pad(state["is_blank"], unread)
    in_use = np.where(is_used, np.where(np.isfinite(weight), weight, -np.inf), 0)
    found = {
        "lowest_weight": np.array([in_use.min(), places[in_use.argmin()]]),
        "highest_weight": in_use.max(),
        "total_weight": in_use.clip(0).sum(),
        "seen": np.pad(state["seen"], unread),
        "masked_points": np.array(np.count_nonzero(state["best"] == _MASKED)),
    }
    if not active.any() or not (gappy.any() or blank.any()):
        return found
    # This is exact only for the first snapshot with a gap, which is the one that messages name.
    earliest = np.where(blank, places[active].min(), np.inf)
    np.minimum.at(earliest, state["first_gap"][gappy], places[gappy])
    return found | {
        "gap_points": np.array(gappy.sum()),
        "gaps": np.pad(active.sum() - state["finite"], unread),
        "earliest_gap_places": earliest,
        "points_by_blanks": (np.arange(length + 1) == blank.sum()) * (active & ~gappy).sum(),
        "highest_blanks": blank.sum(),
    }


def without_lost_frames(found: Sums, lost: np.ndarray) -> Sums:
    """Return the counts with the ``lost`` snapshots taken out of the gaps."""
    if "gaps" not in found or not found["gaps"][~lost].any():
        return {name: value for name, value in found.items() if not name.startswith("gap")}
    # A tile with more blank snapshots than are lost has a gap at every point.
    more = found.get("points_by_blanks", np.zeros(0, int))[lost.sum() + 1 :].sum()
    return found | {"gaps": found["gaps"] * ~lost, "gap_points": found["gap_points"] + more}


def mistook_gaps_for_lost(found: Sums, lost: np.ndarray) -> bool:
    """Return whether some tile treated a snapshot as lost that has data elsewhere."""
    return bool(found.get("highest_blanks", 0) > lost.sum())
