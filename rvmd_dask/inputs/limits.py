"""The sizes beyond which data is refused before anything of that size is built.

A damaged header can declare any shape. No real job comes near these.
"""

import math
from collections.abc import Sequence

from dask.utils import format_bytes
from distributed.system import MEMORY_LIMIT

from rvmd_dask.common.errors import InputError

MAX_SNAPSHOTS = 10**8  # beyond this the solver would need terabytes
MAX_DIM_SIZE = 2**32  # entries along a dimension
MAX_LABELS = 2**28  # entries along a dimension that has a coordinate, which xarray loads
MAX_BYTES = 2**50  # per variable
MAX_CHUNKS = 10**7  # beyond this Dask's graph alone would take tens of gigabytes
# Deflate compresses by at most 1032 to 1, and no other codec of these formats ten times better.
MAX_COMPRESSION = 10**4
_ALWAYS_ALLOWED = 2**26  # bytes

_REMEDY = "If that is not its size, the file is damaged: copy or write it again."


def require(what: object, count: int, limit: int, things: str) -> None:
    """Raise if ``what`` has more than ``limit`` of ``things``, such as "chunks"."""
    if count > limit:
        raise InputError(
            f"{what} has {count:,} {things}, and the limit is {limit:,}. {_REMEDY} Otherwise take "
            "a part of it."
        )


def require_array(
    what: object, shape: Sequence[int], itemsize: int, chunks: Sequence[int] | None = None
) -> None:
    """Raise if an array is too large even to be opened lazily and used in part."""
    require(what, max(shape, default=0), MAX_DIM_SIZE, "entries along one dimension")
    require(what, math.prod(map(int, shape)) * itemsize, MAX_BYTES, "bytes")
    for size, chunk in zip(shape, chunks or (), strict=False):
        require(what, size // max(1, chunk), MAX_CHUNKS, "chunks along one dimension")


def require_chunk(what: object, shape: Sequence[int], itemsize: int) -> None:
    """Raise if one chunk of this shape is too large to be read at once."""
    require_whole(f"A chunk of {what}", math.prod(map(int, shape)) * itemsize)


def require_whole(what: object, size: int, stored: int | None = None) -> None:
    """Raise if ``size`` bytes are too many to read at once from a file of ``stored`` bytes.

    The limit is the memory of the process, or what the file could hold in compressed form if that
    is less.
    """
    limit, name = MEMORY_LIMIT, "the memory of this process"
    if stored is not None and MAX_COMPRESSION * stored < limit:
        limit, name = MAX_COMPRESSION * stored, f"{MAX_COMPRESSION:,} times the size of the file"
    if size > max(limit, _ALWAYS_ALLOWED):
        raise InputError(
            f"{what} declares {format_bytes(size)} that must be read at once, and the limit is "
            f"{name}, {format_bytes(limit)}. {_REMEDY}"
        )
