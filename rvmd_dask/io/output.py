"""Writing a Zarr store that opens only once it is whole.

A store is found by its root metadata, so that file is held back until all else is in place.
This needs no atomic rename, which object stores lack. Until then everything lies in one
directory beside the output, whose name tells a later run whether it may clear it.
"""

import contextlib
import hashlib
import os
import re
import socket
import uuid
from collections.abc import Iterable, Iterator

import psutil
import xarray as xr

from rvmd_dask.common.locations import Location
from rvmd_dask.common.path_types import PathLike, StorageOptions
from rvmd_dask.engine import resources
from rvmd_dask.engine.graphs import fingerprint, reachability
from rvmd_dask.io import draft as drafts
from rvmd_dask.io.checkpoint import read_checkpoint_id
from rvmd_dask.io.draft import ROOT_METADATA

_INCOMPLETE = "rvmd-incomplete"  # says that the debris of an interrupted move is ours to replace
_IN_USE, _REPLACED = "in-use", "replaced"


class Output:
    def __init__(
        self,
        url: PathLike,
        overwrite: bool,
        storage_options: StorageOptions,
        keep: Iterable[Location] = (),
        checkpoint: Location | None = None,
    ) -> None:
        """Check now what could otherwise fail after hours. ``keep`` must survive the write."""
        self.target = _resolve_link(Location.of(url, storage_options).uncached)
        for other in keep:
            is_part_of_store = self.target.is_within(other) and _is_store(other)
            if is_part_of_store or other.is_within(self.target):
                raise ValueError(
                    f"Writing {self.target} would replace or alter {other}. Choose another output."
                )
        self._overwrite, self._checkpoint = overwrite, checkpoint
        host = _short_hash(socket.gethostname())
        owner = _short_hash(checkpoint.url) if checkpoint else f"{host}-{os.getpid()}"
        self._work_dir = self.target.with_suffix(f".partial-{owner}")
        self._reachability_check: reachability.ReachabilityCheck | None = None
        self._remove_stale_work_dirs(host)
        self._check_replaceable()

    def _remove_stale_work_dirs(self, host: str) -> None:
        """Of runs on this host that are dead. One with a checkpoint is for that run to take up."""
        self._restore_old_store(self._work_dir)
        pattern = re.compile(re.escape(f"{self.target.name}.partial-{host}-") + r"(\d+)")
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            for match in map(pattern.fullmatch, self.target.parent.sizes()):
                if match and not psutil.pid_exists(int(match[1])):
                    self._discard(self.target.parent / match[0])

    def _restore_old_store(self, work_dir: Location) -> None:
        """A run may have ended between putting the old store aside and the new one in place."""
        if (work_dir / _REPLACED).exists() and not self.target.exists():
            os.rename((work_dir / _REPLACED).path, self.target.path)

    def _discard(self, work_dir: Location) -> None:
        self._restore_old_store(work_dir)
        with contextlib.suppress(OSError):  # after a failure, tasks may still be writing
            (work_dir / _IN_USE).remove()
            work_dir.remove()

    def _check_replaceable(self) -> None:
        target = self.target
        if not target.exists() or (
            (target / _INCOMPLETE).exists() and not (target / ROOT_METADATA).exists()
        ):
            return
        if not self._overwrite:
            raise ValueError(f"{target} exists. Use --overwrite to replace it.")
        if not _is_store(target) and (target.is_file() or target.sizes()):
            raise ValueError(
                f"{target} is not a Zarr store, so it is not replaced. Remove it first."
            )

    @contextlib.contextmanager
    def claimed(self) -> Iterator[reachability.ReachabilityCheck]:
        """Within this, every worker that runs a task of ours has to see the output's place."""
        if self._reachability_check is not None:
            yield self._reachability_check
            return
        marker = self._work_dir / _IN_USE
        try:
            self._work_dir.make_directory()
            marker.write(b"Safe to delete when no rvmd job is running.\n")
        except (OSError, NotImplementedError) as error:
            raise ValueError(
                f"Cannot write {self.target}: {error}. Choose another place."
            ) from error
        self._reachability_check = reachability.ReachabilityCheck(
            f"the place of the output {self.target}", marker.exists
        )
        try:
            with reachability.demanding(self._reachability_check):
                yield self._reachability_check
        finally:
            self._reachability_check = None
            with contextlib.suppress(OSError):
                self._restore_old_store(self._work_dir)
                if not self._checkpoint or self._work_dir.sizes().keys() == {_IN_USE}:
                    self._discard(self._work_dir)

    def write(self, dataset: xr.Dataset, show_progress: bool | None = False) -> None:
        with self.claimed() as reachability_check:
            reachability.require_everywhere([reachability_check], resources.active_client())
            name = self._draft_name(dataset)
            for other in self._work_dir.sizes().keys() - {name, f"{name}.root", _IN_USE}:
                (self._work_dir / other).remove()
            draft = self._work_dir / name
            root = drafts.write_draft(draft, dataset, reachability_check, show_progress)
            self._check_replaceable()
            (self._publish_by_rename if draft.is_local else self._publish_by_copy)(draft, root)
            self._discard(self._work_dir)

    def _draft_name(self, dataset: xr.Dataset) -> str:
        """The same for the same solve on the same read, and so for the same φ."""
        if self._checkpoint is None or "coefficient" not in dataset:
            return uuid.uuid4().hex[:16]
        solve = [fingerprint.digest(dataset[name].values) for name in ("coefficient", "projection")]
        # What else tells two results apart, short of the work that each took.
        attrs = {name: value for name, value in dataset.attrs.items() if name != "products"}
        return _short_hash(
            repr([read_checkpoint_id(self._checkpoint), solve, sorted(attrs.items())]), 16
        )

    def _publish_by_rename(self, draft: Location, root: bytes) -> None:
        draft.with_suffix(".root").remove()  # the draft is about to go
        (draft / ROOT_METADATA).write(root)
        if self.target.exists():
            os.rename(self.target.path, (self._work_dir / _REPLACED).path)
        os.rename(draft.path, self.target.path)

    def _publish_by_copy(self, draft: Location, root: bytes) -> None:
        target = self.target
        (target / _INCOMPLETE).write(b"This store is incomplete.\n")
        for name in (ROOT_METADATA, ".zmetadata", ".zgroup"):
            (target / name).remove()
        for name in target.sizes().keys() - {_INCOMPLETE}:
            (target / name).remove()
        draft.copy_files(draft.files(), target)
        (target / ROOT_METADATA).write(root)
        (target / _INCOMPLETE).remove()


class Page:
    """A text file that appears whole."""

    def __init__(self, url: PathLike, overwrite: bool, storage_options: StorageOptions) -> None:
        self.target = _resolve_link(Location.of(url, storage_options).uncached)
        if self.target.fs.isdir(self.target.path):
            raise ValueError(f"{self.target} is a directory. Name a file, such as report.html.")
        if self.target.exists() and not overwrite:
            raise ValueError(f"{self.target} exists. Use --overwrite to replace it.")

    def write(self, text: str) -> None:
        self.target.parent.make_directory()
        self.target.replace(text.encode())


def _is_store(location: Location) -> bool:
    return any((location / name).exists() for name in (ROOT_METADATA, ".zgroup"))


def _resolve_link(location: Location) -> Location:
    """What a link points to: that is to be replaced, and the link is to stay."""
    is_link = location.is_local and os.path.islink(location.path)
    return Location.of(os.path.realpath(location.path)) if is_link else location


def _short_hash(text: str, length: int = 8) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]
