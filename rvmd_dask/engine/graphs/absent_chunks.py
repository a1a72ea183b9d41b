"""Finding the chunks that a Dask array reads, but that its Zarr store does not have.

Zarr reads a missing chunk as fill values without a warning, so an incomplete copy looks like land.
"""

import asyncio
import contextlib
import functools
import itertools
import math
import re
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.core import flatten
from zarr.buffer import default_buffer_prototype

from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import internals
from rvmd_dask.engine.direct.chunks import Fetcher, fills_absent_chunks
from rvmd_dask.engine.direct.recognition import region_of
from rvmd_dask.engine.direct.shards import NO_CHUNK, Sharding, is_regular
from rvmd_dask.engine.graphs import origins

_LOOKUPS_AT_ONCE, _LISTED_AT_ONCE = 32, 4096  # arbitrary
_LOOKUP_OVER_LISTING = 50  # a rough cost of requesting a key, over that of listing it


@dataclass(frozen=True)
class AbsentChunks:
    """The missing chunks of one Zarr array.

    ``along`` holds chunk indices for each axis. ``used`` and ``absent`` are masks on their grid.
    """

    store: str
    fill_value: Any
    dims: tuple[Any, ...]
    along: list[np.ndarray]
    used: np.ndarray
    absent: np.ndarray

    @property
    def first(self) -> tuple[int, ...]:
        """Return the chunk coordinates of the first missing chunk."""
        return _index_at(self.along, int(self.absent.argmax()))

    def is_constant_along(self, dim: Any) -> bool:
        """Return whether each point that lacks a chunk lacks all its chunks along ``dim``."""
        axis = self.dims.index(dim) if dim in self.dims else 0
        return not (self.absent.any(axis) & (self.used & ~self.absent).any(axis)).any()


def absent_chunks_in(array: da.Array) -> list[AbsentChunks]:
    """Return an entry for each Zarr array that lacks chunks which ``array`` reads."""
    graph, reads_all = array.dask, origins.is_fully_blockwise(array.dask)
    if not reads_all and origins.reads_zarr(graph):
        graph = graph.cull(set(flatten(array.__dask_keys__())))
    found = []
    for handle, layer in origins.readers(graph):
        wrappers = origins.unwrapped(handle)
        stored = wrappers[-1]
        if not origins.is_zarr(stored) or not stored.ndim or not fills_absent_chunks(stored):
            continue
        all_slices = (
            [task.args[1].value for task in layer.values()] if layer.output_blocks else None
        )
        sharding = Sharding.of(stored)
        chunk_of_index = _chunk_of_each_index(stored, sharding)
        along, used = _chunks_used(chunk_of_index, wrappers, all_slices)
        if sharding:
            absent = _absent_in_shards(stored, sharding, along, used)
        else:
            absent = retried(functools.partial(_absent, stored, along, used))
        if absent.any() and not reads_all and (region := region_of(array)):
            # A Dask chunk may span stored chunks of which nothing is selected.
            picked = (
                each[np.array(pick)]
                for each, pick in zip(chunk_of_index, region.selections, strict=True)
            )
            used &= functools.reduce(np.logical_and.outer, map(np.isin, along, picked))
            absent &= used
        if absent.any():
            names = getattr(stored.metadata, "dimension_names", None)
            dims = tuple(np.ravel(np.array(names or stored.attrs.get("_ARRAY_DIMENSIONS", ()))))
            name = origins.name_of(stored)
            found.append(AbsentChunks(name, stored.fill_value, dims, along, used, absent))
    return found


def _chunk_of_each_index(stored: zarr.Array, sharding: Sharding | None) -> list[np.ndarray]:
    """Return, for each axis, the chunk in which each index lies.

    A shard whose index only Zarr can read counts as one chunk.
    """
    if not is_regular(stored) and hasattr(stored, "write_chunk_sizes"):
        return [np.repeat(np.arange(len(sizes)), sizes) for sizes in stored.write_chunk_sizes]
    sizes = stored.chunks if sharding else stored.shards or stored.chunks
    return [np.arange(n) // size for n, size in zip(stored.shape, sizes, strict=True)]


def _chunks_used(
    chunk_of_index: list[np.ndarray], wrappers: list[Any], all_slices: list[tuple] | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the chunk indices along each axis, and a mask of the used chunks on their grid.

    ``all_slices`` are what the tasks take from the outermost of the ``wrappers``. None means
    everything.
    """
    chunk_of_index = list(chunk_of_index)
    axes = list(range(len(chunk_of_index)))  # those that no integer index has dropped
    for wrapper in reversed(wrappers[:-1]):
        selection = getattr(getattr(wrapper, "key", None), "tuple", (slice(None),) * len(axes))
        if "Vectorized" in type(wrapper).__name__ or len(selection) != len(axes):
            all_slices = None
            break
        for axis, choice in zip(axes, selection, strict=True):
            chunk_of_index[axis] = chunk_of_index[axis][choice]
        axes = [axis for axis in axes if chunk_of_index[axis].ndim]
    along, positions = zip(
        *(np.unique(each, return_inverse=True) for each in chunk_of_index), strict=True
    )
    used = np.full([len(each) for each in along], all_slices is None)
    for slices in all_slices or ():
        cuts = dict(zip(axes, slices, strict=True))
        met = (np.unique(each[cuts.get(axis, ...)]) for axis, each in enumerate(positions))
        used[np.ix_(*met)] = True
    return list(along), used


def _index_at(along: list[np.ndarray], place: int) -> tuple[int, ...]:
    """Return the chunk coordinates at the flat index ``place`` of the grid ``along``."""
    positions = np.unravel_index(place, [len(each) for each in along])
    return tuple(int(axis[each]) for axis, each in zip(along, positions, strict=True))


def _absent_in_shards(
    stored: zarr.Array, sharding: Sharding, along: list[np.ndarray], used: np.ndarray
) -> np.ndarray:
    """Return the mask of the ``used`` chunks that are missing, from the shards' indexes."""
    outer, inner = zip(*map(np.divmod, along, sharding.chunks_per_shard), strict=True)
    members = [{int(n): np.flatnonzero(each == n) for n in np.unique(each)} for each in outer]

    def places_of(shard: tuple[int, ...]) -> list[np.ndarray]:
        return [indices[number] for indices, number in zip(members, shard, strict=True)]

    shards = [each for each in itertools.product(*members) if used[np.ix_(*places_of(each))].any()]
    absent = used.copy()
    for shard, index in zip(shards, Fetcher(stored, sharding).indexes_of(shards), strict=True):
        if index is not None:
            positions = places_of(shard)
            within = np.ix_(
                *(indices[each] for indices, each in zip(inner, positions, strict=True))
            )
            absent[np.ix_(*positions)] &= index[within][..., 0] == NO_CHUNK
    return absent


def _absent(stored: zarr.Array, along: list[np.ndarray], used: np.ndarray) -> np.ndarray:
    """Return the mask of the ``used`` chunks that are missing.

    The store is listed if that is cheaper than a request for each key. What the listing does not
    show is then requested.
    """
    store, root, unconfirmed = stored.store, stored.store_path, used.copy()
    prefix = f"{root.path}/".lstrip("/")

    def confirm(listed: list[tuple[int, ...]]) -> None:
        indices = np.array(listed, int).reshape(-1, stored.ndim).T
        pairs = zip(along, indices, strict=True)
        positions = [
            np.searchsorted(axis, wanted).clip(max=len(axis) - 1) for axis, wanted in pairs
        ]
        is_on_grid = np.equal(
            [axis[each] for axis, each in zip(along, positions, strict=True)], indices
        )
        unconfirmed[tuple(np.array(positions)[:, is_on_grid.all(axis=0)])] = False
        listed.clear()

    async def confirm_by_listing() -> None:
        listed: list[tuple[int, ...]] = []
        async for key in store.list_prefix(prefix):
            chunk_key = key.removeprefix(prefix)
            index = tuple(map(int, re.findall(r"\d+", chunk_key)))
            if len(index) == stored.ndim and stored.metadata.encode_chunk_key(index) == chunk_key:
                listed.append(index)
            if len(listed) == _LISTED_AT_ONCE:
                confirm(listed)
        confirm(listed)

    async def exists(place: int) -> bool:
        key = prefix + stored.metadata.encode_chunk_key(_index_at(along, place))
        # Over HTTP, exists() returns False for any failure, whereas get() raises.
        with contextlib.suppress(NotImplementedError):
            if await store.exists(key):
                return True
        return await store.get(key, default_buffer_prototype()) is not None

    async def find_absent() -> np.ndarray:
        if store.supports_listing and _LOOKUP_OVER_LISTING * used.sum() > stored.nchunks:
            with contextlib.suppress(Exception):  # the listing only saves lookups
                await confirm_by_listing()
        # A web server's listing may be incomplete, so the remaining keys are requested.
        positions = np.flatnonzero(unconfirmed)
        for some in np.array_split(positions, math.ceil(len(positions) / _LOOKUPS_AT_ONCE) or 1):
            unconfirmed.flat[some] = np.logical_not(await asyncio.gather(*map(exists, some)))
        return unconfirmed

    return internals.zarr_sync(find_absent())
