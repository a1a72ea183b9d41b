"""The solves on data that has been read, with their warnings and labelled results."""

import itertools
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np
import scipy
import xarray as xr

from rvmd_dask.analysis.relating.supplementary import with_supplementary
from rvmd_dask.common import checks, progress
from rvmd_dask.common.errors import warn
from rvmd_dask.common.keywords import ModeCount, SolveOptions, Sweep
from rvmd_dask.engine.graphs import blas
from rvmd_dask.io.checkpoint import Checkpoint
from rvmd_dask.results import conventions, diagnosis
from rvmd_dask.results.assemble import ResultBuilder
from rvmd_dask.results.result import NO_MODES_MESSAGE, Result
from rvmd_dask.solver import initial_modes, solve, stability
from rvmd_dask.solver.detection.faint_lines import detection_limit
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.operators import Streamed
from rvmd_dask.workflow import scan_and_stability
from rvmd_dask.workflow.solver_settings import SolveRequest, checked_mode_count, make_request

_SECONDS_BETWEEN_SAVES = 30
_SMALL_OPERATOR = 2000**2  # the entries of the solver's matrix below which one BLAS thread is used


class Decomposer:
    """The implementation of ``Prepared``, which runs any number of solves on one read.

    ``notes`` are the warnings of the read, which each result records. ``release`` becomes
    ``close``; it frees what the workers hold and removes any scratch files.
    """

    def __init__(
        self,
        builder: ResultBuilder,
        boundary: str | None,
        notes: list[str],
        release: Callable[[], None],
        checkpoint: Checkpoint | None,
        show_progress: bool | None,
    ) -> None:
        self.builder = builder
        self.close = release
        self._boundary = boundary
        self._notes = notes
        self._checkpoint = checkpoint
        self._show = show_progress
        self._time = builder.snapshots.time
        self._record = builder.record

    def decompose(self, n_modes: ModeCount, options: SolveOptions) -> xr.Dataset:
        request = make_request(self._time, self._boundary, n_modes, options)
        products_before = self._record.operator.products
        is_auto = request.settings.n_modes is None
        # The greedy start begins from the detected modes. The other starts only take their number.
        needs_count = is_auto and request.attrs["init"] != "greedy"
        count, messages = self._auto_mode_count(request) if needs_count else (0, [])
        if count:
            request = make_request(self._time, self._boundary, count, options)
        settings = request.settings
        run, was_stopped = self._solve(request, is_final=True)
        self._measure_energies()
        order = run.modes.order
        messages += self._warnings(request, run, was_stopped)
        alpha = None if settings.has_own_filters else settings.alpha
        attrs = {
            "decomposition": "rvmd",
            "mode_choice": diagnosis.describe_mode_choice(run, self._time) if is_auto else None,
            "left_over": diagnosis.describe_remainders(run, self._time),
            "alpha": alpha,
            "bandwidth": float(bandwidth_of(alpha)) / self._time.step if alpha else None,
            "products": self._record.operator.products - products_before,
        }
        if isinstance(operator := self._record.operator, Streamed):
            attrs["detection_limit"] = detection_limit(self._record, operator.coherence)
        return self._result(run, order, attrs | request.attrs | {"tol": run.tol}, messages)

    def _warnings(self, request: SolveRequest, run: solve.Run, was_stopped: bool) -> list[str]:
        settings, modes = request.settings, run.modes[run.modes.order]
        messages = diagnosis.precision_warnings(modes, self.builder.reading.rounding)
        if not settings.has_own_filters:
            messages += diagnosis.bandwidth_warnings(settings.alpha, self._time)
        if settings.n_modes is None:
            max_modes = initial_modes.max_auto_modes(self._record)
            messages += diagnosis.count_warnings(run, self._time, max_modes)
        if not was_stopped:
            messages += diagnosis.convergence_warnings(run, settings)
        messages += diagnosis.degeneracy_warnings(modes, settings)
        messages += diagnosis.alias_warnings(modes, self._record.sampling, self._time)
        return messages

    def pod(self, n_modes: int) -> xr.Dataset:
        run = solve.pod(self._record, checked_mode_count(n_modes, self._time))
        messages = diagnosis.precision_warnings(run.modes, self.builder.reading.rounding)
        messages += diagnosis.degeneracy_warnings(run.modes)
        if not run.converged:
            messages.append(
                "The weakest POD modes have not converged: see field_error. Ask for fewer."
            )
        attrs = {"decomposition": "pod", "alpha": 0.0}
        return self._result(run, np.arange(n_modes), attrs, messages)

    def scan(self, n_modes: ModeCount | Sequence[int], options: SolveOptions) -> xr.Dataset:
        grid = scan_and_stability.scan_requests(self._time, self._boundary, n_modes, options)
        if grid[0][0].settings.n_modes is None:
            count, messages = self._auto_mode_count(grid[0][0])
            if not count:
                raise ValueError(f"{NO_MODES_MESSAGE} Give n_modes (--modes) to scan anyway.")
            for message in messages:
                warn(message)
            grid = scan_and_stability.scan_requests(self._time, self._boundary, count, options)
        requests = list(itertools.chain.from_iterable(grid))
        with progress.bar(self._show, "scanning", iterable=requests, unit="run") as pending:
            summaries, n_cancelling = [], 0
            for each in pending:
                run, _ = self._solve(each)
                summaries.append(scan_and_stability.summarise_run(self.builder, run))
                if diagnosis.cancellation_warnings(run.modes):
                    n_cancelling += 1
        scan = scan_and_stability.scan_dataset(self.builder, grid, summaries)
        n_runs = len(requests)
        if failed := int((scan["converged"] == 0).sum()):
            warn(f"{failed} of {n_runs} runs have not converged; see the variable 'converged'.")
        if n_cancelling:
            warn(
                f"In {n_cancelling} of {n_runs} runs some modes cancel, so that their energies add "
                "up to more than their sum holds. Decompose with those settings to see which."
            )
        return scan

    def stability(self, modes: xr.Dataset, trials: int, seed: int) -> xr.Dataset:
        result = Result(modes)
        self._measure_energies()
        b = scan_and_stability.solver_projections(self.builder, result)
        count = checks.integer("trials", trials)
        seed = checks.integer("seed", seed, least=0)
        frequency = result.centres * self._time.step
        c = np.nan_to_num(result.coefficient).conj() * self._record.sampling.sqrt_weights
        runs = stability.trials(self._record, b, c, frequency, result.settings, count, seed)
        with (
            progress.bar(self._show, "trials", iterable=runs, total=count, unit="run") as pending,
            self._threads(),
        ):
            return scan_and_stability.stability_dataset(
                result, np.array(list(pending)) / self._time.step
            )

    def _measure_energies(self) -> None:
        """Make the snapshots' energies exact, if streaming has only estimated them so far.

        Any product with the Gram matrix G measures them, so this takes one with no vectors.
        """
        operator = self._record.operator
        if isinstance(operator, Streamed) and self.builder.reading.has_estimated_energies:
            operator.apply_and_keep(np.zeros((0, self._record.sampling.length)))

    def _threads(self) -> AbstractContextManager[None]:
        """Limit BLAS to one thread for a small problem, or give the FFT as many for a large one.

        Threads only slow small products down, and by far on a busy machine.
        """
        if self._record.operator.size < _SMALL_OPERATOR:
            return blas.limited(1)
        return scipy.fft.set_workers(blas.thread_count())

    def _auto_mode_count(self, request: SolveRequest) -> tuple[int, list[str]]:
        """Return how many modes ``n_modes="auto"`` selects, and a warning if its limit binds."""
        with self._threads():
            detected = initial_modes.detected_guesses(self._record, request.settings)
            selected = initial_modes.select_guesses(self._record, request.settings)
        n_detected = sum(len(guess.c) for guess in detected)
        count = sum(len(guess.c) for guess in selected)
        is_limited = n_detected > count
        return count, [diagnosis.describe_count_limit(count, n_detected)] if is_limited else []

    def _result(
        self, run: solve.Run, order: np.ndarray, attrs: dict[str, Any], messages: list[str]
    ) -> xr.Dataset:
        """Issue the ``messages`` as warnings, and return the result Dataset, which records them."""
        for message in messages:
            warn(message)
        modes = self.builder.result(run, order, attrs, self._notes + messages)
        return conventions.conforming(with_supplementary(modes, self.builder))

    def _solve(self, request: SolveRequest, is_final: bool = False) -> tuple[solve.Run, bool]:
        """Solve, resuming from any checkpoint; return the run, and whether the callback stopped it.

        Progress is saved on the way. The finished run is saved only if ``is_final``.
        """
        settings, checkpoint, operator = request.settings, self._checkpoint, self._record.operator
        saved_at, saved_products = time.monotonic(), operator.products
        was_stopped = False

        def after_sweep(run: solve.Run) -> bool:
            nonlocal saved_at, saved_products, was_stopped
            bar.set_postfix_str(f"change {run.change[-1]:.1e}, tol {run.tol:g}", refresh=False)
            bar.update()
            # A product with a streamed G reads the data, which is too costly to lose.
            has_read = isinstance(operator, Streamed) and operator.products > saved_products
            is_due = time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES
            if checkpoint and (has_read or is_due):
                checkpoint.save_run(settings, run)
                saved_at, saved_products = time.monotonic(), operator.products
            if request.callback is not None:
                frequency = run.frequency[-1] / self._time.step
                state = Sweep(len(run.change), frequency, run.change[-1], run.objective[-1])
                was_stopped = bool(request.callback(state))
            return was_stopped

        resume = checkpoint.load_run(settings, self._record.sampling) if checkpoint else None
        with progress.bar(self._show, "solving", unit=" sweeps") as bar, self._threads():
            run = solve.solve(self._record, settings, after_sweep, resume)
        # With the finished solve in the checkpoint, an interrupted write of φ can resume too.
        if checkpoint and is_final and not was_stopped:
            with suppress(PermissionError):
                checkpoint.save_run(settings, run)
        with self._threads():
            return solve.as_reported(self._record, run, settings), was_stopped
