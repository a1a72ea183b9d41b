"""When products are made in single precision, and what error that leaves in G."""

from collections.abc import Sequence

import numpy as np

from rvmd_dask.engine.field import Field, working_dtype

PRECISIONS = ("auto", "single", "double")
ROUNDING = 1e-7  # of one product, over the trace of G

_LARGE_SIZE = 2**26  # values; below that, an exact solve in double precision costs a second or so
_SAFE_ENERGY = 1e-20, 1e30
CHECKED_SNAPSHOTS = 16  # snapshots


def resolve(precision: str, fields: Sequence[Field], method: str) -> str:
    if precision != "auto":
        return precision
    is_narrow = all(f.data.itemsize <= (8 if f.data.dtype.kind == "c" else 4) for f in fields)
    return "single" if is_narrow and is_large(fields) and method != "memory" else "double"


def is_large(fields: Sequence[Field]) -> bool:
    return bool(sum(field.data.size for field in fields) >= _LARGE_SIZE)


def single_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype("c8" if dtype.kind == "c" else "f4")


def to_double(values: np.ndarray) -> np.ndarray:
    return values.astype(np.result_type(values, float), copy=False)


def is_single(values: np.ndarray) -> bool:
    return values.dtype in (np.float32, np.complex64)


def panel_dtype(dtype: np.dtype, wants_single: bool) -> np.dtype:
    wide = working_dtype(np.empty(0, dtype))
    narrow = single_dtype(wide)
    return narrow if wants_single and np.can_cast(dtype, narrow) else wide


def match_precision(factor: np.ndarray, panel: np.ndarray) -> np.ndarray:
    return factor.astype(single_dtype(factor.dtype), copy=False) if is_single(panel) else factor


def to_single_if_safe(panel: np.ndarray) -> np.ndarray:
    """In single precision, unless its squares would overflow or vanish there."""
    energy = np.vecdot(panel, panel).real.sum()  # vdot would copy a panel that has strides
    if _SAFE_ENERGY[0] < energy < _SAFE_ENERGY[1]:
        return panel.astype(single_dtype(panel.dtype), copy=False)
    return to_double(panel) if panel.any() else panel


def checked_rows(length: int) -> np.ndarray:
    return np.linspace(0, length - 1, min(CHECKED_SNAPSHOTS, length)).astype(int)


def relative_error(rounding: np.ndarray, length: int, energy: float) -> float:
    """The Frobenius norm of G's error over its trace, from errors in products with rows of ±1."""
    return float(np.sqrt(length * np.mean(np.abs(rounding / energy) ** 2)))
