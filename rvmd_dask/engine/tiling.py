"""Arithmetic on Dask chunk tuples."""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

Chunks = tuple[tuple[int, ...], ...]
Slices = tuple[slice, ...]

_ENTRIES_AT_ONCE = 2**20  # arbitrary


def max_size(chunks: Chunks) -> int:
    """Return the number of elements in the largest chunk."""
    return math.prod(map(max, chunks))


def chunk_count(chunks: Chunks) -> int:
    return math.prod(map(len, chunks))


def spans(sizes: Sequence[int]) -> list[slice]:
    """Return consecutive slices of the given ``sizes``, from 0 on."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate(sizes, initial=0))]


def all_slices(chunks: Chunks) -> list[Slices]:
    """Return the slices of every chunk, in C order."""
    return list(itertools.product(*map(spans, chunks)))


def shape_of(slices: Slices) -> tuple[int, ...]:
    return tuple(span.stop - span.start for span in slices)


def flat_indices(slices: Slices, shape: tuple[int, ...]) -> np.ndarray:
    """Return where the elements of a part of an array lie in the whole, in C order."""
    indices = np.zeros(1, int)
    for span, size in zip(slices, shape, strict=True):
        indices = (size * indices[:, None] + np.arange(span.start, span.stop)).ravel()
    return indices


def even_sizes(size: int, parts: int) -> tuple[int, ...]:
    """Split ``size`` into at most ``parts`` nearly equal sizes."""
    parts = min(parts, size)
    return tuple(size // parts + (1 if index < size % parts else 0) for index in range(parts))


def segments(count: int) -> list[slice]:
    """Split ``count`` tasks into about 2√count groups. The factor 2 is arbitrary."""
    return spans(even_sizes(count, math.ceil(2 * math.sqrt(count))))


def merge(chunks: Chunks, limit: int) -> Chunks:
    """Join neighbouring chunks, last axis first, up to ``limit`` elements."""
    axes = list(chunks)
    for axis in reversed(range(len(axes))):
        max_length = limit // (max_size(tuple(axes)) // max(axes[axis]))
        groups: list[int] = []
        for size in filter(None, axes[axis]):
            if groups and groups[-1] + size <= max_length:
                groups[-1] += size
            else:
                groups.append(size)
        axes[axis] = tuple(groups)
    return tuple(axes)


def split(chunks: Chunks, limit: int) -> Chunks:
    """Split chunks, first axis first, down to ``limit`` elements."""
    axes = list(chunks)
    for axis in range(len(axes)):
        max_length = max(1, limit // (max_size(tuple(axes)) // max(axes[axis])))
        axes[axis] = tuple(
            piece
            for size in axes[axis]
            if size
            for piece in even_sizes(size, math.ceil(size / max_length))
        )
    return tuple(axes)


def reads_per_chunk(chunks: Chunks, tiles: Chunks) -> int:
    """Return the largest number of tiles that overlap any one chunk."""

    def along(sizes: tuple[int, ...], cuts: tuple[int, ...]) -> int:
        edges = list(itertools.accumulate(cuts))
        return max(len(overlapping(edges, span)) for span in spans(sizes))

    return math.prod(map(along, chunks, tiles))


def overlapping(ends: Sequence[int], span: slice) -> range:
    """Return the indices of the chunks that overlap ``span``, given where each chunk ends."""
    return range(bisect.bisect_right(ends, span.start), bisect.bisect_left(ends, span.stop) + 1)


def batches(points: np.ndarray, entries: int) -> Iterator[np.ndarray]:
    """Yield the ``points`` in batches, so that ``entries`` numbers for each take little memory."""
    size = max(16, _ENTRIES_AT_ONCE // entries)
    return (points[start : start + size] for start in range(0, len(points), size))
