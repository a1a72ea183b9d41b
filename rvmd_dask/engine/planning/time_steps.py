"""Cutting a variable for work that is a sum over time, and so needs no whole histories."""

from dataclasses import dataclass

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.resources import Resources, chunk_bytes

_COPIES = 3  # of a tile's patterns: two partial sums and their total


@dataclass(frozen=True)
class TimeSteps:
    """Tiles of points, each read a few snapshots at a time."""

    tiles: tiling.Chunks
    steps: list[slice]
    step_bytes: int


def phi_bytes(n_modes: int, itemsize: int, fill_gaps: bool) -> int:
    """Per point: every φ and the mean, and as much again to keep track of gaps."""
    return (1 + fill_gaps) * (n_modes + 1) * itemsize


def cut(field: Field, bytes_per_point: int, have: Resources) -> TimeSteps:
    """Keep to the chunks, unless ``bytes_per_point`` for all points of one would not fit."""
    data, budget = field.data, have.task_memory()
    most = max(1, budget // (_COPIES * bytes_per_point))
    step = min(chunk_bytes() // 2, budget // 6)
    wanted = min(most, step // (field.length * data.itemsize), -(-field.points // have.threads))
    tiles = tiling.split(tiling.merge(field.space_chunks, wanted), most)
    snapshot = tiling.largest(tiles) * data.itemsize
    (steps,) = tiling.merge(data.chunks[:1], step // snapshot)
    return TimeSteps(tiles, tiling.spans(steps), max(steps) * snapshot)


def phi_visits(field: Field, n_modes: int, fill_gaps: bool, have: Resources) -> int:
    """Reads of each chunk to make φ from the input."""
    per_point = phi_bytes(n_modes, working_dtype(field.data).itemsize, fill_gaps)
    return tiling.visits(field.space_chunks, cut(field, per_point, have).tiles)
