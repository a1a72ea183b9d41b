"""The index of a Zarr shard, which says where in the file each of its chunks lies."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numcodecs
import numpy as np
import zarr

NO_CHUNK = 2**64 - 1  # the offset and the length of a chunk that was never written


@dataclass(frozen=True)
class Sharding:
    """The configuration of Zarr's sharding codec. ``codecs`` are those of the inner chunks."""

    chunks_per_shard: tuple[int, ...]
    codecs: list[dict[str, Any]]
    has_index_last: bool
    has_checksum: bool

    @classmethod
    def of(cls, array: zarr.Array) -> Self | None:
        """Return the configuration, or None if there are no shards whose index we can read."""
        metadata: Any = array.metadata.to_dict()
        if not is_regular(array) or names_of(metadata.get("codecs", ())) != ["sharding_indexed"]:
            return None
        shard = metadata["codecs"][0]["configuration"]
        first, *checks = shard["index_codecs"]
        if first["name"] != "bytes" or is_big_endian(first) or set(names_of(checks)) - {"crc32c"}:
            return None
        chunks_per_shard = tuple(
            a // b for a, b in zip(array.shards or (), array.chunks, strict=True)
        )
        return cls(
            chunks_per_shard, shard["codecs"], shard["index_location"] == "end", bool(checks)
        )

    @property
    def index_size(self) -> int:
        """Return the bytes of the index: two uint64 for each chunk, and any CRC-32C."""
        return 16 * math.prod(self.chunks_per_shard) + (4 if self.has_checksum else 0)

    @property
    def index_span(self) -> slice:
        return slice(-self.index_size, None) if self.has_index_last else slice(0, self.index_size)

    def parsed(self, key: str, content: np.ndarray) -> np.ndarray:
        """Return the offset and the length of each chunk, as (*chunks_per_shard, 2)."""
        if len(content) != self.index_size:
            raise ValueError(
                f"The shard {key} has {len(content):,} bytes, but the array's metadata declares an "
                f"index of {self.index_size:,}. Copy or write the store again."
            )
        if self.has_checksum:
            try:
                content = numcodecs.get_codec({"id": "crc32c", "location": "end"}).decode(content)
            except RuntimeError:
                raise ValueError(
                    f"The index of the shard {key} fails its checksum. Copy or write it again."
                ) from None
        return np.frombuffer(content, "<u8").reshape(*self.chunks_per_shard, 2).copy()


def is_regular(array: zarr.Array) -> bool:
    """Return whether all chunks have one shape, and lie under their usual keys."""
    metadata: Any = array.metadata.to_dict()
    return metadata["zarr_format"] == 2 or (
        metadata["chunk_grid"]["name"] == "regular" and not metadata["storage_transformers"]
    )


def names_of(codecs: Any) -> list[str]:
    return [each["name"] for each in codecs]


def is_big_endian(codec: dict[str, Any]) -> bool:
    return bool(codec.get("configuration", {}).get("endian") == "big")
