"""Fetching the bytes of a Zarr array's chunks, and decoding them with numcodecs."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Self

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import RangeByteRequest, SuffixByteRequest
from zarr.buffer import default_buffer_prototype

from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import internals
from rvmd_dask.engine.buffers import Buffer
from rvmd_dask.engine.direct.shards import NO_CHUNK, Sharding, is_big_endian, is_regular, names_of
from rvmd_dask.engine.prefetch import MAX_REQUESTS, prefetched

Index = tuple[int, ...]

# Local chunks below this arbitrary size are prefetched, which hides the latency of a network file
# system.
_LARGE_FILE = 2**20
_COMPRESSORS = ("blosc", "zstd", "gzip")
# This marks the last byte of a buffer before decoding. It is rare as the high byte of a number, and
# a chunk that does end in it is only decoded twice.
_SENTINEL = 0xF3


@dataclass(frozen=True, eq=False)
class ChunkFormat:
    """The shape, data type, order and codecs with which an array's chunks are stored."""

    array: zarr.Array
    shape: tuple[int, ...]  # of one chunk; with shards, of an inner chunk
    dtype: np.dtype
    order: Any
    codecs: tuple[dict[str, Any], ...]  # numcodecs configurations, in the order of decoding
    sharding: Sharding | None = None

    @classmethod
    def of(cls, array: zarr.Array) -> Self | None:
        """Return the format, or None if the array must be left to Zarr."""
        metadata: Any = array.metadata.to_dict()
        is_supported = array.dtype.kind in "iufc" and array.ndim and is_regular(array)
        if not is_supported or not fills_absent_chunks(array):
            return None
        if metadata["zarr_format"] == 2:
            codecs = [*array.compressors, *array.filters[::-1]]
            configs = tuple(each.get_config() for each in codecs)  # type: ignore[union-attr]
            return cls(array, array.chunks, array.dtype, metadata["order"], configs)
        sharding = Sharding.of(array)
        steps = sharding.codecs if sharding else metadata["codecs"]
        first, *rest = names_of(steps)
        if first != "bytes" or not set(rest) <= {*_COMPRESSORS, "crc32c"}:
            return None
        dtype = array.dtype.newbyteorder(">" if is_big_endian(steps[0]) else "<")
        return cls(array, array.chunks, dtype, "C", tuple({"id": n} for n in rest[::-1]), sharding)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def are_large_files(self) -> bool:
        return _is_local(self.array) and self.nbytes >= _LARGE_FILE

    @property
    def fill_value(self) -> np.ndarray:
        declared = self.array.fill_value
        return np.array(0 if declared is None else declared, self.dtype)


def fills_absent_chunks(array: zarr.Array) -> bool:
    """Return whether Zarr reads a missing chunk as fill values, and does not raise."""
    return bool(getattr(getattr(array, "config", None), "read_missing_chunks", True))


def _is_local(array: zarr.Array) -> bool:
    return type(array.store) is zarr.storage.LocalStore


class Fetcher:
    """A reader of the encoded bytes of an array's chunks, which caches shard indexes for one task.

    Buffers get at least ``min_buffer_bytes``, so that they need not grow from chunk to chunk.
    """

    def __init__(
        self, array: zarr.Array, sharding: Sharding | None, min_buffer_bytes: int = 0
    ) -> None:
        self._array, self._sharding, self._min_buffer_bytes = array, sharding, min_buffer_bytes
        self._indexes: dict[Index, np.ndarray | None] = {}
        self._locks: dict[Index, threading.Lock] = {}

    def fetch(self, index: Index, buffer: Buffer) -> np.ndarray | None:
        """Return the chunk's bytes, which may lie in the ``buffer``, or None if it is absent."""
        key_of = self._array.metadata.encode_chunk_key
        if self._sharding is None:
            return self._get(key_of(index), None, buffer)
        shard, inner = self._in_shard(index)
        with self._locks.setdefault(shard, threading.Lock()):
            if shard not in self._indexes:
                self._indexes[shard] = self._index_of(shard)
        start, length = _entry(self._indexes[shard], inner)
        if start == NO_CHUNK:
            return None
        content = self._get(key_of(shard), slice(start, start + length), buffer)
        if content is None or len(content) != length:
            raise ValueError(f"The shard {key_of(shard)} ends before its chunk {inner} does.")
        return content

    def indexes_of(self, shards: Iterable[Index]) -> Iterable[np.ndarray | None]:
        """Read the indexes of these shards, bypassing the cache. A missing shard gives None."""
        requests = (functools.partial(self._index_of, shard) for shard in shards)
        return prefetched(requests, 0 if _is_local(self._array) else MAX_REQUESTS)

    def require_unmoved(self, fetched: Iterable[Index]) -> None:
        """Raise unless these chunks still lie where the cached shard indexes say.

        An append rewrites a whole shard, and the old index would then point at other values.
        """
        positions = [self._in_shard(index) for index in fetched] if self._sharding else []
        positions = [(shard, inner) for shard, inner in positions if shard in self._indexes]
        shards = list(dict.fromkeys(shard for shard, _ in positions))
        now = dict(zip(shards, self.indexes_of(shards), strict=True))
        for shard, inner in positions:
            if _entry(now[shard], inner) != _entry(self._indexes[shard], inner):
                raise ValueError(
                    f"The shard {self._array.metadata.encode_chunk_key(shard)} was rewritten while "
                    "it was read. Wait until the writer has finished, or select only times in "
                    "shards that are complete."
                )

    def _in_shard(self, index: Index) -> tuple[Index, Index]:
        """Return the coordinates of a chunk's shard, and those of the chunk within it."""
        assert self._sharding
        shard, inner = zip(*map(divmod, index, self._sharding.chunks_per_shard), strict=True)
        return shard, inner

    def _index_of(self, shard: Index) -> np.ndarray | None:
        assert self._sharding
        key = self._array.metadata.encode_chunk_key(shard)
        content = self._get(key, self._sharding.index_span, None)
        return None if content is None else self._sharding.parsed(key, content)

    def _get(self, key: str, span: slice | None, buffer: Buffer | None) -> np.ndarray | None:
        if _is_local(self._array):
            return retried(functools.partial(self._from_file, key, span, buffer))
        return retried(functools.partial(self._from_store, key, span))

    def _from_file(self, key: str, span: slice | None, buffer: Buffer | None) -> np.ndarray | None:
        path: Any = self._array.store_path
        with (
            contextlib.suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError),
            open(os.path.join(path.store.root, path.path, key), "rb") as file,
        ):
            start, stop, _ = (span or slice(None)).indices(os.fstat(file.fileno()).st_size)
            size = max(stop - start, self._min_buffer_bytes if buffer else 0)
            target = (buffer or Buffer()).shaped((size,), "u1")
            file.seek(start)
            return target[: file.readinto(target[: stop - start].data)]
        return None

    def _from_store(self, key: str, span: slice | None) -> np.ndarray | None:
        path = self._array.store_path / key
        wanted: Any = None
        if span is not None and span.stop is None:
            wanted = SuffixByteRequest(-span.start)
        elif span is not None:
            wanted = RangeByteRequest(span.start, span.stop)
        found = internals.zarr_sync(path.get(default_buffer_prototype(), wanted))
        if found is None:
            return None
        content = found.as_numpy_array().view("u1")
        is_whole = span is not None and len(content) > (span.stop or 0) - span.start
        return content[span] if is_whole else content  # a web server may ignore the range


def _entry(index: np.ndarray | None, inner: Index) -> tuple[int, int]:
    """Return the offset and the length of an inner chunk."""
    start, length = (NO_CHUNK, NO_CHUNK) if index is None else map(int, index[inner])
    return start, length


def _require_whole(codec: Any, content: Any) -> None:
    """Raise if a Blosc frame is shorter than its header says, as Blosc would read past its end."""
    if codec is not None and codec.codec_id == "blosc":
        content = numcodecs.compat.ensure_contiguous_ndarray(content).view("u1")
        declared = int.from_bytes(bytes(content[12:16]), "little")
        if len(content) < max(16, declared):
            raise ValueError(f"A chunk ends after {len(content)} of {max(16, declared)} bytes.")


def _codec(config: dict[str, Any]) -> Any:
    # numcodecs puts this checksum first, and Zarr 3 last.
    return numcodecs.get_codec(
        config | {"location": "end"} if config == {"id": "crc32c"} else config
    )


def decoder_for(chunks: ChunkFormat) -> Callable[[np.ndarray, np.ndarray], None]:
    """Return a function that decodes a chunk's bytes into a byte array of the chunk's size."""
    codecs = list(map(_codec, chunks.codecs))
    *outer, last = codecs or [None]

    def decode(content: Any, target: np.ndarray) -> None:
        for codec in outer:
            _require_whole(codec, content)
            content = codec.decode(content)
        _require_whole(last, content)
        if last is not None and last.codec_id in ("blosc", "zstd"):
            # These do not report how much they wrote, and a short chunk would leave old values.
            target[-1] = _SENTINEL
            last.decode(content, target)
            if target[-1] != _SENTINEL:
                return
        values = numcodecs.compat.ensure_contiguous_ndarray(
            content if last is None else last.decode(content)
        )
        if values.nbytes != len(target):
            raise ValueError(f"A chunk has {values.nbytes} bytes in place of {len(target)}.")
        target[:] = values.view("u1")

    return decode
