"""A selection of a Zarr array, and how a task loads it."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from dask.typing import Key

from rvmd_dask.engine import tiling
from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.direct.chunks import ChunkFormat, Fetcher, Index, decoder_for
from rvmd_dask.engine.prefetch import MAX_REQUESTS, prefetched
from rvmd_dask.engine.reachability import ReachabilityCheck, annotate_read_errors

# xarray's CF decoding gets this arbitrary number of values at once, so its copies stay in cache.
_CF_BATCH = 2**17

# As in Zarr: the chunk's coordinates, the selection within it, and the selection in the output.
ChunkProjection = tuple[Index, tuple[Any, ...], tiling.Slices]


@dataclass(frozen=True)
class Region:
    """A lazy selection of a Zarr array: a ``Loadable`` that can be sliced and transposed."""

    chunks: ChunkFormat = field(compare=False)
    selections: tuple[range | int, ...]  # along each stored axis
    axes: tuple[int, ...]  # the stored axes that remain, in their new order
    dtype: np.dtype
    cf_decoders: tuple[Callable[[np.ndarray], np.ndarray], ...] = field(compare=False, default=())
    reachability_checks: tuple[ReachabilityCheck, ...] = field(compare=False, default=())
    prefetch_bytes: int = 0
    dependencies: frozenset[Key] = frozenset()

    @property
    def spans(self) -> list[range]:
        """Return the stored indices along each of the region's axes."""
        return [self.selections[axis] for axis in self.axes]  # type: ignore[misc]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans))

    def __getitem__(self, index: tuple[Any, ...]) -> Self:
        selections = list(self.selections)
        for axis, span, choice in zip(self.axes, self.spans, index, strict=True):
            selections[axis] = span[choice]
        axes = tuple(axis for axis in self.axes if isinstance(selections[axis], range))
        return replace(self, selections=tuple(selections), axes=axes)

    def transpose(self, order: Sequence[int]) -> Self:
        return replace(self, axes=tuple(self.axes[each] for each in order))

    def load(self, shared: object) -> np.ndarray:
        (values,) = self.load_each([self], shared)
        return values

    def load_each(self, regions: Sequence[Self], shared: object) -> Iterator[np.ndarray]:
        """Yield the values of ``regions`` of this array in one buffer, with prefetching."""
        chunks, all_projections = self.chunks, [list(each._projections()) for each in regions]
        fetcher = Fetcher(chunks.array, chunks.sharding, chunks.nbytes)
        buffer, decoder = Buffer(), _ChunkDecoder(self)
        indices = [index for of_region in all_projections for index, *_ in of_region]
        is_serial = chunks.are_large_files or len(indices) < 2
        ahead = 0 if is_serial else min(self.prefetch_bytes // chunks.nbytes, MAX_REQUESTS)
        # One buffer for each pending request, and one for the bytes that are being decoded.
        buffers = itertools.cycle([Buffer() for _ in range(ahead + 1)])
        requests = map(functools.partial, itertools.repeat(fetcher.fetch), indices, buffers)
        contents = prefetched(requests, ahead)
        for region, projections in zip(regions, all_projections, strict=True):
            values = buffer.shaped(region.shape, region.dtype)
            as_stored = values.transpose(np.argsort(region.axes))
            try:
                for index, chunk_selection, out_selection in projections:
                    with annotate_read_errors(f"chunk {index}"):
                        decoder.decode_into(
                            next(contents), chunk_selection, as_stored[out_selection]
                        )
            finally:  # a chunk that has moved may also look damaged
                fetcher.require_unmoved(index for index, *_ in projections)
            if region is regions[-1]:  # free the buffers before the caller computes
                del contents, fetcher, decoder, requests, buffers
            yield values

    def _projections(self) -> Iterator[ChunkProjection]:
        along = map(_projections_along, self.selections, self.chunks.shape)
        for choice in itertools.product(*along):
            index, chunk_selection, out_selection = zip(*choice, strict=True)
            yield index, chunk_selection, tuple(each for each in out_selection if each is not None)


def _projections_along(
    selection: range | int, size: int
) -> list[tuple[int, slice | int, slice | None]]:
    """Return the chunk index, chunk selection and output selection of each chunk along one axis."""
    if isinstance(selection, int):
        return [(*divmod(selection, size), None)]
    found: list[tuple[int, slice | int, slice | None]] = []
    done = 0
    while done < len(selection):
        index, start = divmod(selection[done], size)
        in_chunk = range(start, size if selection.step > 0 else -1, selection.step)[
            : len(selection) - done
        ]
        chunk_selection = slice(
            start, in_chunk.stop if in_chunk.stop >= 0 else None, selection.step
        )
        found.append((index, chunk_selection, slice(done, done + len(in_chunk))))
        done += len(in_chunk)
    return found


class _ChunkDecoder:
    def __init__(self, region: Region) -> None:
        self._region, self._chunks = region, region.chunks
        self._decode, self._buffer = decoder_for(region.chunks), Buffer()

    def decode_into(
        self, content: np.ndarray | None, chunk_selection: tuple[Any, ...], target: np.ndarray
    ) -> None:
        """Decode a selection of a chunk into ``target``. ``content`` is None if it is missing."""
        chunks, cf_decoders = self._chunks, self._region.cf_decoders
        if content is None:
            # The chunk may be missing only because this worker cannot see the store.
            for check in self._region.reachability_checks:
                check.require()
            whole = np.broadcast_to(chunks.fill_value, chunks.shape)
        elif self._can_decode_in_place(chunk_selection, target):
            return self._decode(content, target.reshape(-1).view("u1"))
        else:
            flat = self._buffer.shaped((math.prod(chunks.shape),), chunks.dtype)
            self._decode(content, flat.view("u1"))
            whole = flat.reshape(chunks.shape, order=chunks.order)
        values = whole[chunk_selection]
        sizes = tuple((size,) for size in values.shape)
        limit = _CF_BATCH if cf_decoders else values.size
        for batch in tiling.all_slices(tiling.split(sizes, limit)):
            unpacked = values[batch]
            for step in cf_decoders:
                unpacked = step(unpacked)
            target[batch] = unpacked
        return None

    def _can_decode_in_place(self, chunk_selection: tuple[Any, ...], target: np.ndarray) -> bool:
        chunks = self._chunks
        is_alike = (
            target.dtype == chunks.dtype and chunks.order == "C" and not self._region.cf_decoders
        )
        is_forward = all(isinstance(each, int) or each.step > 0 for each in chunk_selection)
        return (
            is_alike and is_forward and target.nbytes == chunks.nbytes and target.flags.c_contiguous
        )
