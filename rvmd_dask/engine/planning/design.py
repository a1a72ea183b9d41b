"""Choosing the method and the tasks from sizes alone.

The fractions of memory that go to sums, panels and blocks are arbitrary.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from dask.utils import format_bytes

from rvmd_dask.engine import precision as precisions
from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import Field, working_dtype
from rvmd_dask.engine.planning import partitioning, timing
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.resources import Resources, chunk_bytes
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.refinement import block_size

METHODS = ("auto", "gram", "memory", "streaming")
TYPICAL_REFINEMENTS = 1.5  # most solves take one or two

# The partial sums held at once: the one received, the total so far, the panel's, and their sum.
_COPIES = 4
_CHEAP_REREADS = 2  # staging costs a write and a second read, so it pays only beyond this

# These limits are arbitrary.
_LARGEST_BLOCK = 8  # times Dask's chunk size
_MIN_SECONDS_TO_STREAM = 10  # a shorter job stays exact, even if streaming would be faster
_MIN_RANK, _MAX_RANK = 4, 32  # series in a filling, whose work grows with their square
_FILLING_MEMORY_DIVISOR = 3  # the sums of a filling may take a third of a task's memory


@dataclass(frozen=True)
class Layout:
    """The tasks of one variable's first read, and whether they read a staged copy."""

    field: Field
    partition: Partition
    staged: bool = False

    @classmethod
    def of(cls, field: Field, partition: Partition, can_stage: bool) -> "Layout":
        """Return the layout, staged if that is allowed and saves reads."""
        reads = tiling.reads_per_chunk(field.space_chunks, partition.tiles)
        return cls(field, partition, can_stage and reads > _CHEAP_REREADS)

    @property
    def step_bytes(self) -> int:
        return int(self.partition.step_size * self.field.data.itemsize)

    @property
    def reads_per_chunk(self) -> int:
        """Return the number of times that a pass without staging reads each chunk."""
        return tiling.reads_per_chunk(self.field.space_chunks, self.partition.tiles)


@dataclass(frozen=True)
class Workload:
    """What is known before the read about how the data will be used."""

    n_modes: int
    is_one_solve: bool
    is_accelerated: bool  # the paper's iteration takes a product with G in every sweep
    missing: str
    precision: str  # as it was asked for
    can_stage: bool

    @property
    def refinement_vectors(self) -> int:
        """Return the number of vectors that a refinement multiplies with G."""
        return block_size(self.n_modes)


@dataclass(frozen=True)
class Design:
    """The method, the layouts and the memory of a job. Sizes are in bytes."""

    method: str
    reason: str  # for the method, to follow "because"
    layouts: tuple[Layout, ...]
    resources: Resources
    use: Workload
    task_memory: int
    sum_bytes: int  # of all copies of the partial sums that are held at once
    block_limit: int  # of the values that a task may hold
    precision: str
    filling_rank: int  # the most series with which gaps may be filled, or 0 if they are not

    @property
    def fields(self) -> list[Field]:
        return [layout.field for layout in self.layouts]

    @property
    def is_in_place(self) -> bool:
        """Return whether tasks take the chunks as they are. A filling needs histories."""
        return self.method == "streaming" and not self.filling_rank

    @property
    def passes(self) -> int:
        """Return the number of times that one pass reads a chunk of the input, at most."""
        return max(1 if layout.staged else layout.reads_per_chunk for layout in self.layouts)

    @property
    def product_reads(self) -> int:
        """Return how often a product with G reads each chunk, which it does only if streamed."""
        if not self.is_in_place:
            return self.passes if self.method == "streaming" else 0
        vectors, fill_gaps = self.use.refinement_vectors, self.use.missing == "mean"
        return max(
            partitioning.product_reads(field, vectors, fill_gaps, self.resources)
            for field in self.fields
        )

    @property
    def scratch_bytes(self) -> int:
        return sum(int(layout.field.data.nbytes) for layout in self.layouts if layout.staged)

    def can_keep_patterns(self, count: int, are_incremental: Iterable[bool]) -> bool:
        """Return whether ``count`` patterns may stay in memory, given how their sources load.

        Kept patterns keep all tasks that lead to them on the scheduler. Tasks of the input must
        not be among those, since Dask may optimise them differently in the next graph.
        """
        available, is_single = self.resources, self.precision == "single"
        if not partitioning.patterns_fit(self.fields, count, is_single, available):
            return False
        return available.client is None or all(are_incremental)

    def with_fields(self, fields: Sequence[Field]) -> "Design":
        pairs = zip(self.layouts, fields, strict=True)
        return replace(self, layouts=tuple(replace(old, field=field) for old, field in pairs))


def design(fields: Sequence[Field], method: str, available: Resources, use: Workload) -> Design:
    """Plan the job, or raise a ValueError that says what would make it fit.

    ``method="auto"`` takes the first rule that applies:

    1. Stream if neither G nor the snapshots fit, unless one of them is smaller than the sketch.
    2. Take an exact method for small data, and for the unaccelerated iteration.
    3. If an exact method needs a copy of the data and streaming does not, stream, unless that reads
       each chunk too often.
    4. Stream if there is a single solve, and that is predicted to be faster.
    5. Take an exact method: "memory" if there are at most half as many points as snapshots.
    """
    exact = _design(fields, method, available, use)
    if method != "auto" or exact.method == "streaming":
        return exact
    if not use.is_accelerated:
        return replace(exact, reason="streaming would read the data in every sweep")
    if not precisions.is_large(fields):
        return replace(exact, reason=f"the data is small, and {exact.reason}")
    streaming = _design(fields, "streaming", available, use)
    to_copy = [each.field for each in exact.layouts if each.reads_per_chunk > _CHEAP_REREADS]
    if to_copy and streaming.is_in_place:
        # Chunks whose patterns do not fit are read once per part, and a copy may be cheaper.
        if streaming.product_reads > max(2 * _CHEAP_REREADS, exact.passes):
            reads = f"{streaming.product_reads} times for a refinement"
            return replace(exact, reason=f"streaming would read these large chunks {reads}")
        size = format_bytes(sum(int(field.data.nbytes) for field in to_copy))
        return replace(streaming, reason=f"an exact method would need a temporary copy of {size}")
    if not use.is_one_solve:
        return replace(exact, reason=f"{exact.reason}, and it serves further solves with no read")
    seconds, streamed = _seconds(exact), _seconds(streaming)
    if seconds > max(_MIN_SECONDS_TO_STREAM, streamed):
        times = f"{streamed:.0f} s, and {exact.method!r} {seconds:.0f} s"
        return replace(streaming, reason=f"it should take about {times}")
    return replace(exact, reason=f"{exact.reason}, and streaming would save little time or none")


def _seconds(design: Design) -> float:
    reads = design.passes + (TYPICAL_REFINEMENTS * design.product_reads or 1)
    vectors, threads = design.use.refinement_vectors, design.resources.threads
    return timing.seconds(design.method, design.precision, design.fields, reads, vectors, threads)


def _design(fields: Sequence[Field], method: str, available: Resources, use: Workload) -> Design:
    """Size the job for one method. "auto" is resolved by memory alone."""
    length, points = fields[0].length, sum(field.points for field in fields)
    series_bytes = length * working_dtype(*(field.data for field in fields)).itemsize
    budget = available.task_memory()
    rank = _filling_rank(length, series_bytes, budget) if use.missing == "fill" else 0
    # To fill gaps, each snapshot has a sum for every pair of the series and the constant.
    filling_rows = math.comb(rank + 2, 2) if rank else 0
    sketch_rows = sketching.row_count(length, points, is_streamed=True)
    rows = {"gram": length, "memory": points, "streaming": sketch_rows}
    sizes = {name: _COPIES * (count + filling_rows) * series_bytes for name, count in rows.items()}
    if precisions.resolve(use.precision, fields, "streaming") == "single" and not rank:
        sizes["streaming"] //= 2
    reason = "it was asked for, or is that of the checkpoint"
    if method == "auto":
        exact = ["memory", "gram"] if 2 * points <= length else ["gram", "memory"]
        room = int(min(0.6 * budget, available.client_memory))
        fitting = [name for name in exact if sizes[name] <= room]
        method = fitting[0] if fitting else min([*exact, "streaming"], key=sizes.__getitem__)
        least = format_bytes(min(sizes["gram"], sizes["memory"]))
        reason = f"an exact method needs {least} for its sums, and a task has {format_bytes(room)}"
        if method != "streaming":
            held = "the Gram matrix takes" if method == "gram" else "the snapshots take"
            reason = f"{held} only {format_bytes(rows[method] * series_bytes)}"
    sums, panel = sizes[method], max(series_bytes, available.panel_bytes)
    chunk = max(tiling.max_size(field.data.chunks) * field.data.itemsize for field in fields)
    _refuse_unless_fits(method, sums, 2 * chunk + series_bytes, available)
    # The values get half of what is left. The rest is for a chunk being decoded, or staged bytes.
    limit = max(series_bytes, min(_LARGEST_BLOCK * chunk_bytes(), (budget - sums - panel) // 2))
    if method == "streaming" and not rank:
        layouts, task = _in_place(fields, available, sketch_rows, use)
    else:
        partitions = (partitioning.for_histories(f, limit, available.threads) for f in fields)
        layouts = [Layout.of(*pair, use.can_stage) for pair in zip(fields, partitions, strict=True)]
        block = max(layout.step_bytes for layout in layouts)
        # A worker holds two partial sums while it reads, and three while it adds them up.
        resident, adding = 2 * sums // _COPIES, 3 * sums // _COPIES
        if method == "memory":  # snapshots are concatenated, so a worker holds one segment's
            tasks = sum(layout.partition.task_count for layout in layouts)
            resident, adding = points * series_bytes // len(tiling.segments(tasks)), 0
        task = max(resident + min(panel, 2 * block) + block + chunk, adding)
    precision = precisions.resolve(use.precision, fields, method)
    return Design(
        method, reason, tuple(layouts), available, use, task, sums, limit, precision, rank
    )


def _filling_rank(length: int, series_bytes: int, budget: int) -> int:
    """Return the most series that gaps may be filled with, whose sums must fit in a task."""
    fitting = math.isqrt(2 * budget // (_FILLING_MEMORY_DIVISOR * _COPIES * series_bytes)) - 2
    return max(_MIN_RANK, min(_MAX_RANK, length // 2, fitting))


def _in_place(
    fields: Sequence[Field], available: Resources, rows: int, use: Workload
) -> tuple[list[Layout], int]:
    """Return the layouts and the bytes of a task, for streaming with a sketch of ``rows``."""
    layouts, tasks = [], []
    for field in fields:
        sketch = partitioning.sketch_bytes(field, rows)
        product = partitioning.product_bytes(field, use.refinement_vectors, use.missing == "mean")
        layouts.append(Layout(field, partitioning.for_sums(field, available, *sketch)))
        tasks += [partitioning.task_bytes(field, available, *each) for each in (sketch, product)]
    return layouts, max(tasks)


def _refuse_unless_fits(method: str, sum_bytes: int, read_bytes: int, available: Resources) -> None:
    limit = available.task_memory(share=0.9)
    remedies = []
    limit_for_sums = min(limit - read_bytes, available.client_memory)
    if method != "streaming" and sum_bytes > max(limit_for_sums, read_bytes):
        remedies.append('method="streaming"')
    if sum_bytes + read_bytes <= limit and not remedies:
        return
    if read_bytes > sum_bytes:
        remedies.append(
            "smaller chunks (open or write the data with them; a rechunk does not help)"
        )
    if available.threads_per_worker > 1:
        remedies.append("fewer threads per worker")
    worker = int(available.worker_memory * (sum_bytes + read_bytes) / max(limit, 1))
    remedies.append(
        f"{format_bytes(max(worker, 2 * sum_bytes))} of memory per worker and in this process"
    )
    raise ValueError(
        f"The job does not fit: with method={method!r} a task needs {format_bytes(sum_bytes)} for "
        f"its sums and {format_bytes(read_bytes)} to read a chunk, but has {format_bytes(limit)} "
        f"({format_bytes(available.client_memory)} in this process). Use {', or '.join(remedies)}."
    )
