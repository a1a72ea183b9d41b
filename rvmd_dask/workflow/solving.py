"""Data that has been read once, and the solves that need no further read."""

import itertools
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np
import xarray as xr

from rvmd_dask.analysis.relating import spectral_pod
from rvmd_dask.analysis.relating.supplementary import with_supplementary
from rvmd_dask.common import checks, progress
from rvmd_dask.common.errors import warn
from rvmd_dask.common.keywords import ModeCount, SolveOptions, Sweep
from rvmd_dask.engine.graphs import blas
from rvmd_dask.io.checkpoint import Checkpoint
from rvmd_dask.results import conventions, diagnosis
from rvmd_dask.results.assemble import ResultBuilder
from rvmd_dask.results.result import NOTHING, Result
from rvmd_dask.solver import initial_modes, solve, stability
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.operators import Streamed
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.workflow import scan_and_stability
from rvmd_dask.workflow.solver_settings import SolveRequest, checked_mode_count, make_request

_SECONDS_BETWEEN_SAVES = 30
_SMALL_OPERATOR = 2000**2  # entries


class Decomposer:
    """``close`` removes any scratch files."""

    def __init__(
        self,
        builder: ResultBuilder,
        boundary: str | None,
        notes: list[str],
        release: Callable[[], None],
        checkpoint: Checkpoint | None,
        show_progress: bool | None,
    ) -> None:
        self.builder, self._boundary, self._notes = builder, boundary, notes
        self.close, self._checkpoint, self._show = release, checkpoint, show_progress
        self._time, self._record = builder.snapshots.time, builder.record

    def decompose(self, n_modes: ModeCount, options: SolveOptions) -> xr.Dataset:
        request = make_request(self._time, self._boundary, n_modes, options)
        products, is_auto = self._record.operator.products, request.settings.n_modes is None
        # The count comes with a start of its own, which only the greedy start can take over.
        blind = is_auto and request.attrs["init"] != "greedy"
        if blind and (count := self._auto_mode_count(request)):
            request = make_request(self._time, self._boundary, count, options)
        settings = request.settings
        run, was_stopped = self._solve(request, is_final=True)
        self._measure_energies()
        order = run.modes.order
        most = initial_modes.most_modes(self._record)
        messages = [
            *diagnosis.precision_warnings(run.modes, self.builder.reading.rounding),
            *(
                []
                if request.attrs["own_bandwidths"]
                else diagnosis.bandwidth_warnings(settings.alpha, self._time)
            ),
            *(diagnosis.count_warnings(run, self._time, most) if settings.n_modes is None else []),
            *([] if was_stopped else diagnosis.convergence_warnings(run, settings)),
            *diagnosis.degeneracy_warnings(run.modes[order], settings),
            *diagnosis.alias_warnings(run.modes[order], self._record.sampling, self._time),
        ]
        alpha = float(run.modes.alpha[run.modes.energy.argmax()]) if len(order) else settings.alpha
        attrs = {
            "decomposition": "rvmd",
            "mode_choice": diagnosis.describe_mode_choice(run, self._time) if is_auto else None,
            "left_over": diagnosis.describe_remainders(run, self._time),
            "alpha": alpha,
            "bandwidth": float(bandwidth_of(alpha)) / self._time.step if alpha else None,
            "products": self._record.operator.products - products,
        }
        sampling = self._record.grid_of(run.modes)
        return self._result(run, order, sampling, attrs | request.attrs, messages)

    def pod(self, n_modes: int) -> xr.Dataset:
        run = solve.pod(self._record, checked_mode_count(n_modes, self._time))
        messages = diagnosis.precision_warnings(run.modes, self.builder.reading.rounding)
        messages += diagnosis.degeneracy_warnings(run.modes)
        if not run.converged:
            messages.append(
                "The weakest POD modes have not converged: see field_error. Ask for fewer."
            )
        attrs = {"decomposition": "pod", "alpha": 0.0}
        return self._result(run, np.arange(n_modes), self._record.sampling, attrs, messages)

    def spod(self, segment: int | None, n_modes: int) -> xr.Dataset:
        return spectral_pod.spod(self.builder, segment, n_modes)

    def scan(self, n_modes: ModeCount | Sequence[int], options: SolveOptions) -> xr.Dataset:
        grid = scan_and_stability.scan_requests(self._time, self._boundary, n_modes, options)
        if grid[0][0].settings.n_modes is None:
            if not (count := self._auto_mode_count(grid[0][0])):
                raise ValueError(f"{NOTHING} Give n_modes (--modes) to scan anyway.")
            grid = scan_and_stability.scan_requests(self._time, self._boundary, count, options)
        requests = list(itertools.chain.from_iterable(grid))
        with progress.bar(self._show, "scanning", iterable=requests, unit="run") as pending:
            summaries, n_cancelling = [], 0
            for each in pending:
                run, _ = self._solve(each)
                summaries.append(scan_and_stability.summarise_run(self.builder, run))
                n_cancelling += bool(diagnosis.cancellation_warnings(run.modes))
        scan = scan_and_stability.scan_dataset(self.builder, grid, summaries)
        if failed := int((scan["converged"] == 0).sum()):
            warn(
                f"{failed} of {len(summaries)} runs have not converged; see the variable 'converged'."
            )
        if n_cancelling:
            warn(
                f"In {n_cancelling} of {len(summaries)} runs some modes cancel, so that their energies add "
                "up to more than their sum holds. Decompose with those settings to see which."
            )
        return scan

    def stability(self, modes: xr.Dataset, trials: int, seed: int) -> xr.Dataset:
        result = Result(modes)
        self._measure_energies()
        b = scan_and_stability.solver_projections(self.builder, result)
        count, seed = checks.whole("trials", trials), checks.whole("seed", seed, least=0)
        frequency = result.centres * self._time.step
        c = np.nan_to_num(result.coefficient).conj() * self._record.sampling.sqrt_weights
        runs = stability.trials(self._record, b, c, frequency, result.settings, count, seed)
        with (
            progress.bar(self._show, "trials", iterable=runs, total=count, unit="run") as pending,
            self._blas_limit(),
        ):
            return scan_and_stability.stability_dataset(
                result, np.array(list(pending)) / self._time.step
            )

    def _measure_energies(self) -> None:
        """Make each snapshot's energy exact, if no product with G has done so yet."""
        operator = self._record.operator
        if isinstance(operator, Streamed) and self.builder.reading.has_estimated_energies:
            operator.remembered(np.zeros((0, self._record.sampling.length)))

    def _blas_limit(self) -> AbstractContextManager[None]:
        """BLAS threads only slow small products down, and by far on a busy machine."""
        is_small = self._record.operator.size < _SMALL_OPERATOR
        return blas.limited(1) if is_small else nullcontext()

    def _auto_mode_count(self, request: SolveRequest) -> int:
        with self._blas_limit():
            seeds = initial_modes.chosen_seeds(self._record, request.settings)
        return sum(len(seed.c) for seed in seeds)

    def _result(
        self,
        run: solve.Run,
        order: np.ndarray,
        sampling: Sampling,
        attrs: dict[str, Any],
        messages: list[str],
    ) -> xr.Dataset:
        for message in messages:
            warn(message)
        modes = self.builder.result(run, order, sampling, attrs, self._notes + messages)
        return conventions.conforming(with_supplementary(modes, self.builder))

    def _solve(self, request: SolveRequest, is_final: bool = False) -> tuple[solve.Run, bool]:
        """Return the run, and whether the callback stopped it."""
        settings, checkpoint, operator = request.settings, self._checkpoint, self._record.operator
        saved_at, saved_products, was_stopped = time.monotonic(), operator.products, False

        def after_sweep(run: solve.Run) -> bool:
            nonlocal saved_at, saved_products, was_stopped
            bar.set_postfix_str(f"change {run.change[-1]:.1e}, tol {settings.tol:g}", refresh=False)
            bar.update()
            is_expensive = isinstance(operator, Streamed) and operator.products > saved_products
            if checkpoint and (
                is_expensive or time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES
            ):
                checkpoint.save_run(settings, run)
                saved_at, saved_products = time.monotonic(), operator.products
            if request.callback is not None:
                frequency = run.frequency[-1] / self._time.step
                state = Sweep(len(run.change), frequency, run.change[-1], run.objective[-1])
                was_stopped = bool(request.callback(state))
            return was_stopped

        resume = checkpoint.load_run(settings) if checkpoint else None
        with progress.bar(self._show, "solving", unit=" sweeps") as bar, self._blas_limit():
            run = solve.solve(self._record, settings, after_sweep, resume)
        if checkpoint and is_final and not was_stopped:  # so that the write of φ can resume too
            with suppress(PermissionError):
                checkpoint.save_run(settings, run)
        return solve.as_reported(run, settings), was_stopped
