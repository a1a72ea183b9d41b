"""The one read that turns the variables into an operator for the solver."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rvmd_dask.common.errors import warn
from rvmd_dask.engine import precision, tiling
from rvmd_dask.engine.passes import Passes
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.sums import gaps, kernels
from rvmd_dask.engine.sums.cleaning import Sums, settled
from rvmd_dask.solver.filling import Filling
from rvmd_dask.solver.problem import sketching
from rvmd_dask.solver.problem.operators import (
    Dense,
    Factored,
    Operator,
    Streamed,
    block_width,
    inner,
    probes,
)
from rvmd_dask.solver.problem.record import Record, spectrum_of
from rvmd_dask.solver.problem.sampling import Sampling

# The entries of a variable's sums that make the operator, and the power of the data in each.
_DEGREES = {"gram": 2, "snapshots": 1, "snapshot_energy": 2, "spectrum": 2}
_DEGREES |= {"sketch": 2, "rounding": 2} | dict.fromkeys(gaps.TRIAL_SUMS, 2)


@dataclass(frozen=True)
class Trials:
    """The reads that try a filling on values that are held out."""

    count: int = 0  # with the one under way
    error: float = 1.0  # of the last that was no worse, over that of the points' means
    energy: float = 0.0  # of the filled data in the last


@dataclass
class Reading:
    """How far the read has come: all that a checkpoint needs to go on from."""

    method: str
    total: Sums = field(default_factory=dict)  # over the finished variables, scaled
    counts_by_variable: list[Sums] = field(default_factory=list)  # one per finished variable
    partial: Sums = field(default_factory=dict)  # over the first blocks of the next variable
    blocks: int = 0
    chunks: tiling.Chunks = ()
    tiles: tiling.Chunks = ()
    known_lost: list[int] | None = None  # from an earlier read, if this is not the first
    precision: str = "double"
    is_sketched: bool = True  # a streamed read of format 1 was not
    filling: Filling | None = None
    is_trial: bool = False
    trials: Trials = Trials()
    best_filling: Filling | None = None  # to go back to, if this one does worse

    def again(self, **filled: Any) -> "Reading":
        """A new read of the same data, which knows the lost frames."""
        lost = np.flatnonzero(self.lost).tolist()
        return Reading(self.method, known_lost=lost, precision=self.precision, **filled)

    @property
    def trial_error(self) -> float:
        energy = float(self.total.get("held_energy", 0))
        return math.sqrt(self.total["held_error"] / energy) if energy else math.nan

    @property
    def rounding(self) -> float | None:
        """The error that single precision has left in G, over its trace."""
        if "rounding" not in self.total:
            return None
        energy = self.snapshot_energy
        return precision.error_of(self.total["rounding"], len(energy), energy.sum())

    @property
    def lost(self) -> np.ndarray:
        """The snapshots without any value so far."""
        seen = sum(each.get("seen", 0) for each in [*self.counts_by_variable, self.partial])
        return np.asarray(seen) == 0

    @property
    def findings(self) -> list[Sums]:
        """Each variable's counts, the current one included, with no lost frame among the gaps."""
        return [
            settled(each, self.lost) for each in [*self.counts_by_variable, self.partial] if each
        ]

    def total_of(self, count: str) -> Any:
        return sum(np.sum(counts.get(count, 0)) for counts in self.findings)

    def seen_share(self, layouts: tuple[Layout, ...]) -> float:
        """Of the values of those points and snapshots that have any."""
        points = sum(layout.field.points for layout in layouts)
        points += self.total_of("sparse_points") - self.total_of("masked_points")
        return float(1 - self.total_of("gaps") / (points * np.sum(~self.lost)))

    @property
    def snapshot_energy(self) -> np.ndarray:
        return _snapshot_energy(self.total)

    @property
    def scales(self) -> list[float]:
        return [float(counts["scale"]) for counts in self.counts_by_variable]

    def finish_variable(self, standardize: bool, weights: np.ndarray) -> None:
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
    return sums["snapshot_energy"]


def resumable(layout: Layout, reading: Reading, block_limit: int) -> Layout:
    """The layout with which the variable was begun, if these workers can go on with it."""
    if not reading.blocks:
        return layout
    earlier = layout.with_tiles(reading.tiles, layout.staged)
    fits = earlier.block_bytes <= max(layout.block_bytes, block_limit)
    if fits and reading.chunks == layout.field.space_chunks:
        return earlier
    warn(
        f"The read of {layout.field.name!r} starts over: the checkpoint's blocks belong to "
        "other chunks or to larger workers."
    )
    reading.partial, reading.blocks = {}, 0
    return layout


def read_variable(
    passes: Passes,
    layout: Layout,
    sampling: Sampling,
    reading: Reading,
    watch: Callable[[float], None],
) -> None:
    """Sum one variable into ``reading.partial``, and tell ``watch`` the share done."""
    kernel: kernels.Kernel = kernels.gram if reading.method == "gram" else kernels.snapshots
    signs = []
    if reading.method == "streaming":
        kernel = functools.partial(kernels.probed, functools.partial(spectrum_of, sampling))
        signs = [probes(block_width(sampling.length), sampling.length)]
    reading.chunks, reading.tiles = layout.field.space_chunks, layout.tiles

    def update(blocks: int, sums: Sums) -> None:
        reading.partial, reading.blocks = sums, blocks
        watch(blocks / tiling.count(layout.tiles))

    passes.run(
        layout, kernel, *signs, first_block=reading.blocks, start=reading.partial, watch=update
    )


def record_of(
    reading: Reading, passes: Passes, layouts: tuple[Layout, ...], sampling: Sampling
) -> Record:
    energy, scales = reading.snapshot_energy.sum(), reading.scales

    def product(rows: np.ndarray) -> np.ndarray:
        total = sum(
            passes.run(layout, kernels.product, rows)["product"] / (energy * scale**2)
            for layout, scale in zip(layouts, scales, strict=True)
        )
        return np.asarray(total)

    def read_sketch() -> np.ndarray:
        *firsts, points = np.cumsum([0, *(layout.field.points for layout in layouts)]).tolist()
        count = sketching.row_count(sampling.length, points, is_streamed=True)
        total = sum(
            passes.run(layout, functools.partial(kernels.signed_sums, first, count))["signed_sums"]
            / (np.sqrt(energy) * scale)
            for layout, first, scale in zip(layouts, firsts, scales, strict=True)
        )
        return np.asarray(total)

    kind = any(each.field.data.dtype.kind == "c" for each in layouts), passes.treatment.center
    credit = 1.0
    if reading.filling is not None and not reading.is_trial:
        credit = reading.filling.credit(reading.seen_share(layouts))
    if reading.method == "streaming":
        streamed = Streamed(
            product,
            read_sketch,
            sampling.length**2,
            block_width(sampling.length),
            precision.ROUNDING * (reading.precision == "single"),
            reading.total["sketch"] / energy if reading.is_sketched else None,
        )
        return Record(streamed, sampling, reading.total["spectrum"] / energy, *kind, credit)
    operator: Operator
    if reading.method == "gram":
        operator = Dense(reading.total["gram"] / energy)
    else:
        operator = Factored(reading.total["snapshots"] / np.sqrt(energy))
    spectrum = operator.gather(functools.partial(spectrum_of, sampling))
    return Record(operator, sampling, spectrum, *kind, credit)
