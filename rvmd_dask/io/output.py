"""Writing a Zarr store that opens only once it is whole.

A store is found by its root metadata, so that file is held back until all else is in place.
This needs no atomic rename, which object stores lack.
"""

import contextlib
import uuid
import warnings
from collections.abc import Iterable
from typing import Any

import xarray as xr
import zarr.errors

from rvmd_dask.locations import Location, PathLike, StorageOptions

_ROOT = "zarr.json"
_MARKER = "rvmd-incomplete"  # says that the debris of an interrupted move is ours to replace


class Output:
    def __init__(
        self,
        url: PathLike,
        overwrite: bool,
        storage_options: StorageOptions,
        keep: Iterable[Location] = (),
    ) -> None:
        """Check now what could otherwise fail after hours. ``keep`` must survive the write."""
        self.target = Location.of(url, storage_options)
        for other in keep:
            is_part_of_store = self.target.is_within(other) and _is_store(other)
            if is_part_of_store or other.is_within(self.target):
                raise ValueError(
                    f"Writing {self.target} would replace or alter {other}. Choose another output."
                )
        self._draft = self._sibling("partial")
        self._options = None if self.target.is_local else dict(storage_options or {})
        self._overwrite = overwrite
        self._refuse_to_replace()
        probe = self._sibling("probe")
        try:
            probe.parent.make_directory()
            probe.write(b"probe")
            probe.remove()
        except OSError as error:
            raise ValueError(
                f"Cannot write {self.target}: {error}. Choose another place."
            ) from error

    def _sibling(self, purpose: str) -> Location:
        return self.target.with_suffix(f".{purpose}-{uuid.uuid4().hex[:8]}")

    def _refuse_to_replace(self) -> None:
        target = self.target
        if not target.exists() or ((target / _MARKER).exists() and not (target / _ROOT).exists()):
            return
        if not self._overwrite:
            raise ValueError(f"{target} exists. Use --overwrite to replace it.")
        if not _is_store(target) and (not target.fs.isdir(target.path) or target.names()):
            raise ValueError(
                f"{target} is not a Zarr store, so it is not replaced. Remove it first."
            )

    def write(self, dataset: xr.Dataset) -> None:
        draft = self._draft
        try:
            root = self._write_headless(dataset, draft)
            self._refuse_to_replace()
            (self._rename if draft.is_local else self._copy)(draft, root)
        finally:
            self.tidy()

    def tidy(self) -> None:
        """After a failure tasks may still be writing, so call this again once they have stopped.

        What they leave has no root, and never opens.
        """
        with contextlib.suppress(OSError):
            self._draft.remove()

    def _write_headless(self, dataset: xr.Dataset, draft: Location) -> bytes:
        options: dict[str, Any] = {"storage_options": self._options} if self._options else {}
        with warnings.catch_warnings():
            # Zarr 3 calls consolidated metadata and text provisional; xarray reads both.
            warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)
            warnings.simplefilter("ignore", zarr.errors.UnstableSpecificationWarning)
            pending = dataset.to_zarr(draft.url, mode="w-", zarr_format=3, compute=False, **options)
        root = (draft / _ROOT).read()
        (draft / _ROOT).remove()
        pending.compute()
        return root

    def _rename(self, draft: Location, root: bytes) -> None:
        (draft / _ROOT).write(root)
        former = self._sibling("replaced")
        try:
            if self.target.exists():
                draft.fs.mv(self.target.path, former.path)
            draft.fs.mv(draft.path, self.target.path)
        finally:
            if not self.target.exists() and former.exists():
                draft.fs.mv(former.path, self.target.path)
        former.remove()

    def _copy(self, draft: Location, root: bytes) -> None:
        target, fs = self.target, self.target.fs
        (target / _MARKER).write(b"This store is incomplete.\n")
        for name in (_ROOT, ".zmetadata", ".zgroup"):
            (target / name).remove()
        if stale := [path for path in fs.find(target.path) if not path.endswith(_MARKER)]:
            fs.rm(stale)
        files = fs.find(draft.path)
        fs.copy(files, [target.path + path.removeprefix(draft.path) for path in files])
        (target / _ROOT).write(root)
        (target / _MARKER).remove()


class Page:
    """A text file that appears whole."""

    def __init__(self, url: PathLike, overwrite: bool, storage_options: StorageOptions) -> None:
        self.target = Location.of(url, storage_options)
        if self.target.fs.isdir(self.target.path):
            raise ValueError(f"{self.target} is a directory. Name a file, such as report.html.")
        if self.target.exists() and not overwrite:
            raise ValueError(f"{self.target} exists. Use --overwrite to replace it.")

    def write(self, text: str) -> None:
        self.target.parent.make_directory()
        self.target.replace(text.encode())


def _is_store(place: Location) -> bool:
    return any((place / name).exists() for name in (_ROOT, ".zgroup"))
