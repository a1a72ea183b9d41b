"""The plan as users see it."""

from dataclasses import dataclass

from dask.utils import format_bytes

from rvmd_dask.engine import slabs, tiling
from rvmd_dask.engine.field import working_dtype
from rvmd_dask.engine.plan import Design


@dataclass(frozen=True, repr=False)
class Plan:
    """What a job will cost; print it.

    Attributes:
        method: The operator: ``"gram"``, ``"memory"`` or ``"streaming"``.
        passes: Reads of the input by ``prepare``.
        phi_passes: Reads of the input to compute φ.
        task_memory: Bytes that one task needs, about.
        client_memory: Bytes that the operator takes in this process, about.
        scratch_bytes: Scratch space needed.
    """

    method: str
    passes: int
    phi_passes: int
    task_memory: int
    client_memory: int
    scratch_bytes: int
    _text: str

    def __repr__(self) -> str:
        return self._text


def plan_of(design: Design, n_modes: int, fill_gaps: bool, has_summaries: bool) -> Plan:
    fields, have = [layout.field for layout in design.layouts], design.resources
    itemsize = working_dtype(*(field.data for field in fields)).itemsize
    per_point = slabs.lift_bytes(n_modes, itemsize, fill_gaps)
    lifts = max(tiling.visits(f.space_chunks, slabs.cut(f, per_point, have).tiles) for f in fields)
    size = format_bytes(sum(int(field.data.nbytes) for field in fields))
    further = ", 1 per product with G" if design.method == "streaming" else ""
    passes = design.passes + has_summaries
    first = " (1 for the means or other summaries in the input)" if has_summaries else ""
    memory = format_bytes(have.worker_memory)
    workers = f"{have.workers} x {have.threads_per_worker} threads, {memory} each"
    if not have.is_uniform:
        workers = (
            f"{have.workers} with {have.threads} threads; the tightest has "
            f"{have.threads_per_worker} and {memory}"
        )
    rows = [
        ("data", f"{fields[0].length} snapshots of {sum(f.points for f in fields)} points, {size}"),
        ("method", design.method),
        ("passes", f"{passes} to prepare{first}{further}, {lifts} for phi"),
        ("workers", workers),
        (
            "memory",
            f"{format_bytes(design.task_memory)} per task, "
            f"{format_bytes(design.sum_bytes)} in this process",
        ),
        ("scratch", format_bytes(design.scratch_bytes) if design.scratch_bytes else "none"),
    ]
    for layout in design.layouts:
        route = "read in place" if layout.visits == 1 else f"each chunk read {layout.visits} times"
        blocks = f"{tiling.count(layout.tiles)} of up to {format_bytes(layout.block_bytes)}"
        rows.append(
            ("blocks", f"{layout.field.name}: {blocks}, {'staged' if layout.staged else route}")
        )
    return Plan(
        design.method,
        passes,
        lifts,
        design.task_memory,
        design.sum_bytes,
        design.scratch_bytes,
        "\n".join(f"{name:<9}{text}" for name, text in rows),
    )
