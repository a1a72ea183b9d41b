"""The plan as users see it."""

from dataclasses import dataclass

from dask.utils import format_bytes

from rvmd_dask.engine import tiling
from rvmd_dask.engine.field import working_dtype
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.planning.design import TYPICAL_REFINEMENTS, Design
from rvmd_dask.engine.resources import process_memory
from rvmd_dask.solver import memory_use
from rvmd_dask.solver.refinement import MOST_REFINEMENTS

TYPICAL_TRIALS, MAX_TRIALS = 5, 10  # of fillings


@dataclass(frozen=True, repr=False)
class Plan:
    """What a job will cost; print it.

    Attributes:
        method: ``"gram"``, ``"memory"`` or ``"streaming"``.
        passes: Reads of the input by ``prepare``; with ``missing="fill"``, the most.
        phi_passes: Reads of the input to compute φ.
        task_memory: Bytes that one task needs, about.
        client_memory: Bytes that the operator and the solver take in this process, about.
        scratch_bytes: Scratch space needed.
        description: How the data is read, as ``rvmd inspect`` prints it.
        bytes_read: Bytes of the input, uncompressed, that a usual job reads in all.
    """

    method: str
    passes: int
    phi_passes: int
    task_memory: int
    client_memory: int
    scratch_bytes: int
    _text: str
    description: str = ""
    bytes_read: int = 0

    def __repr__(self) -> str:
        return f"{self.description}\n{self._text}".lstrip()


def client_bytes(design: Design, n_modes: int) -> int:
    """The most that this process holds: while it adds up the read, or while it solves."""
    fields = [layout.field for layout in design.layouts]
    length, points = fields[0].length, sum(field.points for field in fields)
    series_bytes = length * working_dtype(*(field.data for field in fields)).itemsize
    solving = series_bytes * memory_use.rows(n_modes, length, points, design.method == "streaming")
    return max(design.sum_bytes, design.sum_bytes // 2 + solving)


def refuse_unless_solvable(design: Design, n_modes: int) -> None:
    need, limit = client_bytes(design, n_modes), process_memory()
    if need > limit:
        raise ValueError(
            f"The job does not fit: solving for {n_modes} mode(s) of so many snapshots takes "
            f"about {format_bytes(need)} in this process, which may have "
            f"{format_bytes(limit)}. Use fewer modes, a shorter or coarser record, or more memory."
        )


def plan_of(
    design: Design, n_modes: int, missing: str, has_summaries: bool, supplementary_bytes: int
) -> Plan:
    fill_gaps = missing in ("mean", "fill")
    fields, available = [layout.field for layout in design.layouts], design.resources
    reads_for_phi = [
        each.reads_per_chunk
        if design.filling_rank
        else partitioning.phi_reads(each.field, n_modes, fill_gaps, available)
        for each in design.layouts
    ]
    is_staged = [
        each.staged and count > 1 for each, count in zip(design.layouts, reads_for_phi, strict=True)
    ]
    phi_passes = max(
        1 if staged else count for staged, count in zip(is_staged, reads_for_phi, strict=True)
    )
    where = " (of scratch)" if all(is_staged) else ""
    if design.is_in_place and _keeps_patterns(design):
        phi_passes = 0
    in_client = client_bytes(design, n_modes)
    rows_sent = design.refinement_vectors if design.method == "streaming" else n_modes
    task = design.task_memory + (rows_sent + 1) * fields[0].length * 8
    nbytes, further = sum(int(field.data.nbytes) for field in fields), ""
    if design.method == "streaming":
        further = f", {design.product_reads} for each refinement (1 to {MOST_REFINEMENTS} of them)"
    passes, size = design.passes + has_summaries, format_bytes(nbytes)
    of_input = not all(each.staged for each in design.layouts)
    reads = (
        passes + TYPICAL_REFINEMENTS * design.product_reads * of_input + phi_passes * (not where)
    )
    bytes_read = round(reads * nbytes) + supplementary_bytes
    first = " (1 for the means or other summaries in the input)" if has_summaries else ""
    memory = format_bytes(available.worker_memory)
    workers = f"{available.workers} x {available.threads_per_worker} threads, {memory} each"
    if not available.is_uniform:
        workers = (
            f"{available.workers} with {available.threads} threads; the tightest has "
            f"{available.threads_per_worker} and {memory}"
        )
    rows = [
        ("data", f"{fields[0].length} snapshots of {sum(f.points for f in fields)} points, {size}"),
        ("method", f"{design.method}, in {design.precision} precision"),
        ("passes", f"{passes} to prepare{first}{further}, {phi_passes} for phi{where}"),
        ("read", f"about {format_bytes(bytes_read)} in all"),
        ("workers", workers),
        ("memory", f"{format_bytes(task)} per task, {format_bytes(in_client)} in this process"),
        ("scratch", format_bytes(design.scratch_bytes) if design.scratch_bytes else "none"),
    ]
    if design.filling_rank:
        is_scratch = all(each.staged for each in design.layouts)
        typical, most = ((count + 1) * design.passes for count in (TYPICAL_TRIALS, MAX_TRIALS))
        passes += 0 if is_scratch else most
        more = f"about {typical} more passes{' of scratch' * is_scratch}, at most {most}"
        rows.insert(
            3, ("gaps", f"if there are any, {more}, with {design.filling_rank} series or fewer")
        )
    elif design.is_in_place and missing != "raise":
        rows.insert(3, ("gaps", f"if there are any, {2 * design.passes} more passes"))
    for layout in () if design.is_in_place else design.layouts:
        route = (
            "read in place"
            if layout.reads_per_chunk == 1
            else f"each chunk read {layout.reads_per_chunk} times"
        )
        blocks = f"{tiling.chunk_count(layout.tiles)} of up to {format_bytes(layout.block_bytes)}"
        rows.append(
            ("blocks", f"{layout.field.name}: {blocks}, {'staged' if layout.staged else route}")
        )
    table = "\n".join(f"{name:<9}{text}" for name, text in rows)
    counts = passes, phi_passes, task, in_client, design.scratch_bytes
    return Plan(design.method, *counts, table, bytes_read=bytes_read)


def _keeps_patterns(design: Design) -> bool:
    """Whether the workers have room for the patterns of two refinements, of which φ is made."""
    is_single = design.precision == "single"
    sizes = (
        partitioning.pattern_bytes(each.field, design.refinement_vectors, is_single)
        for each in design.layouts
    )
    return 2 * sum(sizes) <= partitioning.pattern_memory_limit(design.resources)
