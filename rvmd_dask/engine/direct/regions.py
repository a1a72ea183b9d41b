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
from rvmd_dask.engine.direct.chunks import Chunks, Fetcher, Index, decoder_for
from rvmd_dask.engine.graphs.reachability import ReachabilityCheck, reading
from rvmd_dask.engine.prefetch import MOST_REQUESTS, prefetched

_SLAB = 2**17  # values that xarray unpacks at once, so that its copies stay in the cache

Piece = tuple[Index, tuple[Any, ...], tiling.Slices]  # a chunk, a part of it, and where that goes


@dataclass(frozen=True)
class Region:
    """It can be indexed and transposed like the array that it stands for."""

    chunks: Chunks = field(compare=False)
    picks: tuple[range | int, ...]  # along each stored axis
    axes: tuple[int, ...]  # the stored ones that are left, in their new order
    dtype: np.dtype
    unpacking: tuple[Callable[[np.ndarray], np.ndarray], ...] = field(compare=False, default=())
    reachability_checks: tuple[ReachabilityCheck, ...] = field(compare=False, default=())
    room: int = 0  # bytes, for chunks that are fetched ahead
    needs: frozenset[Key] = frozenset()

    @property
    def spans(self) -> list[range]:
        return [self.picks[axis] for axis in self.axes]  # type: ignore[misc]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.spans))

    def __getitem__(self, index: tuple[Any, ...]) -> Self:
        picks = list(self.picks)
        for axis, span, choice in zip(self.axes, self.spans, index, strict=True):
            picks[axis] = span[choice]
        axes = tuple(axis for axis in self.axes if isinstance(picks[axis], range))
        return replace(self, picks=tuple(picks), axes=axes)

    def transpose(self, order: Sequence[int]) -> Self:
        return replace(self, axes=tuple(self.axes[each] for each in order))

    def load(self, shared: object) -> np.ndarray:
        (values,) = self.in_turn([self], shared)
        return values

    def in_turn(self, regions: Sequence[Self], shared: object) -> Iterator[np.ndarray]:
        chunks, all_pieces = self.chunks, [list(each._pieces()) for each in regions]
        fetcher = Fetcher(chunks.array, chunks.sharding, chunks.nbytes)
        buffer, unpacker = Buffer(), _Unpacker(self)
        indices = [index for own in all_pieces for index, *_ in own]
        is_serial = chunks.are_large_files or len(indices) < 2
        ahead = 0 if is_serial else min(self.room // chunks.nbytes, MOST_REQUESTS)
        # One for each request under way, and one for the bytes that are being decoded.
        buffers = itertools.cycle([Buffer() for _ in range(ahead + 1)])
        requests = map(functools.partial, itertools.repeat(fetcher.fetch), indices, buffers)
        contents = prefetched(requests, ahead)
        for region, pieces in zip(regions, all_pieces, strict=True):
            values = buffer.shaped(region.shape, region.dtype)
            as_stored = values.transpose(np.argsort(region.axes))
            try:
                for index, part, place in pieces:
                    with reading(f"chunk {index}"):
                        unpacker.put(next(contents), part, as_stored[place])
            finally:  # a chunk that has moved may also look damaged
                fetcher.require_unmoved(index for index, *_ in pieces)
            if region is regions[-1]:  # its bytes are no longer needed
                del contents, fetcher, unpacker, requests, buffers
            yield values

    def _pieces(self) -> Iterator[Piece]:
        along = map(_pieces_along, self.picks, self.chunks.shape)
        for choice in itertools.product(*along):
            index, part, place = zip(*choice, strict=True)
            yield index, part, tuple(each for each in place if each is not None)


def _pieces_along(pick: range | int, size: int) -> list[tuple[int, slice | int, slice | None]]:
    if isinstance(pick, int):
        return [(*divmod(pick, size), None)]
    found: list[tuple[int, slice | int, slice | None]] = []
    done = 0
    while done < len(pick):
        index, start = divmod(pick[done], size)
        own = range(start, size if pick.step > 0 else -1, pick.step)[: len(pick) - done]
        part = slice(start, own.stop if own.stop >= 0 else None, pick.step)
        found.append((index, part, slice(done, done + len(own))))
        done += len(own)
    return found


class _Unpacker:
    def __init__(self, region: Region) -> None:
        self._region, self._chunks = region, region.chunks
        self._decode, self._buffer = decoder_for(region.chunks), Buffer()

    def put(self, content: np.ndarray | None, part: tuple[Any, ...], target: np.ndarray) -> None:
        chunks, unpacking = self._chunks, self._region.unpacking
        if content is None:
            for (
                reachability_check
            ) in self._region.reachability_checks:  # or is it the whole store that is absent?
                reachability_check.require()
            whole = np.broadcast_to(chunks.fill_value, chunks.shape)
        elif self._goes_as_it_is(part, target):
            return self._decode(content, target.reshape(-1).view("u1"))
        else:
            flat = self._buffer.shaped((math.prod(chunks.shape),), chunks.dtype)
            self._decode(content, flat.view("u1"))
            whole = flat.reshape(chunks.shape, order=chunks.order)
        values = whole[part]
        sizes = tuple((size,) for size in values.shape)
        for slab in tiling.all_slices(tiling.split(sizes, _SLAB if unpacking else values.size)):
            unpacked = values[slab]
            for step in unpacking:
                unpacked = step(unpacked)
            target[slab] = unpacked
        return None

    def _goes_as_it_is(self, part: tuple[Any, ...], target: np.ndarray) -> bool:
        chunks = self._chunks
        is_alike = (
            target.dtype == chunks.dtype and chunks.order == "C" and not self._region.unpacking
        )
        is_forward = all(isinstance(each, int) or each.step > 0 for each in part)
        return (
            is_alike and is_forward and target.nbytes == chunks.nbytes and target.flags.c_contiguous
        )
