"""The chunks of a Zarr array: fetching their bytes, and decoding those with Zarr's own codecs."""

import contextlib
import functools
import math
import os
import threading
from collections.abc import Callable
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

Index = tuple[int, ...]

# Smaller files are asked for together, which suits a network's file system, where each must wait.
_LARGE_FILE = 2**20
_COMPRESSORS = ("blosc", "zstd", "gzip")
_NO_CHUNK = 2**64 - 1  # in the index of a shard
_UNWRITTEN = 0xF3  # rare as the high byte of a number; where it is one, the chunk is decoded again


@dataclass(frozen=True, eq=False)
class Chunks:
    array: zarr.Array
    shape: tuple[int, ...]  # of one; within its shard, if there are shards
    dtype: np.dtype
    order: Any
    codecs: tuple[dict[str, Any], ...]  # as numcodecs names them, from the stored bytes on
    shard_index: tuple[bool, ...] = ()  # if any: whether it is at the end, and has a checksum

    @classmethod
    def of(cls, array: zarr.Array) -> Self | None:
        """None if it is stored in a way that only Zarr knows."""
        stated: Any = array.metadata.to_dict()
        if array.dtype.kind not in "iufc" or not array.ndim:
            return None
        if stated["zarr_format"] == 2:
            codecs = [*array.compressors, *array.filters[::-1]]
            configs = tuple(each.get_config() for each in codecs)  # type: ignore[union-attr]
            return cls(array, array.chunks, array.dtype, stated["order"], configs)
        steps = stated["codecs"]
        index: tuple[bool, ...] = ()
        if _names(steps) == ["sharding_indexed"]:
            shard = steps[0]["configuration"]
            checks = _names(shard["index_codecs"])
            if checks not in (["bytes"], ["bytes", "crc32c"]) or _is_big(shard["index_codecs"][0]):
                return None
            steps, index = shard["codecs"], (shard["index_location"] == "end", len(checks) > 1)
        first, *rest = _names(steps)
        is_regular = (
            stated["chunk_grid"]["name"] == "regular" and not stated["storage_transformers"]
        )
        if first != "bytes" or not is_regular or not set(rest) <= {*_COMPRESSORS, "crc32c"}:
            return None
        dtype = array.dtype.newbyteorder(">" if _is_big(steps[0]) else "<")
        return cls(array, array.chunks, dtype, "C", tuple({"id": n} for n in rest[::-1]), index)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    @property
    def are_files(self) -> bool:
        return type(self.array.store) is zarr.storage.LocalStore

    @property
    def are_large_files(self) -> bool:
        return self.are_files and self.nbytes >= _LARGE_FILE

    @property
    def fill_value(self) -> np.ndarray:
        stated = self.array.fill_value
        return np.array(0 if stated is None else stated, self.dtype)


def _names(codecs: Any) -> list[str]:
    return [each["name"] for each in codecs]


def _is_big(codec: dict[str, Any]) -> bool:
    return bool(codec.get("configuration", {}).get("endian") == "big")


class Fetcher:
    """For one task."""

    def __init__(self, chunks: Chunks) -> None:
        self._chunks = chunks
        self._indexes: dict[str, np.ndarray | None] = {}
        self._locks: dict[str, threading.Lock] = {}

    def fetch(self, index: Index, buffer: Buffer) -> np.ndarray | None:
        """Return the chunk's bytes, which may lie in the ``buffer``, or None if it is absent."""
        array = self._chunks.array
        if array.shards is None:
            return self._get(array.metadata.encode_chunk_key(index), None, buffer)
        counts = tuple(a // b for a, b in zip(array.shards, self._chunks.shape, strict=True))
        outer, inner = zip(*map(divmod, index, counts), strict=True)
        key = array.metadata.encode_chunk_key(outer)
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._indexes:
                self._indexes[key] = self._index_of(key, counts)
        if (listed := self._indexes[key]) is None or listed[inner][0] == _NO_CHUNK:
            return None
        start, length = map(int, listed[inner])
        content = self._get(key, slice(start, start + length), buffer)
        if content is None or len(content) != length:
            raise ValueError(f"The shard {key} ends before its chunk {inner} does.")
        return content

    def _index_of(self, key: str, counts: Index) -> np.ndarray | None:
        is_last, is_checked = self._chunks.shard_index
        size = 16 * math.prod(counts) + 4 * is_checked
        content = self._get(key, slice(-size, None) if is_last else slice(0, size), Buffer())
        if content is None:
            return None
        listed = _codec({"id": "crc32c"}).decode(content) if is_checked else content
        return np.frombuffer(listed, "<u8").reshape(*counts, 2).copy()

    def _get(self, key: str, span: slice | None, buffer: Buffer) -> np.ndarray | None:
        if self._chunks.are_files:
            return retried(functools.partial(self._from_file, key, span, buffer))
        return retried(functools.partial(self._from_store, key, span))

    def _from_file(self, key: str, span: slice | None, buffer: Buffer) -> np.ndarray | None:
        path: Any = self._chunks.array.store_path
        with (
            contextlib.suppress(FileNotFoundError, IsADirectoryError, NotADirectoryError),
            open(os.path.join(path.store.root, path.path, key), "rb") as file,
        ):
            start, stop, _ = (span or slice(None)).indices(os.fstat(file.fileno()).st_size)
            room = buffer.shaped((max(stop - start, self._chunks.nbytes),), "u1")
            file.seek(start)
            return room[: file.readinto(room[: stop - start].data)]
        return None

    def _from_store(self, key: str, span: slice | None) -> np.ndarray | None:
        path = self._chunks.array.store_path / key
        wanted: Any = None
        if span is not None and span.stop is None:
            wanted = SuffixByteRequest(-span.start)
        elif span is not None:
            wanted = RangeByteRequest(span.start, span.stop)
        found = internals.run_for_store(path.get(default_buffer_prototype(), wanted))
        if found is None:
            return None
        content = found.as_numpy_array().view("u1")
        is_whole = span is not None and len(content) > (span.stop or 0) - span.start
        return content[span] if is_whole else content  # a web server may ignore the range


def _codec(config: dict[str, Any]) -> Any:
    # numcodecs puts this checksum first, and Zarr 3 last.
    return numcodecs.get_codec(
        config | {"location": "end"} if config == {"id": "crc32c"} else config
    )


def decoder_for(chunks: Chunks) -> Callable[[np.ndarray, np.ndarray], None]:
    codecs = list(map(_codec, chunks.codecs))
    *outer, last = codecs or [None]

    def decode(content: Any, target: np.ndarray) -> None:
        """``target`` is the bytes of a whole chunk."""
        for codec in outer:
            content = codec.decode(content)
        if last is not None and last.codec_id == "blosc":  # which would read beyond the end
            stated = int.from_bytes(bytes(content[12:16]), "little")
            if len(content) < max(16, stated):
                raise ValueError(f"A chunk ends after {len(content)} of {stated} bytes.")
        if last is not None and last.codec_id in ("blosc", "zstd"):
            # These do not say how much they wrote, and a short chunk would leave old values.
            target[-1] = _UNWRITTEN
            last.decode(content, target)
            if target[-1] != _UNWRITTEN:
                return
        values = numcodecs.compat.ensure_contiguous_ndarray(
            content if last is None else last.decode(content)
        )
        if values.nbytes != len(target):
            raise ValueError(f"A chunk has {values.nbytes} bytes in place of {len(target)}.")
        target[:] = values.view("u1")

    return decode
