"""The engine's input: a variable, and how it is preprocessed."""

import dataclasses
import math
from dataclasses import dataclass

import dask.array as da
import numpy as np

from rvmd_dask.engine import tiling
from rvmd_dask.solver.filling import Filling


@dataclass(frozen=True)
class InvalidRanges:
    """The closed intervals of values that stand for missing ones."""

    spans: tuple[tuple[float, float], ...] = ()

    @property
    def smallest(self) -> float:
        """Return the least modulus of an invalid value."""
        return min((max(low, -high, 0) for low, high in self.spans), default=np.inf)

    def set_nan(self, values: np.ndarray) -> None:
        """Set the invalid values to NaN, in place."""
        if not self.spans or not values.size:
            return
        values = values.real  # real data may have been cast to the dtype of complex modes
        top = np.fmax.reduce(values, axis=None)
        spans = [span for span in self.spans if span[0] <= float(top)]
        bottom = float(np.fmin.reduce(values, axis=None)) if spans else 0
        for low, high in np.array(spans, float):
            if high >= bottom:
                values[(low <= values) & (values <= high)] = np.nan

    def with_nan(self, data: da.Array) -> da.Array:
        """Return a lazy floating-point copy with NaN for the invalid values."""
        if not self.spans:
            return data
        return data.map_blocks(self._blanked_copy, dtype=np.result_type(data.dtype, "f4"))

    def _blanked_copy(self, values: np.ndarray) -> np.ndarray:
        values = values.astype(np.result_type(values.dtype, "f4"))
        self.set_nan(values)
        return values


@dataclass(frozen=True)
class Field:
    """One variable of the shape (T, *space), with optional weights of the shape ``space``."""

    name: str
    data: da.Array
    weights: da.Array | None = None
    invalid: InvalidRanges = dataclasses.field(default=InvalidRanges(), kw_only=True)

    @property
    def arrays(self) -> list[da.Array]:
        return [self.data] if self.weights is None else [self.data, self.weights]

    @property
    def length(self) -> int:
        return int(self.data.shape[0])

    @property
    def points(self) -> int:
        return math.prod(self.data.shape[1:])

    @property
    def space_chunks(self) -> tiling.Chunks:
        return tuple(self.data.chunks[1:])


@dataclass(frozen=True)
class Preprocessing:
    """The treatment of each point's time series before any product.

    ``lost`` (T,) marks the snapshots that are NaN everywhere, once a read has found them. If there
    is a ``filling``, a point's gaps get its fit by those series, and ``is_trial`` holds some values
    out to test that fit. Otherwise, with ``fill_gaps``, they get the point's mean.
    """

    center: bool = True
    fill_gaps: bool = False
    time_weights: np.ndarray | None = None
    lost: np.ndarray | None = None
    is_single: bool = False  # whether products are in single precision
    filling: Filling | None = None
    is_trial: bool = False

    def snapshot_weights(self, length: int) -> np.ndarray:
        """Return the weight (T,) of each snapshot in a time mean, which is zero if it is lost."""
        weights = np.ones(length) if self.time_weights is None else self.time_weights
        return weights if self.lost is None else weights * ~self.lost


def working_dtype(*arrays: np.ndarray | da.Array) -> np.dtype:
    """Return float64 or complex128. Sums need it, since G squares the condition number."""
    return np.dtype(complex if any(array.dtype.kind == "c" for array in arrays) else float)
