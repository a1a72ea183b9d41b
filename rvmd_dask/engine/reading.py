"""The first read, which reduces the variables to an operator for the solver.

The methods differ in what they sum over the points:

- "gram" sums G itself, (T, T). It is exact, and suits many points and few snapshots.
- "memory" gathers the snapshots, (n_points, T). It is exact, and suits few points.
- "streaming" sums a random sketch of few rows, (m, T). It suits data for which neither fits, or
  which would have to be copied. Each exact product with G then reads the data again.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rvmd_dask.common.errors import warn
from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.passes import Passes
from rvmd_dask.engine.planning.design import Design, Layout
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reductions import gaps, kernels
from rvmd_dask.engine.reductions.cleaning import Sums, without_lost_frames
from rvmd_dask.engine.resources import resources
from rvmd_dask.engine.streaming import first_read, missing_counts
from rvmd_dask.engine.streaming.in_place import InPlace
from rvmd_dask.solver.filling import Filling
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.operators import Dense, Factored, Operator, Streamed, inner
from rvmd_dask.solver.problem.record import Record, spectrum_of
from rvmd_dask.solver.problem.sampling import Sampling

# The sums that are added over the variables, and the power of the data in each.
_DEGREES = {"gram": 2, "snapshots": 1, "signed_sums": 1, "snapshot_energy": 2}
_DEGREES |= {"estimated_energy": 2, "rounding": 2} | dict.fromkeys(gaps.TRIAL_SUMS, 2)


@dataclass(frozen=True)
class Trials:
    """The progress of the reads that test a filling on held-out values."""

    count: int = 0  # including the current one
    error: float = 1.0  # the trial_error of the last trial that was no worse
    energy: float = 0.0  # of the filled data in the last trial


@dataclass
class Reading:
    """The state of a read, which is all that a checkpoint needs to resume it.

    A variable's sums are of two kinds. Those named in ``_DEGREES`` are scaled and added over the
    variables. The others, such as the counts of missing values, are kept for each variable.
    """

    method: str
    total: Sums = field(default_factory=dict)  # over the finished variables, scaled
    counts_by_variable: list[Sums] = field(default_factory=list)  # one per finished variable
    partial: Sums = field(default_factory=dict)  # over the blocks done of the current variable
    blocks: int = 0  # the blocks or slabs done of the current variable
    chunks: tiling.Chunks = ()  # with the tiles, how that variable was divided
    tiles: tiling.Chunks = ()
    known_lost: list[int] | None = None  # the lost snapshots, if an earlier read has found them
    precision: str = "double"
    filling: Filling | None = None
    is_trial: bool = False
    trials: Trials = Trials()
    best_filling: Filling | None = None  # the fallback if the current filling does worse
    provisional: Sums = field(default_factory=dict)  # the counts of a streamed read so far

    def restarted(self, **filled: Any) -> "Reading":
        """Return the start of a new read of the same data, which knows the lost snapshots."""
        lost = np.flatnonzero(self.lost).tolist()
        return Reading(self.method, known_lost=lost, precision=self.precision, **filled)

    @property
    def trial_error(self) -> float:
        """Return the RMS error on held-out values over that of the points' means, or NaN."""
        energy = float(self.total.get("held_energy", 0))
        return math.sqrt(self.total["held_error"] / energy) if energy else math.nan

    @property
    def rounding(self) -> float | None:
        """Return the Frobenius norm of G's error from single precision, over its trace."""
        if "rounding" not in self.total:
            return None
        energy = self.snapshot_energy
        return precision.relative_error(self.total["rounding"], len(energy), energy.sum())

    @property
    def lost(self) -> np.ndarray:
        """Return a mask (T,) of the snapshots that have had no value so far."""
        return np.asarray(sum(each["seen"] for each in self._counts)) == 0

    @property
    def _counts(self) -> list[Sums]:
        current = self.provisional or self.partial
        return [*self.counts_by_variable, current] if current else self.counts_by_variable

    @property
    def counts(self) -> list[Sums]:
        """Return each variable's counts so far, in which lost snapshots do not count as gaps."""
        return [without_lost_frames(each, self.lost) for each in self._counts]

    def total_of(self, count: str) -> Any:
        """Return the sum of one of the counts over all variables."""
        return sum(np.sum(counts.get(count, 0)) for counts in self.counts)

    def observed_fraction(self, layouts: tuple[Layout, ...]) -> float:
        """Return the fraction of values present, not counting masked points or lost snapshots."""
        points = sum(layout.field.points for layout in layouts)
        points += self.total_of("sparse_points") - self.total_of("masked_points")
        return float(1 - self.total_of("gaps") / (points * np.sum(~self.lost)))

    @property
    def snapshot_energy(self) -> np.ndarray:
        return _snapshot_energy(self.total)

    @property
    def has_estimated_energies(self) -> bool:
        """Return whether only the sum of ``snapshot_energy`` is exact, as before any product."""
        return "estimated_energy" in self.total and "snapshot_energy" not in self.total

    @property
    def scales(self) -> list[float]:
        return [float(counts["scale"]) for counts in self.counts_by_variable]

    def finish_variable(self, standardize: bool, weights: np.ndarray) -> None:
        """Move ``partial`` into the totals. ``weights`` (T,) are those of the snapshots.

        With ``standardize``, the variable is scaled to a mean energy of 1 per snapshot.
        """
        per_snapshot = _snapshot_energy(self.partial)
        scale = 1.0
        if standardize and per_snapshot.any():
            scale = np.sqrt(per_snapshot.sum() / weights[self.partial["seen"] > 0].sum())
        counts = {name: value for name, value in self.partial.items() if name not in _DEGREES}
        for name in _DEGREES.keys() & self.partial.keys():
            scaled = self.partial[name] / scale ** _DEGREES[name]
            self.total = kernels.add(self.total, {name: scaled})
        self.counts_by_variable.append(
            counts | {"scale": np.array(scale), "energy": per_snapshot.sum()}
        )
        self.partial, self.blocks = {}, 0


def _snapshot_energy(sums: Sums) -> np.ndarray:
    if "gram" in sums:
        return sums["gram"].diagonal().real
    if "snapshots" in sums:
        return inner(sums["snapshots"].T, sums["snapshots"].T)
    return sums["snapshot_energy" if "snapshot_energy" in sums else "estimated_energy"]


def read_variable(
    passes: Passes, design: Design, reading: Reading, on_progress: Callable[[float], None]
) -> None:
    """Sum the next variable into ``reading.partial``, and report the fraction that is done."""
    index = len(reading.counts_by_variable)
    layout = design.layouts[index]
    points = [each.field.points for each in design.layouts]
    count = sketching.row_count(layout.field.length, sum(points), is_streamed=True)
    numbering = first_read.Numbering(sum(points[:index]), count)
    if isinstance(passes, InPlace):
        _read_in_place(passes, layout, numbering, reading, on_progress)
        return
    by_method: dict[str, kernels.Kernel] = {
        "gram": kernels.gram,
        "memory": kernels.snapshots,
        "streaming": functools.partial(kernels.sketch, numbering.first, count),
    }
    if reading.blocks:
        earlier = layout.with_tiles(reading.tiles, layout.staged)
        fits = earlier.block_bytes <= max(layout.block_bytes, design.block_limit)
        if _resume_or_restart(reading, layout, layout.field.space_chunks, fits):
            layout = earlier
    reading.chunks, reading.tiles = layout.field.space_chunks, layout.tiles

    def update(blocks: int, sums: Sums) -> None:
        reading.partial, reading.blocks = sums, blocks
        on_progress(blocks / tiling.chunk_count(layout.tiles))

    kernel = by_method[reading.method]
    passes.run(
        layout, kernel, first_block=reading.blocks, start=reading.partial, on_progress=update
    )


def _read_in_place(
    passes: InPlace,
    layout: Layout,
    numbering: first_read.Numbering,
    reading: Reading,
    on_progress: Callable[[float], None],
) -> None:
    data = layout.field.data
    partition = passes.partition_for_sketch(layout, numbering.count)
    if reading.blocks:
        earlier = Partition(reading.tiles[3:], *reading.tiles[:3])
        limit = max(partition.step_size, resources().task_memory() // 3 // data.itemsize)
        if _resume_or_restart(reading, layout, data.chunks, earlier.step_size <= limit):
            partition = earlier
    reading.chunks = data.chunks
    # A checkpoint has one entry for the tiles, so the rest of the partition is stored before them.
    grouping = partition.steps, partition.steps_per_task, partition.tiles_per_task
    reading.tiles = (*grouping, *partition.tiles)

    def update(tasks: int, sums: Sums) -> None:
        reading.partial, reading.blocks = sums, tasks
        if tasks == partition.task_count:
            reading.partial = first_read.finalize(sums, passes.preprocessing)
        else:
            reading.provisional = missing_counts.provisional_counts(
                sums, len(data), passes.preprocessing
            )
        on_progress(tasks / partition.task_count)
        reading.provisional = {}

    passes.sketch(layout, partition, numbering, reading.blocks, reading.partial, update)


def _resume_or_restart(reading: Reading, layout: Layout, chunks: tiling.Chunks, fits: bool) -> bool:
    """Return whether the variable can resume as it was begun. If not, warn and reset it."""
    if fits and reading.chunks == chunks:
        return True
    warn(
        f"The read of {layout.field.name!r} starts over: the checkpoint's blocks belong to "
        "other chunks or to larger workers."
    )
    reading.partial, reading.blocks = {}, 0
    return False


def record_of(
    reading: Reading,
    passes: Passes,
    layouts: tuple[Layout, ...],
    sampling: Sampling,
    save: Callable[[Reading], None],
) -> Record:
    """Return the solver's view of a finished read, with G scaled to a trace of 1.

    ``save`` is called when a product has replaced the estimated energies of the snapshots.
    """
    energy = reading.snapshot_energy.sum()
    sizes = np.sqrt(energy) * np.array(reading.scales)

    def product(rows: np.ndarray, keep_patterns: bool) -> np.ndarray:
        total: Sums = {}
        for layout, size in zip(layouts, sizes, strict=True):
            sums = passes.product(layout, rows / size, keep_patterns)
            total = kernels.add(total, {"product": sums["product"] / size})
            if reading.has_estimated_energies:
                total = kernels.add(total, {"energy": sums["snapshot_energy"] / size**2})
        if "energy" in total:
            reading.total["snapshot_energy"] = total["energy"] / total["energy"].sum() * energy
            save(reading)
        return total["product"]

    is_complex = any(each.field.data.dtype.kind == "c" for each in layouts)
    power_correction = 1.0
    if reading.filling is not None and not reading.is_trial:
        power_correction = reading.filling.power_correction(reading.observed_fraction(layouts))
    stored: Dense | Factored
    if reading.method == "gram":
        stored = Dense(reading.total["gram"] / energy)
    else:
        rows = reading.total["snapshots" if reading.method == "memory" else "signed_sums"]
        stored = Factored(rows / np.sqrt(energy))
    operator: Operator = stored
    if reading.method == "streaming" and isinstance(stored, Factored):
        rounding = precision.ROUNDING if reading.precision == "single" else 0.0
        operator = Streamed(product, passes.release_patterns, stored.factor, rounding)
    spectrum = stored.gather(functools.partial(spectrum_of, sampling))
    return Record(
        operator, sampling, spectrum, is_complex, passes.preprocessing.center, power_correction
    )
