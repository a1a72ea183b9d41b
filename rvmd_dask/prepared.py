"""Data that has been read once, and the solves that need no further read."""

import itertools
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, Self

import numpy as np
import xarray as xr

from rvmd_dask import checks, progress, studies
from rvmd_dask.engine.graphs import blas
from rvmd_dask.errors import warn
from rvmd_dask.io.checkpoint import Checkpoint
from rvmd_dask.options import Callback, ModeCount, SolveOptions, Start, Sweep
from rvmd_dask.request import Request, mode_count, request_of
from rvmd_dask.results import diagnosis
from rvmd_dask.results.assemble import Labeller
from rvmd_dask.results.result import NOTHING, Result
from rvmd_dask.solver import beginning, solve, stability
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.operators import Streamed
from rvmd_dask.solver.problem.sampling import Sampling

_SECONDS_BETWEEN_SAVES = 30
_SMALL_OPERATOR = 2000**2  # entries


class Prepared:
    """The outcome of ``data.rvmd.prepare()``; not to be constructed directly.

    With ``method="streaming"`` each solve does read the data again, and any scratch files stay
    until ``close``, the end of a ``with`` block, or garbage collection.
    """

    def __init__(
        self,
        labeller: Labeller,
        boundary: str | None,
        notes: list[str],
        release: Callable[[], None],
        checkpoint: Checkpoint | None,
        show_progress: bool | None,
    ) -> None:
        self._labeller, self._boundary, self._notes = labeller, boundary, notes
        self._release, self._checkpoint, self._show = release, checkpoint, show_progress
        self._time, self._record = labeller.snapshots.time, labeller.record

    def __repr__(self) -> str:
        names = ", ".join(each.field.name for each in self._labeller.snapshots.quantities)
        return f"<Prepared {names}: {self._time.length} snapshots, method={self.method!r}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove any scratch files now."""
        self._release()

    @property
    def method(self) -> str:
        """The operator in use: ``"gram"``, ``"memory"`` or ``"streaming"``."""
        return self._labeller.reading.method

    @checks.suggests_keywords
    def decompose(
        self,
        n_modes: ModeCount = "auto",
        *,
        alpha: float | None = None,
        bandwidth: float | None = None,
        init: Start = "greedy",
        max_frequency: float | None = None,
        seed: int = 0,
        tol: float | None = None,
        max_sweeps: int = 10_000,
        accelerate: bool = True,
        tie_pairs: bool | None = None,
        callback: Callback = None,
    ) -> xr.Dataset:
        """Find the modes. The arguments are those of ``data.rvmd.decompose``."""
        options = SolveOptions.among(locals())
        request = request_of(self._time, self._boundary, n_modes, options)
        products, is_counted = self._record.operator.products, request.settings.n_modes is None
        # The count comes with a start of its own, which only the greedy start can take over.
        blind = is_counted and request.attrs["init"] != "greedy"
        if blind and (count := self._count(request)):
            request = request_of(self._time, self._boundary, count, options)
        settings = request.settings
        run, was_stopped = self._solve(request, is_final=True)
        order = run.modes.order
        messages = [
            *diagnosis.of_rounding(run.modes, self._labeller.reading.rounding),
            *(
                []
                if request.attrs["own_bandwidths"]
                else diagnosis.of_bandwidth(settings.alpha, self._time)
            ),
            *(diagnosis.of_count(run, self._time) if settings.n_modes is None else []),
            *([] if was_stopped else diagnosis.of_convergence(run, settings)),
            *diagnosis.of_modes(run.modes[order], settings),
            *diagnosis.of_aliases(run.modes[order], self._record.sampling, self._time),
        ]
        alpha = float(run.modes.alpha[run.modes.energy.argmax()]) if len(order) else settings.alpha
        attrs = {
            "decomposition": "rvmd",
            "mode_choice": diagnosis.choice(run, self._time) if is_counted else None,
            "left_over": diagnosis.left_over(run, self._time),
            "alpha": alpha,
            "bandwidth": float(bandwidth_of(alpha)) / self._time.step if alpha else None,
            "products": self._record.operator.products - products,
        }
        sampling = self._record.grid_of(run.modes)
        return self._result(run, order, sampling, attrs | request.attrs, messages)

    def pod(self, n_modes: int) -> xr.Dataset:
        """The POD modes by falling energy, labelled like an RVMD result.

        ``frequency`` is the centre of each coefficient's spectrum.
        """
        run = solve.pod(self._record, mode_count(n_modes, self._time))
        messages = diagnosis.of_rounding(run.modes, self._labeller.reading.rounding)
        messages += diagnosis.of_modes(run.modes)
        if not run.converged:
            messages.append("The weakest POD modes have not converged. Ask for fewer.")
        attrs = {"decomposition": "pod", "alpha": 0.0}
        return self._result(run, np.arange(n_modes), self._record.sampling, attrs, messages)

    def psd(self) -> xr.DataArray:
        """The data's spatially averaged PSD; its sum times the bin width is the mean variance."""
        return self._labeller.psd()

    @checks.suggests_keywords
    def scan(
        self,
        n_modes: ModeCount | Sequence[int] = "auto",
        *,
        alpha: float | Sequence[float] | None = None,
        bandwidth: float | Sequence[float] | None = None,
        init: Start = "greedy",
        max_frequency: float | None = None,
        seed: int = 0,
        tol: float | None = None,
        max_sweeps: int = 10_000,
        accelerate: bool = True,
        tie_pairs: bool | None = None,
        callback: Callback = None,
    ) -> xr.Dataset:
        """Solve for every ``alpha`` (or ``bandwidth``) with every ``n_modes``.

        ``"auto"`` is the one number of modes that stands out at the first filter. The other
        arguments are those of ``decompose``.

        Returns:
            ``frequency``, ``energy`` and ``energy_ratio`` over (alpha, n_modes, mode), NaN
            beyond each run's modes, and ``objective``, ``energy_captured``, ``sweeps`` and
            ``converged`` over (alpha, n_modes).
        """
        options = SolveOptions.among(locals())
        grid = studies.scan_requests(self._time, self._boundary, n_modes, options)
        if grid[0][0].settings.n_modes is None:
            if not (count := self._count(grid[0][0])):
                raise ValueError(f"{NOTHING} Give n_modes (--modes) to scan anyway.")
            grid = studies.scan_requests(self._time, self._boundary, count, options)
        requests = list(itertools.chain.from_iterable(grid))
        with progress.bar(self._show, "scanning", iterable=requests, unit="run") as pending:
            cells, inflated = [], 0
            for each in pending:
                run, _ = self._solve(each)
                cells.append(studies.scan_cell(self._labeller, run))
                inflated += bool(diagnosis.of_energies(run.modes))
        scan = studies.scan_of(self._labeller, grid, cells)
        if failed := int((scan["converged"] == 0).sum()):
            warn(f"{failed} of {len(cells)} runs have not converged; see the variable 'converged'.")
        if inflated:
            warn(
                f"In {inflated} of {len(cells)} runs some modes cancel, so that their energies add "
                "up to more than their sum holds. Decompose with those settings to see which."
            )
        return scan

    def stability(self, modes: xr.Dataset, *, trials: int = 20, seed: int = 0) -> xr.Dataset:
        """Solve again from random starts and nearby α, and see which modes come back.

        Args:
            modes: A result from this data, or a selection of its modes.
            trials: The number of solves.
            seed: Of the random starts.

        Returns:
            Per mode, ``recurrence`` (the share of trials that found it; trust 0.8 and more)
            and ``frequency_spread`` (the standard deviation over those trials).
        """
        result = Result(modes)
        b = studies.projections_on(self._labeller, result)
        count, seed = checks.whole("trials", trials), checks.whole("seed", seed, least=0)
        frequency = result.centres * self._time.step
        runs = stability.trials(self._record, b, frequency, result.settings, count, seed)
        with (
            progress.bar(self._show, "trials", iterable=runs, total=count, unit="run") as pending,
            self._threads(),
        ):
            return studies.stability_of(result, np.array(list(pending)) / self._time.step)

    def _threads(self) -> AbstractContextManager[None]:
        """BLAS threads only slow small products down, and by far on a busy machine."""
        is_small = self._record.operator.size < _SMALL_OPERATOR
        return blas.limited(1) if is_small else nullcontext()

    def _count(self, request: Request) -> int:
        with self._threads():
            return len(beginning.standing_out(self._record, request.settings))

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
        return self._labeller.result(run, order, sampling, attrs, self._notes + messages)

    def _solve(self, request: Request, is_final: bool = False) -> tuple[solve.Run, bool]:
        """Return the run, and whether the callback stopped it."""
        settings, checkpoint, operator = request.settings, self._checkpoint, self._record.operator
        saved_at, saved_products, was_stopped = time.monotonic(), operator.products, False

        def watch(run: solve.Run) -> bool:
            nonlocal saved_at, saved_products, was_stopped
            bar.set_postfix_str(f"change {run.change[-1]:.1e}, tol {settings.tol:g}", refresh=False)
            bar.update()
            is_dear = isinstance(operator, Streamed) and operator.products > saved_products
            if checkpoint and (is_dear or time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES):
                checkpoint.save_run(settings, run)
                saved_at, saved_products = time.monotonic(), operator.products
            if request.callback is not None:
                frequency = run.frequency[-1] / self._time.step
                state = Sweep(len(run.change), frequency, run.change[-1], run.objective[-1])
                was_stopped = bool(request.callback(state))
            return was_stopped

        resume = checkpoint.load_run(settings) if checkpoint else None
        with progress.bar(self._show, "solving", unit=" sweeps") as bar, self._threads():
            run = solve.solve(self._record, settings, watch, resume)
        if checkpoint and is_final and not was_stopped:  # so that the write of φ can resume too
            with suppress(PermissionError):
                checkpoint.save_run(settings, run)
        return solve.as_reported(run, settings), was_stopped
