"""``Prepared``: the keywords and docstrings that users see. It hands over to ``solving``."""

from collections.abc import Sequence
from typing import Self

import xarray as xr

from rvmd_dask.common import checks
from rvmd_dask.common.keywords import Callback, ModeCount, SolveOptions, Start
from rvmd_dask.workflow.solving import Solves


class Prepared:
    """The outcome of ``data.rvmd.prepare()``; not to be constructed directly.

    With ``method="streaming"`` each solve reads the data again. What it leaves on the workers or
    in scratch stays until ``close``, the end of a ``with`` block, or garbage collection.
    """

    def __init__(self, solves: Solves) -> None:
        self._solves = solves

    def __repr__(self) -> str:
        snapshots = self._solves.builder.snapshots
        names = ", ".join(each.field.name for each in snapshots.quantities)
        return f"<Prepared {names}: {snapshots.time.length} snapshots, method={self.method!r}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Free what is kept on the workers, and remove any scratch files."""
        self._solves.close()

    @property
    def method(self) -> str:
        """The method in use: ``"gram"``, ``"memory"`` or ``"streaming"``."""
        return self._solves.builder.reading.method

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
        return self._solves.decompose(n_modes, SolveOptions.among(locals()))

    def pod(self, n_modes: int) -> xr.Dataset:
        """The POD modes by falling energy, labelled like an RVMD result.

        ``frequency`` is the centre of each coefficient's spectrum.
        """
        return self._solves.pod(n_modes)

    def spod(self, segment: int | None = None, n_modes: int = 3) -> xr.Dataset:
        """The spectral POD by Welch's method, with Hann windows that overlap by half.

        Args:
            segment: The snapshots in a window; by default a power of two near a fifth of a run.
            n_modes: The ranks to keep at each frequency. There are at most as many as windows.

        Returns:
            ``energy`` over ``frequency`` and ``rank``, in the units of ``psd``; Welch's spectrum
            ``psd``, which is the sum over all ranks; and the complex patterns ``phi``, of unit
            weighted norm. Select frequencies before you load those: it takes a read of the data.
        """
        return self._solves.spod(segment, n_modes)

    def psd(self) -> xr.DataArray:
        """The data's spatially averaged PSD; its sum times the bin width is the mean variance."""
        return self._solves.builder.psd()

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
        return self._solves.scan(n_modes, SolveOptions.among(locals()))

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
        return self._solves.stability(modes, trials, seed)
