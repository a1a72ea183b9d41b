"""The reads of a job's variables, with any staged copies and the patterns that the workers keep."""

import collections
import uuid
from dataclasses import replace

import numpy as np

from rvmd_dask.common.locations import Location
from rvmd_dask.engine.field import Field, Preprocessing
from rvmd_dask.engine.graphs.source import Source
from rvmd_dask.engine.passes import products
from rvmd_dask.engine.passes.kept_patterns import KeptPatterns
from rvmd_dask.engine.passes.products import Patterns
from rvmd_dask.engine.passes.reader import Reader, sources_of
from rvmd_dask.engine.planning import partitioning
from rvmd_dask.engine.planning.design import Design, Layout
from rvmd_dask.engine.reading import Reading
from rvmd_dask.engine.reductions.checksums import Checksums, cells_of
from rvmd_dask.engine.reductions.sums import Sums
from rvmd_dask.workflow.staging import files, scratch
from rvmd_dask.workflow.staging.scratch import Scratch


class VariableReads:
    """A source of readers for the variables, which stages those that need it on their first use.

    A ``scratch_name`` lets a later run take up the files of one that has failed. ``follow`` must
    be called with the state of the read before anything is read.
    """

    def __init__(
        self,
        design: Design,
        preprocessing: Preprocessing,
        scratch_root: Location,
        scratch_name: str | None,
        show_progress: bool | None,
    ) -> None:
        self._design, self._preprocessing, self._show = design, preprocessing, show_progress
        self._root, self._name = scratch_root, scratch_name
        self._scratch: Scratch | None = None
        self._copies: dict[str, tuple[Field, list[Source]]] = {}
        self._kept: dict[str, list[KeptPatterns]] = collections.defaultdict(list)
        self.sources = {each.field.name: self._sources_of(each.field) for each in design.layouts}

    def _sources_of(self, field: Field) -> list[Source]:
        # What fits into one task is no risk to memory, and the scheduler reads it in parallel.
        is_inlined = field.data.nbytes > self._design.block_limit or self._design.is_in_place
        return sources_of(field, self._design.resources, is_inlined)

    def follow(self, state: Reading, is_finished: bool) -> None:
        """Make the next passes treat the data as the read in ``state`` does."""
        lost, length = state.lost if is_finished else None, self._design.fields[0].length
        if lost is None and state.known_lost is not None:
            lost = np.isin(np.arange(length), state.known_lost)
        self._preprocessing = replace(
            self._preprocessing, lost=lost, filling=state.filling, is_trial=state.is_trial
        )
        self._checksums, self._purpose = state.checksums, ""
        if state.filling is not None and not is_finished:
            stage = f"trial {state.trials.count}" if state.is_trial else "for good"
            self._purpose = f", filling its gaps ({stage})"

    def reader(self, layout: Layout, may_stage: bool = True) -> Reader:
        field, available, preprocessing = layout.field, self._design.resources, self._preprocessing
        checksums = self._checksums.get(field.name) or Checksums(field.name, cells_of(field))
        sources = self.sources[field.name]
        if layout.staged and may_stage:
            field, sources = self._copy_of(layout)
        needs_histories = preprocessing.filling is not None or (layout.staged and may_stage)
        histories = layout.partition if needs_histories else None
        shown = self._show, self._purpose
        return Reader(field, sources, available, preprocessing, checksums, *shown, histories)

    def _copy_of(self, layout: Layout) -> tuple[Field, list[Source]]:
        name, available = layout.field.name, self._design.resources
        if name not in self._copies:
            self._scratch = self._scratch or Scratch(self._root, self._name or uuid.uuid4().hex)
            values, *weights = self.sources[name]
            tiles = layout.partition.tiles
            copy = files.staged(name, values, tiles, self._scratch, available, self._show)
            self._copies[name] = replace(layout.field, data=copy), [Source(copy), *weights]
        return self._copies[name]

    def product(self, layout: Layout, rows: np.ndarray, keep_patterns: bool) -> Sums:
        """Multiply ``rows`` (k, T) with the variable's G, and keep its patterns if that is safe."""
        reader, kept = self.reader(layout), self._kept[layout.field.name]
        count = len(rows) + sum(len(each.rows) for each in kept)
        keeps = (
            keep_patterns
            and reader.histories is None
            and self._design.can_keep_patterns(count, [reader.loads_incrementally])
        )
        return products.product(reader, rows, kept if keeps else None)

    def release_patterns(self) -> None:
        self._kept.clear()

    def needs_copy_for_phi(self, layout: Layout, n_modes: int) -> bool:
        """Return whether φ is computed from the staged copy, which saves reading chunks again."""
        available, fill_gaps = self._design.resources, self._preprocessing.fill_gaps
        reads = partitioning.phi_reads(layout.field, n_modes, fill_gaps, available)
        is_filled = self._preprocessing.filling is not None
        return layout.staged and (is_filled or (n_modes > 0 and reads > 1))

    def phi_and_mean(self, layout: Layout, a: np.ndarray) -> Patterns:
        """Return φ = Q a and the time mean lazily, for ``a`` (K, T).

        They read the input when they are computed. If they need the staged copy, they are computed
        at once and staged themselves, so that the copy can be removed.
        """
        name, needs_copy = layout.field.name, self.needs_copy_for_phi(layout, len(a))
        stacked, observed = products.phi_and_mean(
            self.reader(layout, needs_copy), a, self._kept[name]
        )
        if not needs_copy:
            return Patterns(stacked, observed)
        place, available = Scratch(self._root, uuid.uuid4().hex), self._design.resources
        source, tiles = Source(stacked, inline=False), stacked.chunks[1:]
        stacked = files.staged(f"phi of {name}", source, tiles, place, available, self._show)
        place.wait_for_tasks()
        return Patterns(stacked, None if observed is None else np.asarray(observed))

    def close(self, has_failed: bool = False) -> None:
        """Free the workers, and remove the scratch files unless a failed run can resume."""
        self.release_patterns()
        self._copies.clear()
        if has_failed and self._name:
            if self._scratch:
                self._scratch.keep()
        elif self._scratch:
            self._scratch.close()
        elif self._name:  # a killed run may have left files that were not needed again
            scratch.directory_in(self._root, self._name).remove()
        self._scratch = None
