"""Paths and fsspec URLs, alike."""

import os
import re
import uuid
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import fsspec
from fsspec.implementations.local import LocalFileSystem

from rvmd_dask.errors import require

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None

UNFINISHED = ".unfinished-"


def without_secrets(text: str) -> str:
    """Remove passwords and signed queries from any URL in ``text``."""
    text = re.sub(r"(?<=://)[^\s/@]+@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


@dataclass(frozen=True, repr=False)
class Location:
    """A place on some file system. Local paths are absolute, so workers agree on them."""

    fs: fsspec.AbstractFileSystem
    path: str

    @classmethod
    def of(cls, url: PathLike, storage_options: StorageOptions = None) -> Self:
        url = os.fspath(url)
        if url.startswith(("s3://", "s3a://")):
            require("s3fs", "s3", "Reaching S3")
        # One set of options serves input, scratch, checkpoint and output, of which some are local.
        options = dict(storage_options or {}) if "://" in url else {}
        if "://" in url:  # other processes write here too, so a cached listing would be stale
            options.setdefault("use_listings_cache", False)
        fs, path = fsspec.url_to_fs(url, **options)
        return cls(fs, path.rstrip("/") or "/")

    def __truediv__(self, name: str) -> "Location":
        return Location(self.fs, f"{self.path}/{name}")

    def __repr__(self) -> str:
        return without_secrets(self.url)

    @property
    def url(self) -> str:
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    @property
    def is_local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def parent(self) -> "Location":
        return Location(self.fs, self.path.rpartition("/")[0] or "/")

    def is_within(self, other: "Location") -> bool:
        """Whether this is ``other`` or lies below it, links followed."""
        mine, theirs = (os.path.realpath(p.path) if p.is_local else p.url for p in (self, other))
        return f"{mine}/".startswith(f"{theirs}/")

    def with_suffix(self, suffix: str) -> "Location":
        return Location(self.fs, self.path + suffix)

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def names(self) -> list[str]:
        """The entries of this directory."""
        entries = (entry.rstrip("/") for entry in self.fs.ls(self.path, detail=False))
        return [entry.rpartition("/")[2] for entry in entries if entry != self.path]

    def make_directory(self) -> None:
        # Object stores have no directories; asking for one there would create a bucket.
        if not self.fs.async_impl:
            self.fs.makedirs(self.path, exist_ok=True)

    def read(self) -> bytes:
        return bytes(self.fs.cat_file(self.path))

    def write(self, content: bytes) -> None:
        self.fs.pipe_file(self.path, content)

    def replace(self, content: bytes) -> None:
        """Write so that a crash leaves the old content or the new."""
        if self.fs.async_impl:  # an object appears only when its upload is complete
            return self.write(content)
        draft = self.with_suffix(UNFINISHED + uuid.uuid4().hex[:8])
        try:
            with self.fs.open(draft.path, "wb") as stream:
                stream.write(content)
                if self.is_local:
                    stream.flush()
                    os.fsync(stream.fileno())
            self.fs.mv(draft.path, self.path)
        finally:
            draft.remove()

    def remove(self) -> None:
        if self.exists():
            self.fs.rm(self.path, recursive=True)
