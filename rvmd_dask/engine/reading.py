"""The first read, which reduces the variables to an operator for the solver.

The methods differ in what they sum over the points:

- "gram" sums G itself, (T, T). It is exact, and suits many points and few snapshots.
- "memory" gathers the snapshots, (n_points, T). It is exact, and suits few points.
- "streaming" sums a random sketch of few rows, (m, T). It suits data for which neither fits, or
  which would have to be copied. Each exact product with G then reads the data again.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rvmd_dask.common.errors import warn
from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.field import Field
from rvmd_dask.engine.passes import first_pass
from rvmd_dask.engine.passes.reader import Reader
from rvmd_dask.engine.planning.design import Design, Layout
from rvmd_dask.engine.planning.partitioning import Partition
from rvmd_dask.engine.reductions import first_read, gaps, missing_counts
from rvmd_dask.engine.reductions.checksums import Checksums
from rvmd_dask.engine.reductions.sums import Sums, add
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
    partial: Sums = field(default_factory=dict)  # over the tasks done of the current variable
    tasks_done: int = 0
    chunks: tiling.Chunks = ()  # with the partition, how that variable was divided
    partition: Partition | None = None
    known_lost: list[int] | None = None  # the lost snapshots, if an earlier read has found them
    precision: str = "double"
    filling: Filling | None = None
    is_trial: bool = False
    trials: Trials = Trials()
    best_filling: Filling | None = None  # the fallback if the current filling does worse
    checksums: dict[str, Checksums] = field(default_factory=dict)  # by the variable's name
    provisional: Sums = field(default_factory=dict)  # the counts of the current variable so far

    def restarted(self, **filled: Any) -> "Reading":
        """Return the start of a new read of the same data, which knows the lost snapshots."""
        lost = np.flatnonzero(self.lost).tolist()
        kept: dict[str, Any] = {"precision": self.precision, "checksums": self.checksums}
        return Reading(self.method, known_lost=lost, **kept, **filled)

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
        return [missing_counts.without_lost_frames(each, self.lost) for each in self._counts]

    def total_of(self, count: str) -> Any:
        """Return the sum of one of the counts over all variables."""
        return sum(np.sum(counts.get(count, 0)) for counts in self.counts)

    def observed_fraction(self, fields: Sequence[Field]) -> float:
        """Return the fraction of values present, not counting masked points or lost snapshots."""
        points = sum(each.points for each in fields)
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
            is_seen = self.partial["seen"] > 0
            if self.filling is not None:  # which fills this variable's blank snapshots too
                is_seen = ~np.isin(np.arange(len(weights)), self.known_lost or [])
            scale = np.sqrt(per_snapshot.sum() / weights[is_seen].sum())
        counts = {name: value for name, value in self.partial.items() if name not in _DEGREES}
        for name in _DEGREES.keys() & self.partial.keys():
            scaled = self.partial[name] / scale ** _DEGREES[name]
            self.total = add(self.total, {name: scaled})
        self.counts_by_variable.append(
            counts | {"scale": np.array(scale), "energy": per_snapshot.sum()}
        )
        self.partial, self.tasks_done = {}, 0


def _snapshot_energy(sums: Sums) -> np.ndarray:
    if "gram" in sums:
        return sums["gram"].diagonal().real
    if "snapshots" in sums:
        return inner(sums["snapshots"].T, sums["snapshots"].T)
    return sums["snapshot_energy" if "snapshot_energy" in sums else "estimated_energy"]


def resumed(design: Design, reading: Reading) -> Design:
    """Return the design with the tasks that a half-read variable was begun with.

    If those no longer suit, this warns and resets that variable in the ``reading``.
    """
    if not reading.tasks_done or reading.partition is None:
        return design
    layouts, index = list(design.layouts), len(reading.counts_by_variable)
    layout = layouts[index]
    earlier = Layout.of(layout.field, reading.partition, layout.staged)
    fits = earlier.step_bytes <= max(layout.step_bytes, design.block_limit)
    if fits and reading.chunks == layout.field.data.chunks:
        layouts[index] = earlier
    else:
        warn(
            f"The read of {layout.field.name!r} starts over: the checkpoint's tasks belong to "
            "other chunks or to larger workers."
        )
        reading.partial, reading.tasks_done = {}, 0
    return replace(design, layouts=tuple(layouts))


def read_variable(
    reader: Reader, design: Design, reading: Reading, on_progress: Callable[[float], None]
) -> None:
    """Sum the next variable into ``reading.partial``, and report the fraction that is done."""
    index, preprocessing = len(reading.counts_by_variable), reader.preprocessing
    layout, length = design.layouts[index], reader.field.length
    points = [each.points for each in design.fields]
    rows = sketching.row_count(length, sum(points), is_streamed=True)
    kernels: dict[str, first_read.Kernel] = {
        "gram": first_read.gram,
        "memory": first_read.snapshots,
        "streaming": first_read.Sketch(sum(points[:index]), rows),
    }
    partition = layout.partition
    if design.is_in_place and not reading.tasks_done and not reader.loads_incrementally:
        partition = partition.ungrouped()
    reading.chunks, reading.partition = layout.field.data.chunks, partition

    def update(tasks: int, sums: Sums) -> None:
        reading.partial, reading.tasks_done = sums, tasks
        if tasks == partition.task_count:
            reading.partial = first_read.finalize(sums, preprocessing)
            found = reader.checksums.with_sums(reading.partial.pop("checksums"))
            reading.checksums[layout.field.name] = found
        else:
            reading.provisional = missing_counts.provisional_counts(sums, length, preprocessing)
        on_progress(tasks / partition.task_count)
        reading.provisional = {}

    kernel = kernels[reading.method]
    first_pass.read(reader, partition, kernel, reading.tasks_done, reading.partial, update)


def record_of(
    reading: Reading,
    products: Sequence[Callable[[np.ndarray, bool], Sums]],
    release_patterns: Callable[[], None],
    design: Design,
    sampling: Sampling,
    is_centred: bool,
    save: Callable[[Reading], None],
) -> Record:
    """Return the solver's view of a finished read, with G scaled to a trace of 1.

    ``products`` has a function for each variable, which multiplies rows with its G and may keep
    the patterns. ``save`` is called when a product has replaced the snapshots' estimated energies.
    """
    energy, fields = reading.snapshot_energy.sum(), design.fields
    sizes = np.sqrt(energy) * np.array(reading.scales)

    def product(rows: np.ndarray, keep_patterns: bool) -> np.ndarray:
        total: Sums = {}
        for multiply, size in zip(products, sizes, strict=True):
            sums = multiply(rows / size, keep_patterns)
            total = add(total, {"product": sums["product"] / size})
            if reading.has_estimated_energies:
                total = add(total, {"energy": sums["snapshot_energy"] / size**2})
        if "energy" in total:
            reading.total["snapshot_energy"] = total["energy"] / total["energy"].sum() * energy
            save(reading)
        return total["product"]

    is_complex = any(each.data.dtype.kind == "c" for each in fields)
    power_correction = 1.0
    if reading.filling is not None and not reading.is_trial:
        power_correction = reading.filling.power_correction(reading.observed_fraction(fields))
    stored: Dense | Factored
    operator: Operator
    if reading.method == "gram":
        operator = stored = Dense(reading.total["gram"] / energy)
    elif reading.method == "memory":
        operator = stored = Factored(reading.total["snapshots"] / np.sqrt(energy))
    else:
        stored = Factored(sketch := reading.total["signed_sums"] / np.sqrt(energy))
        rounding = precision.ROUNDING if reading.precision == "single" else 0.0
        is_exact = len(sketch) >= sum(each.points for each in fields)
        sketches = sketching.compressed(sketch), sketching.folded(sketch)
        coherence = 0.0 if is_exact else 1 / len(sketch)
        operator = Streamed(product, release_patterns, *sketches, coherence, rounding)
    spectrum = stored.gather(functools.partial(spectrum_of, sampling))
    return Record(operator, sampling, spectrum, is_complex, is_centred, power_correction)
