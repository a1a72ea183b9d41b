"""Finding out which chunks of a Zarr array its store lacks.

``along`` holds the indices of some chunks along each axis, and ``used`` is a mask on their grid.
"""

import asyncio
import contextlib
import functools
import itertools
import math
import re

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype

from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import internals
from rvmd_dask.engine.direct.chunks import Fetcher, fills_absent_chunks
from rvmd_dask.engine.direct.shards import NO_CHUNK, Sharding, is_regular

_LOOKUPS_AT_ONCE = 32  # arbitrary
_LOOKUP_OVER_LISTING = 50  # a rough cost of requesting a key, over that of listing it


def chunk_of_each_index(stored: zarr.Array) -> list[np.ndarray]:
    """Return, for each axis, the chunk in which each index lies.

    A shard whose index only Zarr can read counts as one chunk.
    """
    if not is_regular(stored) and hasattr(stored, "write_chunk_sizes"):
        return [np.repeat(np.arange(len(sizes)), sizes) for sizes in stored.write_chunk_sizes]
    sizes = stored.chunks if Sharding.of(stored) else stored.shards or stored.chunks
    return [np.arange(n) // size for n, size in zip(stored.shape, sizes, strict=True)]


def absent_among(stored: zarr.Array, along: list[np.ndarray], used: np.ndarray) -> np.ndarray:
    """Return the mask of the ``used`` chunks that are missing, and that Zarr would fill."""
    if not fills_absent_chunks(stored):
        return np.zeros_like(used)
    if sharding := Sharding.of(stored):
        return _absent_in_shards(stored, sharding, along, used)
    return retried(functools.partial(_absent, stored, along, used))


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

    async def confirm_by_listing() -> None:
        is_listed = np.zeros([axis.max() + 1 for axis in along], bool)
        async for key in store.list_prefix(prefix):
            chunk_key = key.removeprefix(prefix)
            index = tuple(map(int, re.findall(r"\d+", chunk_key)))
            if len(index) == stored.ndim and stored.metadata.encode_chunk_key(index) == chunk_key:
                with contextlib.suppress(IndexError):  # a chunk beyond those that are used
                    is_listed[index] = True
        unconfirmed[is_listed[np.ix_(*along)]] = False

    async def exists(place: int) -> bool:
        pairs = zip(along, np.unravel_index(place, used.shape), strict=True)
        key = prefix + stored.metadata.encode_chunk_key(tuple(int(axis[i]) for axis, i in pairs))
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
