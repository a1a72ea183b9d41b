"""The choice of single precision for products, and the error that it leaves in G.

Single precision is twice as fast. Only the products of one panel use it: the mean is removed before
them, and panels are added up in double precision.
"""

from collections.abc import Sequence

import numpy as np

from rvmd_dask.engine.field import Field, working_dtype

PRECISIONS = ("auto", "single", "double")
ROUNDING = 1e-7  # the relative error of a product in single precision, over the trace of G

# Below this many values, an exact solve in double precision costs about a second.
_LARGE_SIZE = 2**26
_SAFE_ENERGY = 1e-20, 1e30  # arbitrary margins within the range of float32
CHECKED_SNAPSHOTS = 16  # arbitrary


def resolve(precision: str, fields: Sequence[Field], method: str) -> str:
    """Return "single" or "double".

    "auto" is single for large data of 32 bits or fewer, unless the method is "memory".
    """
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
    """Return the dtype in which values are centred.

    Values that are wider than single precision are centred in double, and only then rounded.
    """
    wide = working_dtype(np.empty(0, dtype))
    narrow = single_dtype(wide)
    return narrow if wants_single and np.can_cast(dtype, narrow) else wide


def match_precision(factor: np.ndarray, panel: np.ndarray) -> np.ndarray:
    """Cast ``factor`` to single precision if the ``panel`` has it. It must not overflow there."""
    return factor.astype(single_dtype(factor.dtype), copy=False) if is_single(panel) else factor


def to_single_if_safe(panel: np.ndarray, energy: float) -> np.ndarray:
    """Cast the panel to single precision, if its sum of squares, ``energy``, is in range."""
    if _SAFE_ENERGY[0] < energy < _SAFE_ENERGY[1]:
        return panel.astype(single_dtype(panel.dtype), copy=False)
    return to_double(panel) if panel.any() else panel


def checked_rows(length: int) -> np.ndarray:
    """Return the snapshots whose products are repeated in double precision, to measure rounding."""
    return np.linspace(0, length - 1, min(CHECKED_SNAPSHOTS, length)).astype(int)


def relative_error(rounding: np.ndarray, length: int, energy: float) -> float:
    """Estimate ‖ΔG‖_F / trace(G), where ``energy`` is the trace and ``length`` is T.

    ``rounding`` holds the errors of a sample of G's entries, each times √T.
    """
    return float(np.sqrt(length * np.mean(np.abs(rounding / energy) ** 2)))
