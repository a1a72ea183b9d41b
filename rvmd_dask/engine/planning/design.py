"""Choosing the operator and the blocks from sizes alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from rvmd_dask.engine import precision as precisions
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.planning import streamed, timing
from rvmd_dask.engine.reductions.gaps import pair_count
from rvmd_dask.engine.resources import Resources, chunk_bytes
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.refinement import block_size

METHODS = ("auto", "gram", "memory", "streaming")
USUAL_REFINEMENTS = 1.5

_COPIES = 4  # of a partial sum: the one received, the one so far, the panel's, and their sum
_LARGEST_PANEL = 112 * 2**20
_LARGEST_BLOCK = 8  # times Dask's chunk size
_WORTH_PLANNING = 10  # seconds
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
class Use:
    """What is known, before the read, of how the data will be used."""

    n_modes: int
    is_one_solve: bool
    is_accelerated: bool  # the paper's iteration takes a product with G in every sweep
    fills: bool
    fills_with_means: bool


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
    block: int = 0  # the vectors of a refinement
    product_reads: int = 0  # of each chunk, for a product with G

    @property
    def is_in_place(self) -> bool:
        """Whether tasks take the chunks as they are. To fill gaps takes whole histories."""
        return self.method == "streaming" and not self.filling_rank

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
    fields: Sequence[Field], method: str, precision: str, have: Resources, can_stage: bool, use: Use
) -> Design:
    """Plan the job, or refuse it with what would make it fit.

    ``"auto"`` holds G or the snapshots if they fit, unless the data is large and streaming either
    saves a copy of it or is sooner.
    """
    exact = _design(fields, method, precision, have, can_stage, use)
    if method != "auto" or exact.method == "streaming" or not use.is_accelerated:
        return exact
    if not precisions.is_large(fields):
        return exact
    sketched = _design(fields, "streaming", precision, have, can_stage, use)
    needs_copy = any(layout.visits > _CHEAP_REREADS for layout in exact.layouts)
    if needs_copy and sketched.is_in_place:
        # Chunks too large for their patterns would be read over and over, and a copy is better.
        is_cut = sketched.product_reads > 2 * _CHEAP_REREADS
        return exact if is_cut and sketched.product_reads > exact.passes else sketched
    is_sooner = _seconds(exact) > max(_WORTH_PLANNING, _seconds(sketched))
    return sketched if use.is_one_solve and is_sooner else exact


def copying(layouts: Sequence[Layout], have: Resources) -> Design:
    """For a pass that only moves blocks."""
    limit = have.task_memory() // 3
    return Design("copy", tuple(layouts), have, 0, 0, 0, limit, "double")


def _seconds(design: Design) -> float:
    fields, threads = [layout.field for layout in design.layouts], design.resources.threads
    reads = design.passes + (USUAL_REFINEMENTS * design.product_reads or 1)
    return timing.seconds(design.method, design.precision, fields, reads, design.block, threads)


def _design(
    fields: Sequence[Field], method: str, precision: str, have: Resources, can_stage: bool, use: Use
) -> Design:
    length, points, fills = fields[0].length, sum(field.points for field in fields), use.fills
    history = length * working_dtype(*(field.data for field in fields)).itemsize
    sketch = sketching.row_count(length, points, is_streamed=True)
    rows = {"gram": length, "memory": points, "streaming": sketch}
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
    precision, vectors = precisions.chosen(precision, fields, method), block_size(use.n_modes)
    if method == "streaming" and not fills:
        layouts = tuple(Layout(f, streamed.for_sketch(f, have, sketch).tiles) for f in fields)
        cuts = [(f, streamed.for_product(f, have, vectors, use.fills_with_means)) for f in fields]
        reads = max(streamed.product_reads(*each) for each in cuts)
        task = max(
            streamed.task_bytes(f, have, sketch, vectors, use.fills_with_means) for f in fields
        )
        return Design(method, layouts, have, task, sums, panel, limit, precision, 0, vectors, reads)
    layouts = tuple(_lay_out(field, limit, have.threads, can_stage) for field in fields)
    block = max(layout.block_bytes for layout in layouts)
    # Snapshots that are gathered do not add up: a worker holds those of one segment.
    segments = len(tiling.segments(sum(tiling.count(layout.tiles) for layout in layouts)))
    held = points * history // segments if method == "memory" else sums // 2
    # A worker holds two sums while it reads, and three while it adds them up.
    adding = 0 if method == "memory" else 3 * sums // _COPIES
    task = max(held + min(panel, 2 * block) + block + chunk, adding)
    chosen = Design(method, layouts, have, task, sums, panel, limit, precision, rank, vectors)
    return replace(chosen, product_reads=chosen.passes) if method == "streaming" else chosen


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
