"""The user's keywords, as they travel from the accessor and the command to where they are checked.

This loads nothing beyond xarray. The docstrings of the accessor say what each keyword means.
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
    """What a ``callback`` is shown after each sweep, which is one update of all modes.

    Attributes:
        sweep: Sweeps done so far.
        frequency: Central frequencies in the units of the result, in the order of the start.
        change: The summed relative change of the modes, which ``tol`` bounds.
        objective: The objective over the data's energy.
    """

    sweep: int
    frequency: np.ndarray
    change: float
    objective: float


Callback = Callable[[Sweep], bool | None] | None


@dataclass(frozen=True)
class _Options:
    @classmethod
    def among(cls, given: Mapping[str, Any]) -> Self:
        return cls(**{each.name: given[each.name] for each in fields(cls) if each.name in given})


@dataclass(frozen=True)
class ReadOptions(_Options):
    """Those of ``prepare``: to change one means to read the data again."""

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
    """Those of one solve. For a scan, the first two may be lists."""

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
