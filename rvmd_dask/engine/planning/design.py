"""Choosing the operator and the blocks from sizes alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from rvmd_dask.engine import precision as precisions
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.planning import timing
from rvmd_dask.engine.resources import Resources, chunk_bytes
from rvmd_dask.engine.sums.gaps import pair_count
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.operators import block_width

METHODS = ("auto", "gram", "memory", "streaming")

_COPIES = 4  # of a partial sum: the one received, the one so far, the panel's, and their sum
_LARGEST_PANEL = 112 * 2**20
_LARGEST_BLOCK = 8  # times Dask's chunk size
_WORTH_PLANNING = 10  # seconds
_CLEARLY_FASTER = 2  # storage may be slower than we assume, and streaming reads most
_FEWEST_SERIES, _MOST_SERIES = 4, 32  # of a filling, whose work grows with their square
_FILLING_PART = 3  # its sums may take one part in so many of a task's memory
_CHEAP_REREADS = 2  # staging costs a write and a second read


@dataclass(frozen=True)
class Layout:
    """How one variable is cut into blocks, each the whole history of a tile of points."""

    field: Field
    tiles: tiling.Chunks
    staged: bool = False

    @property
    def block_bytes(self) -> int:
        return int(tiling.largest(self.tiles) * self.field.length * self.field.data.itemsize)

    @property
    def visits(self) -> int:
        """Reads of each chunk in a pass that goes without scratch space."""
        return tiling.visits(self.field.space_chunks, self.tiles)

    def with_tiles(self, tiles: tiling.Chunks, can_stage: bool) -> "Layout":
        layout = Layout(self.field, tiles)
        return replace(layout, staged=can_stage and layout.visits > _CHEAP_REREADS)


@dataclass(frozen=True)
class Design:
    method: str
    layouts: tuple[Layout, ...]
    resources: Resources
    task_memory: int
    sum_bytes: int
    panel_bytes: int
    block_limit: int
    precision: str
    filling_rank: int = 0  # the most series with which gaps may be filled

    @property
    def passes(self) -> int:
        return max(1 if layout.staged else layout.visits for layout in self.layouts)

    @property
    def scratch_bytes(self) -> int:
        return sum(int(layout.field.data.nbytes) for layout in self.layouts if layout.staged)

    def with_fields(self, fields: Sequence[Field]) -> "Design":
        pairs = zip(self.layouts, fields, strict=True)
        return replace(self, layouts=tuple(replace(old, field=field) for old, field in pairs))


def design(
    fields: Sequence[Field],
    method: str,
    precision: str,
    have: Resources,
    can_stage: bool,
    is_one_solve: bool = False,
    fills: bool = False,
) -> Design:
    """Plan the job, or refuse it with what would make it fit.

    For ``is_one_solve`` streaming is taken where it is much faster, though G would fit.
    """
    chosen = _design(fields, method, precision, have, can_stage, fills)
    if method != "auto" or chosen.method == "streaming" or not is_one_solve:
        return chosen
    if _seconds(chosen) < _WORTH_PLANNING:
        return chosen
    streamed = _design(fields, "streaming", precision, have, can_stage, fills)
    return streamed if _CLEARLY_FASTER * _seconds(streamed) < _seconds(chosen) else chosen


def copying(layouts: Sequence[Layout], have: Resources) -> Design:
    """For a pass that only moves blocks."""
    limit = have.task_memory() // 3
    return Design("copy", tuple(layouts), have, 0, 0, 0, limit, "double")


def _seconds(design: Design) -> float:
    fields = [layout.field for layout in design.layouts]
    return timing.seconds(
        design.method, design.precision, fields, design.passes, design.resources.threads
    )


def _design(
    fields: Sequence[Field],
    method: str,
    precision: str,
    have: Resources,
    can_stage: bool,
    fills: bool,
) -> Design:
    length, points = fields[0].length, sum(field.points for field in fields)
    history = length * working_dtype(*(field.data for field in fields)).itemsize
    streamed = max(block_width(length), sketching.row_count(length, points, is_streamed=True))
    rows = {"gram": length, "memory": points, "streaming": streamed}
    budget = have.task_memory()
    # Each snapshot has a sum for every two series of a filling, and of the constant.
    fitting = math.isqrt(2 * budget // (_FILLING_PART * _COPIES * history)) - 2
    rank = max(_FEWEST_SERIES, min(_MOST_SERIES, length // 2, fitting)) if fills else 0
    more = pair_count(rank + 1) if fills else 0
    needs = {name: _COPIES * (count + more) * history for name, count in rows.items()}
    if method == "auto":
        order = ["memory", "gram"] if 2 * points <= length else ["gram", "memory"]
        room = min(0.6 * budget, have.client_memory)
        method = next((name for name in order if needs[name] <= room), "streaming")
        if method == "streaming":
            method = min([*order, method], key=needs.__getitem__)
    sums = needs[method]
    panel = max(history, min(_LARGEST_PANEL, budget // 5))
    chunk = max(tiling.largest(field.data.chunks) * field.data.itemsize for field in fields)
    _refuse_unless_fits(method, sums, 2 * chunk + history, have)
    # A block shares its room with its own pieces: a chunk being decoded, or staged bytes.
    limit = max(history, min(_LARGEST_BLOCK * chunk_bytes(), (budget - sums - panel) // 2))
    layouts = tuple(_lay_out(field, limit, have.threads, can_stage) for field in fields)
    block = max(layout.block_bytes for layout in layouts)
    # Snapshots that are gathered do not add up: a worker holds those of one segment.
    segments = len(tiling.segments(sum(tiling.count(layout.tiles) for layout in layouts)))
    held = points * history // segments if method == "memory" else sums
    task = held + min(panel, 2 * block) + block + chunk
    precision = precisions.chosen(precision, fields, method)
    return Design(method, layouts, have, task, sums, panel, limit, precision, rank)


def _lay_out(field: Field, limit: int, threads: int, can_stage: bool) -> Layout:
    history = field.length * field.data.itemsize
    chunks = field.space_chunks
    # A chunk that holds whole histories is decoded whole, so cutting it would save nothing.
    if field.data.numblocks[0] == 1 or tiling.largest(chunks) * history <= limit:
        wanted = min(min(limit, chunk_bytes()) // history, math.ceil(field.points / threads))
        return Layout(field, tiling.merge(chunks, wanted))
    return Layout(field, chunks).with_tiles(tiling.split(chunks, limit // history), can_stage)


def _refuse_unless_fits(method: str, sums: int, reading: int, have: Resources) -> None:
    available = have.task_memory(share=0.9)
    cures = []
    room = min(available - reading, have.client_memory)
    if method != "streaming" and sums > max(room, reading):
        cures.append('method="streaming"')
    if sums + reading <= available and not cures:
        return
    if reading > sums:
        cures.append("smaller chunks (open or write the data with them; a rechunk does not help)")
    if have.threads_per_worker > 1:
        cures.append("fewer threads per worker")
    worker = int(have.worker_memory * (sums + reading) / max(available, 1))
    cures.append(f"{format_bytes(max(worker, 2 * sums))} of memory per worker and in this process")
    raise ValueError(
        f"The job does not fit: with method={method!r} a task needs {format_bytes(sums)} for its "
        f"sums and {format_bytes(reading)} to read a chunk, but has {format_bytes(available)} "
        f"({format_bytes(have.client_memory)} in this process). Use " + ", or ".join(cures) + "."
    )
