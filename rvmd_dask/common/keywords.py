"""The user's keywords, bundled on their way from the accessor or the command to their checks.

This module loads nothing beyond xarray. The docstring of ``decompose`` explains each keyword.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Final, Literal, Self

import numpy as np
import xarray as xr

from rvmd_dask.common.path_types import PathLike, StorageOptions

AUTO: Final = "auto"
ModeCount = int | Literal["auto"]
Start = str | Sequence[float] | np.ndarray | xr.DataArray | xr.Dataset
Weight = xr.DataArray | str | float
Weights = Weight | Mapping[Hashable, Weight] | xr.Dataset | None


@dataclass(frozen=True)
class Sweep:
    """The state that a ``callback`` gets after each sweep, which is one update of all modes.

    Attributes
    ----------
    sweep : int
        The number of sweeps so far.
    frequency : numpy.ndarray
        The centre of each mode's filter, in cycles per unit of time. The modes are in the order in
        which they were started, which need not be that of the result.
    change : float
        The relative change of each mode in this sweep, summed over the modes. ``tol`` bounds it.
    objective : float
        The value of the objective over the data's energy, which is 1 with no modes.

    Examples
    --------
    Follow a mode from the frequency 4 to a tone at 5:

    >>> import numpy as np, xarray as xr, rvmd_dask
    >>> t = np.arange(400) / 100
    >>> data = xr.DataArray(np.cos(2 * np.pi * 5 * t), {"time": t})
    >>> sweeps = []
    >>> modes = data.rvmd.decompose(init=[4], bandwidth=2, callback=sweeps.append)
    >>> sweeps[0].sweep, sweeps[-1].frequency.round(1), bool(sweeps[-1].change < 1e-5)
    (1, array([5.]), True)
    """

    sweep: int
    frequency: np.ndarray
    change: float
    objective: float


Callback = Callable[[Sweep], bool | None] | None


@dataclass(frozen=True)
class _Options:
    @classmethod
    def from_mapping(cls, given: Mapping[str, Any]) -> Self:
        """Return the options from those entries of ``given`` that name a field; ignore the rest."""
        return cls(**{each.name: given[each.name] for each in fields(cls) if each.name in given})


@dataclass(frozen=True)
class ReadOptions(_Options):
    """The keywords of ``prepare``. To change one means to read the data again."""

    dim: Hashable | None = None
    runs: Hashable | None = None
    weights: Weights = None
    center: bool = True
    standardize: bool = False
    missing: str = "raise"
    time_unit: str | None = None
    boundary: str | None = None
    method: str = "auto"
    precision: str = "auto"
    checkpoint: PathLike | None = None
    scratch: PathLike | bool | None = None
    storage_options: StorageOptions = None
    progress: bool | None = None


@dataclass(frozen=True)
class SolveOptions(_Options):
    """The keywords of one solve. For a scan, ``alpha`` and ``bandwidth`` may be lists."""

    alpha: float | Sequence[float] | None = None
    bandwidth: float | Sequence[float] | None = None
    init: Start = "greedy"
    max_frequency: float | None = None
    seed: int = 0
    tol: float | None = None
    max_sweeps: int = 10_000
    accelerate: bool = True
    tie_pairs: bool | None = None
    callback: Callback = None
