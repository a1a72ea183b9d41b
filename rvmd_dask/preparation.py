"""From labelled data to an operator: check, plan, resume, read."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, TypedDict

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

from rvmd_dask import checks
from rvmd_dask.engine import cluster, landmarks, origins, reading
from rvmd_dask.engine import scratch as scratch_space
from rvmd_dask.engine.cleaning import guessed_wrong
from rvmd_dask.engine.field import Treatment
from rvmd_dask.engine.forecast import Plan, plan_of, refuse_unless_solvable
from rvmd_dask.engine.passes import Passes
from rvmd_dask.engine.plan import METHODS, Design, design
from rvmd_dask.engine.precision import PRECISIONS
from rvmd_dask.engine.summaries import Summaries
from rvmd_dask.errors import warn
from rvmd_dask.inputs import census, notices, outliers
from rvmd_dask.inputs.snapshots import snapshots_of
from rvmd_dask.inputs.weights import Weights
from rvmd_dask.io import identity
from rvmd_dask.io.checkpoint import Checkpoint
from rvmd_dask.locations import Location, PathLike, StorageOptions
from rvmd_dask.prepared import Prepared
from rvmd_dask.request import AUTO, DecomposeOptions, ModeCount, request_of
from rvmd_dask.results import schema
from rvmd_dask.results.assemble import Labeller
from rvmd_dask.solver.counting import MOST_MODES
from rvmd_dask.solver.sampling import BOUNDARIES
from rvmd_dask.solver.solve import Settings
from rvmd_dask.studies import scan_requests

_USUAL_MODES = 10


class PrepareOptions(TypedDict, total=False):
    dim: Hashable | None
    runs: Hashable | None
    weights: Weights
    center: bool
    standardize: bool
    missing: str
    time_unit: str | None
    boundary: str | None
    method: str
    precision: str
    checkpoint: PathLike | None
    scratch: PathLike | bool | None
    storage_options: StorageOptions
    progress: bool | None


class AllOptions(PrepareOptions, DecomposeOptions, total=False):
    pass


def decompose(
    data: xr.DataArray | xr.Dataset, n_modes: ModeCount = AUTO, **options: Any
) -> xr.Dataset:
    preparation, rest = _split(data, options)
    # Raises now for a wrong argument, rather than after the read.
    request = request_of(preparation.snapshots.time, preparation.boundary, n_modes, **rest)
    with preparation.run(request.settings) as prepared:
        return prepared.decompose(n_modes, **rest)


def scan(
    data: xr.DataArray | xr.Dataset, n_modes: ModeCount | Sequence[int] = AUTO, **options: Any
) -> xr.Dataset:
    preparation, rest = _split(data, options)
    scan_requests(preparation.snapshots.time, preparation.boundary, n_modes, **rest)
    with preparation.run() as prepared:
        return prepared.scan(n_modes, **rest)


def plan(data: xr.DataArray | xr.Dataset, n_modes: ModeCount | None = None, **options: Any) -> Plan:
    preparation, rest = _split(data, options)
    time = preparation.snapshots.time
    request = request_of(time, preparation.boundary, AUTO if n_modes is None else n_modes, **rest)
    return preparation.plan(request.settings)


def check(data: xr.DataArray | xr.Dataset, n_modes: Any = AUTO, **options: Any) -> None:
    """Raise for a wrong argument of ``decompose`` or ``scan``, with no cluster needed."""
    preparation, rest = _split(data, options)
    scan_requests(preparation.snapshots.time, preparation.boundary, n_modes, **rest)


def prepare(data: xr.DataArray | xr.Dataset, **options: Any) -> Prepared:
    checks.keywords(options, PrepareOptions.__annotations__)
    return Preparation(data, **options).run()


def _split(
    data: xr.DataArray | xr.Dataset, options: dict[str, Any]
) -> tuple["Preparation", dict[str, Any]]:
    checks.keywords(options, AllOptions.__annotations__)
    own = {name: options[name] for name in options.keys() & PrepareOptions.__annotations__}
    return Preparation(data, **own), {name: options[name] for name in options.keys() - own.keys()}


class Preparation:
    """Checked arguments. Nothing is read until ``run``."""

    def __init__(
        self,
        data: xr.DataArray | xr.Dataset,
        *,
        dim: Hashable | None = None,
        runs: Hashable | None = None,
        weights: Weights = None,
        center: bool = True,
        standardize: bool = False,
        missing: str = "raise",
        time_unit: str | None = None,
        boundary: str | None = None,
        method: str = "auto",
        precision: str = "auto",
        checkpoint: PathLike | None = None,
        scratch: PathLike | bool | None = None,
        storage_options: StorageOptions = None,
        progress: bool | None = None,
    ) -> None:
        self._standardize = checks.flag("standardize", standardize)
        self._missing = checks.choice("missing", missing, census.MISSING)
        self._method = checks.choice("method", method, METHODS)
        self._precision = checks.choice("precision", precision, PRECISIONS)
        self._progress = progress
        self.snapshots = snapshots_of(data, dim, weights, time_unit, runs, self._standardize)
        time = self.snapshots.time
        self._treatment = Treatment(
            checks.flag("center", center),
            missing == "mean",
            time.weights if time.spacing == "uneven" else None,
        )
        schema.refuse_clashes(self.snapshots)
        self.boundary = (
            None if boundary is None else checks.choice("boundary", boundary, BOUNDARIES)
        )
        self._sampling = time.sampling(boundary)
        self._settings = {
            "center": self._treatment.center,
            "standardize": self._standardize,
            "missing": missing,
            "boundary": self._sampling.basis.boundary,  # free ends need the same read as mirrored
        }
        self._may_stage = scratch is not False
        self._chosen_scratch = None
        if scratch is not None and not isinstance(scratch, bool):
            self._chosen_scratch = Location.of(scratch, storage_options)
        self._scratch = self._chosen_scratch or scratch_space.default_root()
        self._checkpoint = None
        if checkpoint is not None:
            described = identity.description(self.snapshots) | self._settings
            self._checkpoint = Checkpoint(Location.of(checkpoint, storage_options), described)
            self._checkpoint.require_method(method)
            self._checkpoint.require_precision(precision)
            if self._checkpoint.reading is not None:
                self._method = self._checkpoint.reading.method
                self._precision = self._checkpoint.reading.precision

    def plan(self, solve: Settings) -> Plan:
        chosen, count = (
            self._design(solve),
            solve.n_modes or min(_USUAL_MODES, self.snapshots.time.length),
        )
        return plan_of(
            chosen, count, solve.n_modes is None, self._treatment.fill_gaps, bool(self._summaries())
        )

    def _summaries(self) -> Summaries:
        quantities = self.snapshots.quantities
        weights = [q.weight.data for q in quantities if q.weight is not None and q.weight.chunks]
        return Summaries([each.field.data for each in quantities], weights)

    def _design(self, solve: Settings | None) -> Design:
        """``solve`` is the only one that will follow, if that is known."""
        have = cluster.resources()
        fields = [quantity.field for quantity in self.snapshots.quantities]
        if have.client is not None:
            cluster.check_installation(have.client)
            graph = HighLevelGraph.merge(*(array.dask for each in fields for array in each.arrays))
            places = [*origins.landmarks_of(graph), *landmarks.demanded()]
            landmarks.require_everywhere(places, have.client)
        # The paper's iteration takes a product per sweep, and a checkpoint may serve more solves.
        is_one_solve = solve is not None and solve.accelerate and self._checkpoint is None
        plan = functools.partial(
            design, fields, self._method, self._precision, have, is_one_solve=is_one_solve
        )
        chosen = plan(self._may_stage)
        if solve is not None:
            refuse_unless_solvable(chosen, solve.n_modes or 1, solve.n_modes is None)
        if not chosen.scratch_bytes and self._chosen_scratch is None:
            return chosen
        name = self._checkpoint.id if self._checkpoint else None
        obstacle = scratch_space.obstacle(self._scratch, name, chosen.scratch_bytes)
        if obstacle is None:
            return chosen
        cure = "Set scratch to a directory or URL that all workers share"
        if self._chosen_scratch is not None:
            raise ValueError(f"Unusable scratch: {obstacle}. {cure}, or to False to go without.")
        chosen = plan(False)
        warn(f"No scratch space ({obstacle}), so the data is read {chosen.passes} times. {cure}.")
        return chosen

    def run(self, solve: Settings | None = None) -> Prepared:
        chosen, checkpoint = self._design(solve), self._checkpoint
        self._treatment = replace(self._treatment, is_single=chosen.precision == "single")
        for notice in (early := notices.before_the_read(self.snapshots)):
            warn(notice)
        if summaries := self._summaries():
            summaries.compute()
            self.snapshots = self.snapshots.with_arrays(summaries.put_into)
            chosen = chosen.with_fields([each.field for each in self.snapshots.quantities])
        name = checkpoint.id if checkpoint else None
        passes = Passes(chosen, self._treatment, self._scratch, name, self._progress)
        sources = {layout.field.name: passes.sources(layout) for layout in chosen.layouts}
        state = (checkpoint and checkpoint.reading) or reading.Reading(
            chosen.method, precision=chosen.precision
        )
        if checkpoint:
            measure = functools.partial(identity.sampled, sources=sources)
            checkpoint.require_values(identity.choose_samples(self.snapshots), measure)
            if checkpoint.reading is None:
                checkpoint.save_reading(state)
        try:
            state = self._read(chosen, passes, state)
            census.refuse_no_energy(state.snapshot_energy.sum(), self._treatment.center)
        except BaseException:
            passes.close()
            raise
        most = (solve and solve.n_modes) or MOST_MODES
        is_needed = any(passes.needs_scratch_for_phi(each, most) for each in chosen.layouts)
        if chosen.method != "streaming" and not is_needed:
            passes.close()
        passes.treatment = replace(self._treatment, lost=state.lost)
        sampling = self.snapshots.time.sampling(self.boundary, state.lost)
        record = reading.record_of(state, passes, chosen.layouts, sampling)
        labeller = Labeller(
            self.snapshots,
            [functools.partial(passes.lift, layout) for layout in chosen.layouts],
            state,
            record,
            self._settings
            | {
                "method": chosen.method,
                "precision": chosen.precision,
                "rounding_error": state.rounding,
            },
        )
        notes = notices.of_lost_frames(self.snapshots, state.lost)
        notes += outliers.notices(self.snapshots, state.snapshot_energy, state.lost)
        notes += census.notes(self.snapshots, state.findings, self._missing, self._standardize)
        prepared = Prepared(
            labeller, self.boundary, early + notes, passes.close, checkpoint, self._progress
        )
        for note in notes:
            warn(note)
        return prepared

    def _read(self, chosen: Design, passes: Passes, state: reading.Reading) -> reading.Reading:
        if state.known_lost is not None:
            lost = np.isin(np.arange(self.snapshots.time.length), state.known_lost)
            passes.treatment = replace(self._treatment, lost=lost)
        while len(state.censuses) < len(chosen.layouts):
            self._read_next(chosen, passes, state)
        # A gap that is filled with the mean, and then centred, is as good as left out.
        is_harmless = self._missing == "mean" and self._treatment.center
        if is_harmless or not any(guessed_wrong(each, state.lost) for each in state.censuses):
            return state
        again = reading.Reading(
            state.method, known_lost=np.flatnonzero(state.lost).tolist(), precision=state.precision
        )
        return self._read(chosen, passes, again)

    def _read_next(self, chosen: Design, passes: Passes, state: reading.Reading) -> None:
        index, checkpoint = len(state.censuses), self._checkpoint
        layout = reading.resumable(chosen.layouts[index], state, chosen.block_limit)
        quantities = self.snapshots.quantities

        def judge_and_save(share: float) -> None:
            # The earlier variables too: their blank snapshots are gaps if this one has data there.
            for quantity, found in zip(quantities, state.findings, strict=False):
                done = share if quantity is quantities[index] else 1
                census.refuse_faults(self.snapshots, quantity, found, self._missing, done)
            if share == 1:
                state.finish_variable(self._standardize, self.snapshots.time.weights)
            if checkpoint:
                checkpoint.save_reading(state)

        reading.read_variable(passes, layout, self._sampling, state, judge_and_save)
