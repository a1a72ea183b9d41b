"""One interface to local paths and fsspec URLs, which retries after transient errors."""

import contextlib
import functools
import glob
import io
import os
import re
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any, Self, TypeVar, cast

import fsspec
import zarr
from fsspec.asyn import AsyncFileSystem
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.cached import CachingFileSystem
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store

from rvmd_dask.common.errors import import_optional
from rvmd_dask.common.path_types import PathLike, StorageOptions
from rvmd_dask.common.retrying import access_denied, is_permission_error, is_transient, retried
from rvmd_dask.common.storage_options import options_by_protocol, protocols_of

F = TypeVar("F", bound=Callable[..., Any])

UNFINISHED = ".unfinished-"
_CONNECTIONS = {"max_pool_connections": 64}


def without_secrets(text: str) -> str:
    """Remove passwords and signed queries from any URL in ``text``."""
    text = re.sub(r"(?<=://)[^\s/@]+@", "", text)
    return re.sub(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*", r"\1", text)


def _with_retries(method: F) -> F:
    @functools.wraps(method)
    def attempt(*arguments: Any, **options: Any) -> Any:
        return retried(functools.partial(method, *arguments, **options))

    return cast(F, attempt)


@dataclass(frozen=True, repr=False)
class Location:
    """A file or directory on some fsspec file system.

    Local paths are absolute, so that workers agree on them. ``container`` is the archive, or the
    file of references, in which it lies. Its ``repr`` leaves out passwords and signed queries.
    """

    fs: fsspec.AbstractFileSystem
    path: str
    container: "Location | None" = None

    @classmethod
    def of(cls, url: PathLike, storage_options: StorageOptions = None) -> Self:
        """Return the location of a path or a URL, which may be a chain such as ``zip::s3://...``."""
        if not isinstance(url, str | os.PathLike):
            raise ValueError(f"A path or a URL is needed, not {url!r}.")
        url = os.fspath(url)
        protocols = protocols_of(url)
        if {"s3", "s3a"} & set(protocols):
            import_optional("s3fs", "s3", "Reaching S3")
        if {"http", "https"} & set(protocols):
            import_optional("aiohttp", "http", "Reading over HTTP")
        options = options_by_protocol(url, storage_options)
        fs, path = retried(lambda: fsspec.url_to_fs(url, **options))
        inner = options.get("reference", {}).get("fo")
        if len(protocols) > 1 and not isinstance(fs, CachingFileSystem):
            inner = url.partition("::")[2]
        container = cls.of(inner, storage_options) if isinstance(inner, str) else None
        return cls(fs, path.rstrip("/") or path[:1], container)

    def __truediv__(self, name: str) -> "Location":
        stem, mark, query = self.path.partition("?") if self.is_on_web else (self.path, "", "")
        return self.at(f"{stem.rstrip('/')}/{name}{mark}{query}" if stem else name)

    def at(self, path: str) -> "Location":
        """Return another path on the same file system."""
        return replace(self, path=path)

    def __repr__(self) -> str:
        inside = "" if self.container is None else f"::{self.container}"
        return without_secrets(self.uncached.url) + inside

    @property
    def url(self) -> str:
        return self.path if self.is_local else str(self.fs.unstrip_protocol(self.path))

    @property
    def name(self) -> str:
        return without_secrets(self.path).rpartition("/")[2]

    @property
    def is_local(self) -> bool:
        # A caching file system reports its target's class, which would mislead isinstance.
        return issubclass(type(self.fs), LocalFileSystem)

    @property
    def is_on_web(self) -> bool:
        return self.path.startswith(("http://", "https://"))

    @property
    def parent(self) -> "Location":
        return self.at(self.path.rpartition("/")[0] or "/")

    @property
    def uncached(self) -> "Location":
        """Return the same location without any caching file systems around it."""
        if not isinstance(self.fs, CachingFileSystem):
            return self
        return replace(self, fs=self.fs.fs).uncached

    def is_within(self, other: "Location") -> bool:
        """Return whether this is ``other`` or lies below it, through links, caches and archives."""
        return self._resolved().startswith(other._resolved())

    def _resolved(self) -> str:
        """Return a canonical path that ends in a slash; within an archive, that of the archive."""
        place = self.uncached
        if isinstance(archive := getattr(place.fs, "of", None), fsspec.core.OpenFile):
            return Location(archive.fs, archive.path)._resolved()
        if place.container is not None:
            return place.container._resolved()
        if not place.is_local:
            return place.url.rstrip("/") + "/"
        real = os.path.normcase(os.path.realpath(place.path))
        return real.replace(os.path.sep, "/").rstrip("/") + "/"

    def with_suffix(self, suffix: str) -> "Location":
        """Append ``suffix`` to the path. Unlike pathlib's method, this keeps any earlier suffix."""
        return self.at(self.path + suffix)

    def store(self, read_only: bool = True) -> Store:
        """Return a Zarr store for this location.

        A URL would not do: Zarr would miss the storage options, and xarray might see a glob in it.
        """
        fs = self.fs
        if self.is_local:
            return zarr.storage.LocalStore(self.path, read_only=read_only)
        if issubclass(type(fs), AsyncFileSystem) and "reference" not in fs.protocol:
            options = fs.storage_options | {"asynchronous": True}
            # By default botocore keeps no more than ten requests under way.
            if "s3" in fs.protocol:
                options["config_kwargs"] = _CONNECTIONS | (options.get("config_kwargs") or {})
            fs = type(fs)(*fs.storage_args, **options)
        else:
            fs = AsyncFileSystemWrapper(fs, asynchronous=True)
        absent: tuple[type[Exception], ...]
        absent = FileNotFoundError, IsADirectoryError, NotADirectoryError
        if "zip" in self.fs.protocol:
            absent += (KeyError,)  # older releases of fsspec raise this for a missing entry
        return zarr.storage.FsspecStore(fs, read_only, self.path, absent)

    def exists(self) -> bool:
        """Return whether it exists. Unlike fsspec's method, this raises for any other failure."""
        try:
            self._info()
        except (FileNotFoundError, NotADirectoryError):
            return False
        return True

    @_with_retries
    def _info(self) -> dict[str, Any]:
        try:
            return dict(self.fs.info(self.path))
        except FileNotFoundError as error:
            # Over HTTP, fsspec reports every failure as a missing file.
            if is_transient(error.__cause__) or is_permission_error(error.__cause__):
                raise cast(Exception, error.__cause__) from None
            raise
        except PermissionError as error:
            raise error if self.is_local else access_denied(self, error) from None

    def first_existing(self, *names: str) -> str | None:
        """Return the first of ``names`` that exists in this directory, or None.

        A denial of access counts as absence, since some servers deny what they lack.
        """
        for name in names:
            with contextlib.suppress(PermissionError):
                if (self / name).exists():
                    return name
        return None

    @_with_retries
    def matches(self) -> "list[Location]":
        """Return the locations that match this path as a glob."""
        return list(map(self.at, self.fs.glob(self.path)))

    def size(self) -> int | None:
        """Return the size in bytes, or None if a web server does not tell it."""
        return cast(int | None, self._info()["size"])

    def head(self, count: int) -> bytes:
        """Return the first ``count`` bytes."""
        return self.part(0, count)

    @_with_retries
    def part(self, start: int, end: int) -> bytes:
        """Return the bytes from ``start`` up to, but not including, ``end``."""
        content = bytes(self.fs.cat_file(self.path, start=start, end=end))
        # A server that ignores ranges sends the whole file.
        return content[start:end] if len(content) > end - start else content

    def is_file(self) -> bool:
        return bool(self._info()["type"] == "file")

    @_with_retries
    def sizes(self) -> dict[str, int]:
        """Return the size in bytes of each entry of this directory, by its name."""
        found = {
            each["name"].rstrip("/"): each["size"] for each in self.fs.ls(self.path, detail=True)
        }
        return {path.rpartition("/")[2]: size for path, size in found.items() if path != self.path}

    @_with_retries
    def files(self) -> list[str]:
        """Return the relative paths of all files below this directory, at any depth."""
        return [path.removeprefix(self.path).lstrip("/") for path in self.fs.find(self.path)]

    def make_directory(self, private: bool = False) -> None:
        """Create it with its parents. If ``private`` and local, only the owner may enter it."""
        if private and self.is_local:
            os.makedirs(self.path, mode=0o700, exist_ok=True)
        elif not self.fs.async_impl:  # on an object store that would create a bucket
            self.fs.makedirs(self.path, exist_ok=True)

    @_with_retries
    def open(self) -> IO[bytes]:
        """Open it as a seekable file that can be pickled.

        From a web server that ignores ranges, the whole file is loaded into memory.
        """
        if self.is_on_web and len(content := self.fs.cat_file(self.path, start=0, end=1)) > 1:
            return io.BytesIO(content)
        return cast(IO[bytes], _PicklableFile(self))

    @_with_retries
    def read(self) -> bytes:
        return bytes(self.fs.cat_file(self.path))

    @_with_retries
    def write(self, content: bytes) -> None:
        self.fs.pipe_file(self.path, content)

    @_with_retries
    def replace(self, content: bytes) -> None:
        """Write atomically, so that a crash leaves either the old content or the new."""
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

    # fsspec's rm and copy take [, * and ? in a name as a glob, so such names go one file at a time.

    @_with_retries
    def remove(self) -> None:
        """Remove this file or directory tree, if it exists."""
        if not self.is_local and glob.has_magic(self.path):
            for path in self.fs.find(self.path):
                self.fs.rm_file(path)
        elif self.exists():
            with contextlib.suppress(FileNotFoundError):
                self.fs.rm(self.path, recursive=True)

    @_with_retries
    def copy_files(self, names: Sequence[str], target: "Location") -> None:
        """Copy the files with these relative paths to ``target``, on the same file system."""
        old, new = ([(place / name).path for name in names] for place in (self, target))
        if not any(map(glob.has_magic, [*old, *new])):
            return self.fs.copy(old, new)
        for pair in zip(old, new, strict=True):
            self.fs.cp_file(*pair)


class _PicklableFile(io.RawIOBase):
    """A read-only file that can be sent to a worker, where it is opened again.

    fsspec's own files cannot be pickled if they lie in an archive or a cache.
    """

    def __init__(self, file: Location) -> None:
        self.file = file

    def __reduce__(self) -> tuple[type, tuple[Location]]:
        return _PicklableFile, (self.file,)

    @functools.cached_property
    def _stream(self) -> IO[bytes]:
        # Without the size, fsspec would ask for it and report a busy server as a missing file.
        size = {"size": self.file.size()} if self.file.is_on_web else {}
        return cast(IO[bytes], self.file.fs.open(self.file.path, "rb", **size))

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._stream.tell()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        content = self._stream.read(len(target))
        target[: len(content)] = content
        return len(content)

    def close(self) -> None:
        if "_stream" in vars(self):
            self._stream.close()
        super().close()
