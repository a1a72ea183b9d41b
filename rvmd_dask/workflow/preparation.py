"""The steps before any solve: check the input, plan the job, resume a checkpoint, and read."""

import functools
import logging
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from rvmd_dask.common import checks
from rvmd_dask.common.errors import keeping_warnings, warn
from rvmd_dask.common.keywords import ModeCount, ReadOptions, SolveOptions
from rvmd_dask.common.locations import Location
from rvmd_dask.engine import reachability, reading, resources
from rvmd_dask.engine.field import Preprocessing
from rvmd_dask.engine.graphs import blas
from rvmd_dask.engine.graphs.summaries import Summaries
from rvmd_dask.engine.planning.design import METHODS, Design, Workload, design
from rvmd_dask.engine.precision import PRECISIONS
from rvmd_dask.engine.reductions.missing_counts import mistook_gaps_for_lost
from rvmd_dask.inputs import notices, outliers, read_checks
from rvmd_dask.inputs.incomplete.holes import with_holes_missing
from rvmd_dask.inputs.provenance import Provenance
from rvmd_dask.inputs.snapshots import build_snapshots
from rvmd_dask.io import identity
from rvmd_dask.io.checkpoint import Checkpoint
from rvmd_dask.results import schema
from rvmd_dask.results.assemble import ResultBuilder
from rvmd_dask.solver.detection.thresholds import MAX_MODES
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import BOUNDARIES
from rvmd_dask.solver.settings import Settings
from rvmd_dask.workflow import filling_trials
from rvmd_dask.workflow.plan import Plan, plan_of, refuse_unless_solvable
from rvmd_dask.workflow.scan_and_stability import scan_requests
from rvmd_dask.workflow.solver_settings import make_request
from rvmd_dask.workflow.solving import Decomposer
from rvmd_dask.workflow.staging import scratch as scratch_space
from rvmd_dask.workflow.variable_reads import VariableReads

logger = logging.getLogger(__name__)

_ASSUMED_MODES = 10


class Preparation:
    """The snapshots with their checked options, ready to be planned or read.

    Constructing it reads no data and needs no cluster, so that wrong arguments fail early.
    """

    def __init__(self, data: xr.DataArray | xr.Dataset, options: ReadOptions) -> None:
        missing, boundary, scratch = options.missing, options.boundary, options.scratch
        self._standardize = checks.boolean("standardize", options.standardize)
        self._missing = checks.one_of("missing", missing, read_checks.MISSING)
        self._method = checks.one_of("method", options.method, METHODS)
        self._precision = checks.one_of("precision", options.precision, PRECISIONS)
        self._progress = options.progress
        self._issued = list(Provenance.of(data).warnings)
        with keeping_warnings(self._issued):
            self.snapshots = build_snapshots(data, options)
        time = self.snapshots.time
        self._preprocessing = Preprocessing(
            center=checks.boolean("center", options.center),
            fill_gaps=missing in ("mean", "fill"),
            time_weights=time.weights if time.spacing == "uneven" else None,
        )
        schema.refuse_clashes(self.snapshots)
        self.boundary = (
            None if boundary is None else checks.one_of("boundary", boundary, BOUNDARIES)
        )
        self._read_attrs = {
            "center": self._preprocessing.center,
            "standardize": self._standardize,
            "missing": missing,
            # Free and mirrored ends share one basis, and so one read.
            "boundary": time.sampling(boundary).basis.boundary,
        }
        self._may_stage = scratch is not False
        self._given_scratch = None
        if scratch is not None and not isinstance(scratch, bool):
            self._given_scratch = Location.of(scratch, options.storage_options)
        self._scratch = self._given_scratch or scratch_space.default_root()
        self._checkpoint = None
        if options.checkpoint is not None:
            known = identity.describe(self.snapshots) | self._read_attrs
            self._checkpoint = Checkpoint(
                Location.of(options.checkpoint, options.storage_options), known
            )
            self._checkpoint.require_method(self._method)
            self._checkpoint.require_precision(self._precision)
            if self._checkpoint.reading is not None:
                self._method = self._checkpoint.reading.method
                self._precision = self._checkpoint.reading.precision

    def check(self, n_modes: ModeCount | Sequence[int], options: SolveOptions) -> None:
        """Raise for a wrong argument of ``decompose`` or ``scan``, before any data is read."""
        scan_requests(self.snapshots.time, self.boundary, n_modes, options)

    def decompose(self, n_modes: ModeCount, options: SolveOptions) -> xr.Dataset:
        request = make_request(self.snapshots.time, self.boundary, n_modes, options)
        with closing(self.prepare(request.settings)) as decomposer:
            return decomposer.decompose(n_modes, options)

    def scan(self, n_modes: ModeCount | Sequence[int], options: SolveOptions) -> xr.Dataset:
        with closing(self.prepare()) as decomposer:
            return decomposer.scan(n_modes, options)

    def plan(self, n_modes: ModeCount, options: SolveOptions) -> Plan:
        settings = make_request(self.snapshots.time, self.boundary, n_modes, options).settings
        return plan_of(self._design(settings), settings, self.snapshots, self._summaries())

    def _summaries(self) -> Summaries:
        """Find the reductions, such as means, that the lazy input and its weights depend on."""
        quantities = self.snapshots.quantities
        weights = [q.weight.data for q in quantities if q.weight is not None and q.weight.chunks]
        return Summaries([each.field.data for each in quantities], weights)

    def _design(self, settings: Settings | None) -> Design:
        """Choose the method and the tiles, and check that the cluster and the scratch can serve.

        ``settings`` are those of the only solve that will follow, if that is known. If the default
        scratch directory is unusable, this warns and plans without scratch.
        """
        available = resources.resources()
        fields = [quantity.field for quantity in self.snapshots.quantities]
        if available.client is not None:
            resources.check_installation(available.client)
            graph = HighLevelGraph.merge(*(array.dask for each in fields for array in each.arrays))
            probes = [*reachability.checks_of(graph), *reachability.active_checks()]
            reachability.require_everywhere(probes, available.client)
        assumed_modes = min(_ASSUMED_MODES, self.snapshots.time.length)
        use = Workload(
            n_modes=(settings and settings.n_modes) or assumed_modes,
            # A checkpoint may serve more solves than this one.
            is_one_solve=settings is not None and self._checkpoint is None,
            is_accelerated=settings is None or settings.accelerate,
            missing=self._missing,
            precision=self._precision,
            can_stage=self._may_stage,
        )
        chosen = design(fields, self._method, available, use)
        if settings is not None:
            refuse_unless_solvable(chosen, settings.n_modes or 1)
        if not chosen.scratch_bytes and self._given_scratch is None:
            return chosen
        name = self._checkpoint.id if self._checkpoint else None
        obstacle = scratch_space.why_unusable(self._scratch, name, chosen.scratch_bytes)
        if obstacle is None:
            return chosen
        advice = "Set scratch to a directory or URL that all workers share"
        if self._given_scratch is not None:
            raise ValueError(f"Unusable scratch: {obstacle}. {advice}, or to False to go without.")
        chosen = design(fields, self._method, available, replace(use, can_stage=False))
        warn(f"No scratch space ({obstacle}), so the data is read {chosen.passes} times. {advice}.")
        return chosen

    def prepare(self, settings: Settings | None = None) -> Decomposer:
        """Read the data, or resume the checkpoint's read, and warn of what the read found.

        ``settings`` are those of the only solve that will follow, if that is known.
        """
        self.snapshots, of_holes = with_holes_missing(self.snapshots)
        chosen, checkpoint = self._design(settings), self._checkpoint
        logger.info("Method %s, because %s.", chosen.method, chosen.reason)
        early_notes = notices.label_notices(self.snapshots) + of_holes
        for notice in early_notes:
            warn(notice)
        if summaries := self._summaries():
            summaries.compute()
            self.snapshots = self.snapshots.with_arrays(summaries.put_into)
            chosen = chosen.with_fields([each.field for each in self.snapshots.quantities])
        state = (checkpoint and checkpoint.reading) or reading.Reading(
            chosen.method, precision=chosen.precision
        )
        chosen = reading.resumed(chosen, state)
        preprocessing = replace(self._preprocessing, is_single=chosen.precision == "single")
        name = checkpoint.id if checkpoint else None
        reads = VariableReads(chosen, preprocessing, self._scratch, name, self._progress)
        if checkpoint:
            measure = functools.partial(identity.sample_digests, sources=reads.sources)
            checkpoint.require_values(identity.choose_samples(self.snapshots), measure)
            if checkpoint.reading is None:
                checkpoint.save_reading(state)
        try:
            state = self._read(chosen, reads, state)
        except BaseException as error:
            # A ValueError is a fault of the data, which the next run would only meet again.
            reads.close(has_failed=not isinstance(error, ValueError))
            raise
        record = self._record(chosen, reads, state)
        # Keep the scratch files only if a later pass, for a product with G or for φ, needs them.
        max_modes = (settings and settings.n_modes) or MAX_MODES
        is_needed = any(reads.needs_copy_for_phi(each, max_modes) for each in chosen.layouts)
        if chosen.method != "streaming" and not is_needed:
            reads.close()
        attrs = self._read_attrs | {
            "method": chosen.method,
            "precision": chosen.precision,
            "rounding_error": state.rounding,
        }
        builder = ResultBuilder(
            self.snapshots,
            [functools.partial(reads.phi_and_mean, layout) for layout in chosen.layouts],
            state,
            record,
            attrs,
        )
        notes = notices.lost_frame_notices(self.snapshots, state.lost)
        notes += outliers.notices(self.snapshots, state.snapshot_energy, state.lost)
        notes += read_checks.notes(self.snapshots, state, self._missing, self._standardize)
        kept = self._issued + early_notes + notes
        decomposer = Decomposer(
            builder, self.boundary, kept, reads.close, checkpoint, self._progress
        )
        for note in notes:
            warn(note)
        return decomposer

    def _read(
        self, chosen: Design, reads: VariableReads, state: reading.Reading
    ) -> reading.Reading:
        """Finish the read in ``state``, and any further ones that gaps need; return the last."""
        reads.follow(state, is_finished=False)
        while len(state.counts_by_variable) < len(chosen.layouts):
            self._read_next_variable(chosen, reads, state)
        read_checks.require_energy(state.snapshot_energy.sum(), self._preprocessing.center)
        if self._missing == "fill" and not filling_trials.is_final(state):
            with blas.limited(1):
                state = filling_trials.next_reading(
                    state, self._record(chosen, reads, state), chosen
                )
            return self._read(chosen, reads, state)
        if self._needs_another_read(chosen, state):
            return self._read(chosen, reads, state.restarted())
        return state

    def _needs_another_read(self, chosen: Design, state: reading.Reading) -> bool:
        """Return whether the read treated gaps wrongly, since it did not yet know the lost frames.

        A lost frame is a snapshot that is NaN everywhere.
        """
        if chosen.method == "streaming":
            return state.known_lost is None and any("gaps" in each for each in state.counts)
        # A gap that is filled with the mean, and then centred, is as good as left out.
        if self._missing == "mean" and self._preprocessing.center:
            return False
        return any(mistook_gaps_for_lost(each, state.lost) for each in state.counts_by_variable)

    def _record(self, chosen: Design, reads: VariableReads, state: reading.Reading) -> Record:
        """Return the solver's input from a finished read; make later passes preprocess alike."""
        reads.follow(state, is_finished=True)
        sampling = self.snapshots.time.sampling(self.boundary, state.lost)
        products = [functools.partial(reads.product, layout) for layout in chosen.layouts]
        center = self._preprocessing.center
        return reading.record_of(
            state, products, reads.release_patterns, chosen, sampling, center, self._save
        )

    def _save(self, state: reading.Reading) -> None:
        if self._checkpoint:
            self._checkpoint.save_reading(state)

    def _read_next_variable(
        self, chosen: Design, reads: VariableReads, state: reading.Reading
    ) -> None:
        """Read the first unfinished variable, checking for faults and saving on the way."""
        index, quantities = len(state.counts_by_variable), self.snapshots.quantities

        def check_and_save(share: float) -> None:
            # Check the earlier variables again: a snapshot that is blank in one of them turns out
            # to be a gap if this variable has data there.
            for quantity, found in zip(quantities, state.counts, strict=False):
                done = share if quantity is quantities[index] else 1
                read_checks.check_sums(self.snapshots, quantity, found, self._missing, done)
            if share == 1:
                state.finish_variable(self._standardize, self.snapshots.time.weights)
            self._save(state)

        reading.read_variable(reads.reader(chosen.layouts[index]), chosen, state, check_and_save)
