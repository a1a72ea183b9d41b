"""The cost of a job, as users see it."""

from dataclasses import dataclass

import dask.array as da
from dask.utils import format_bytes

from rvmd_dask.engine import internals, tiling
from rvmd_dask.engine.field import working_dtype
from rvmd_dask.engine.graphs.source import Source
from rvmd_dask.engine.graphs.summaries import Summaries
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.planning.design import TYPICAL_REFINEMENTS, Design, Layout
from rvmd_dask.engine.resources import Resources, process_memory
from rvmd_dask.inputs.description import as_text, describe_input
from rvmd_dask.inputs.snapshots import Snapshots
from rvmd_dask.solver import memory_use
from rvmd_dask.solver.refinement import MOST_FOR_A_GIVEN_TOL, MOST_REFINEMENTS
from rvmd_dask.solver.settings import Settings

TYPICAL_TRIALS, MAX_TRIALS = 5, 10  # reads that test a filling; the limit is arbitrary


@dataclass(frozen=True, repr=False)
class Plan:
    """The cost of a job, as predicted by ``data.rvmd.plan()`` without reading the data.

    Print it for a table.

    Attributes
    ----------
    method : str
        ``"gram"``, ``"memory"`` or ``"streaming"``.
    passes : int
        How often ``prepare`` reads the input. With ``missing="fill"`` this is the most.
    phi_passes : int
        How often the input, or its copy in scratch, is read to compute φ.
    task_memory : int
        The approximate bytes that one task needs.
    client_memory : int
        The approximate bytes that the operator and the solver need in this process.
    scratch_bytes : int
        The bytes of scratch space that are needed.
    description : str
        How the data is interpreted, as ``rvmd inspect`` prints it.
    bytes_read : int
        The uncompressed bytes of input that a typical job reads in all. For streaming with
        ``accelerate=False``, that job takes ``max_sweeps``.
    reason : str
        Why this method was chosen.

    Examples
    --------
    >>> import dask.array as da
    >>> import xarray as xr
    >>> import rvmd_dask
    >>> values = da.zeros((200, 50, 80), chunks=(200, 10, 80))
    >>> plan = xr.DataArray(values, dims=("time", "y", "x")).rvmd.plan(n_modes=4)
    >>> plan.method, plan.passes, plan.phi_passes, plan.scratch_bytes
    ('gram', 1, 1, 0)
    """

    method: str
    passes: int
    phi_passes: int
    task_memory: int
    client_memory: int
    scratch_bytes: int
    description: str
    bytes_read: int
    reason: str
    _table: str

    def __repr__(self) -> str:
        return f"{self.description}\n{self._table}"


def client_bytes(design: Design, n_modes: int) -> int:
    """Return the peak memory of this process, while it adds up the read or while it solves."""
    fields = design.fields
    length, points = fields[0].length, sum(field.points for field in fields)
    series_bytes = length * working_dtype(*(field.data for field in fields)).itemsize
    solving = series_bytes * memory_use.rows(n_modes, length, points, design.method == "streaming")
    return max(design.sum_bytes, design.sum_bytes // 2 + solving)


def refuse_unless_solvable(design: Design, n_modes: int) -> None:
    """Raise if the solver would not fit in this process."""
    need, limit = client_bytes(design, n_modes), process_memory()
    if need > limit:
        raise ValueError(
            f"The job does not fit: solving for {n_modes} mode(s) of so many snapshots takes "
            f"about {format_bytes(need)} in this process, which may have "
            f"{format_bytes(limit)}. Use fewer modes, a shorter or coarser record, or more memory."
        )


def plan_of(design: Design, settings: Settings, snapshots: Snapshots, summaries: Summaries) -> Plan:
    """Return the plan of a design, for one solve with the ``settings``."""
    fields, use = design.fields, design.use
    nbytes = sum(int(field.data.nbytes) for field in fields)
    is_streamed = design.method == "streaming"
    is_all_staged = all(layout.staged for layout in design.layouts)
    passes = design.passes + (1 if summaries else 0)
    products, per_product = _products(settings)
    phi_passes, is_phi_staged = _phi_passes(design, summaries)
    reads: float = passes
    if not is_all_staged:
        reads += products * design.product_reads
    if not is_phi_staged:
        reads += phi_passes
    supplementary_bytes = sum(int(each.field.data.nbytes) for each in snapshots.supplementary)
    bytes_read = round(reads * nbytes) + supplementary_bytes
    in_client = client_bytes(design, use.n_modes)
    rows_sent = use.refinement_vectors if is_streamed else use.n_modes
    task = design.task_memory + (rows_sent + 1) * fields[0].length * 8

    all_passes = f"{passes} to prepare"
    if summaries:
        all_passes += " (1 for the means or other summaries in the input)"
    if is_streamed:
        all_passes += f", {design.product_reads} for each {per_product}"
    all_passes += f", {phi_passes} for phi" + (" (of scratch)" if is_phi_staged else "")
    points = sum(field.points for field in fields)
    rows = [
        ("data", f"{fields[0].length} snapshots of {points} points, {format_bytes(nbytes)}"),
        ("method", f"{design.method}, in {design.precision} precision"),
        ("because", design.reason),
        ("passes", all_passes),
    ]
    if design.filling_rank:
        typical, most = ((count + 1) * design.passes for count in (TYPICAL_TRIALS, MAX_TRIALS))
        passes += 0 if is_all_staged else most
        where = " of scratch" if is_all_staged else ""
        more = f"about {typical} more passes{where}, at most {most}"
        rows.append(
            ("gaps", f"if there are any, {more}, with {design.filling_rank} series or fewer")
        )
    elif design.is_in_place and use.missing != "raise":
        is_whole = all(layout.partition.spans_all_times for layout in design.layouts)
        rows.append(("gaps", f"if there are any, {(2 - is_whole) * design.passes} more passes"))
    rows += [
        ("read", f"about {format_bytes(bytes_read)} in all"),
        ("workers", _describe_workers(design.resources)),
        ("memory", f"{format_bytes(task)} per task, {format_bytes(in_client)} in this process"),
        ("scratch", format_bytes(design.scratch_bytes) if design.scratch_bytes else "none"),
    ]
    if not design.is_in_place:
        rows += [("blocks", _describe_blocks(layout)) for layout in design.layouts]
    table = "\n".join(f"{name:<9}{text}" for name, text in rows)
    counts = passes, phi_passes, task, in_client, design.scratch_bytes
    description = as_text(describe_input(snapshots))
    return Plan(design.method, *counts, description, bytes_read, design.reason, table)


def _products(settings: Settings) -> tuple[float, str]:
    """Return how many products with G a streamed solve is planned for, and what each is for."""
    if not settings.accelerate:
        return settings.max_sweeps, f"sweep (up to {settings.max_sweeps} of them)"
    most = MOST_REFINEMENTS if settings.may_hold else MOST_FOR_A_GIVEN_TOL
    return TYPICAL_REFINEMENTS, f"refinement (1 to {most} of them)"


def _phi_passes(design: Design, summaries: Summaries) -> tuple[int, bool]:
    """Return the reads of each chunk for φ, and whether all of them are of staged files."""
    use = design.use
    if design.is_in_place and use.is_accelerated:  # only refinements keep their patterns
        arrays = (summaries.put_into(array) for field in design.fields for array in field.arrays)
        count = 2 * use.refinement_vectors  # the kept patterns of two refinements give φ
        if design.can_keep_patterns(count, map(_loads_incrementally, arrays)):
            return 0, False
    n_modes, fill_gaps = use.n_modes, use.missing == "mean"
    passes, is_all_staged = 0, True
    for layout in design.layouts:
        if design.filling_rank:
            reads = layout.reads_per_chunk
        else:
            reads = partitioning.phi_reads(layout.field, n_modes, fill_gaps, design.resources)
        is_staged = layout.staged and reads > 1
        passes = max(passes, 1 if is_staged else reads)
        is_all_staged = is_all_staged and is_staged
    return passes, is_all_staged


def _loads_incrementally(array: da.Array) -> bool:
    """Ask the array's source, or that of a few chunks if all chunks are made alike."""
    if internals.is_fully_blockwise(array.dask):
        array = array[tuple(slice(sum(sizes[:2])) for sizes in array.chunks)]
    return Source(array).loads_incrementally


def _describe_workers(available: Resources) -> str:
    threads, memory = available.threads_per_worker, format_bytes(available.worker_memory)
    if available.is_uniform:
        return f"{available.workers} x {threads} threads, {memory} each"
    return (
        f"{available.workers} with {available.threads} threads; the tightest has "
        f"{threads} and {memory}"
    )


def _describe_blocks(layout: Layout) -> str:
    if layout.staged:
        route = "staged"
    elif layout.reads_per_chunk == 1:
        route = "read in place"
    else:
        route = f"each chunk read {layout.reads_per_chunk} times"
    count = tiling.chunk_count(layout.partition.tiles)
    blocks = f"{count} of up to {format_bytes(layout.step_bytes)}"
    return f"{layout.field.name}: {blocks}, {route}"
