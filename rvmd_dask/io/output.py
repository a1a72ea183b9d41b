"""Writing output so that it opens only once it is complete.

A Zarr store is found by its root metadata, so that file is written last. This needs no atomic
rename, which object stores lack. Until then everything lies in a work directory beside the output,
``<output>.partial-<owner>``. The owner is the checkpoint if there is one, and otherwise the host
and the process id. That tells a later run whether it may remove the directory.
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
from rvmd_dask.engine import reachability, resources
from rvmd_dask.io import draft as drafts
from rvmd_dask.io import fingerprint
from rvmd_dask.io.checkpoint import read_checkpoint_id
from rvmd_dask.io.draft import ROOT_METADATA

# Entries of the target and of the work directory.
_INCOMPLETE = "rvmd-incomplete"  # marks a target whose copy is unfinished, and may be replaced
_IN_USE = "in-use"  # the file that workers look for
_REPLACED = "replaced"  # the old store, while the new one takes its place


class Output:
    """A Zarr store that is to be written.

    The destination is checked at once, since the write may come hours later. ``keep`` lists the
    locations, such as the inputs, that the write must neither replace nor alter.
    """

    def __init__(
        self,
        url: PathLike,
        overwrite: bool,
        storage_options: StorageOptions,
        keep: Iterable[Location] = (),
        checkpoint: Location | None = None,
    ) -> None:
        self.target = _resolve_link(Location.of(url, storage_options).uncached)
        for other in keep:
            is_part_of_store = self.target.is_within(other) and _is_store(other)
            if is_part_of_store or other.is_within(self.target):
                raise ValueError(
                    f"Writing {self.target} would replace or alter {other}. Choose another output."
                )
        self._overwrite = overwrite
        self._checkpoint = checkpoint
        host = _short_hash(socket.gethostname())
        owner = _short_hash(checkpoint.url) if checkpoint else f"{host}-{os.getpid()}"
        self._work_dir = self.target.with_suffix(f".partial-{owner}")
        self._reachability_check: reachability.ReachabilityCheck | None = None
        self._remove_stale_work_dirs(host)
        self._check_replaceable()

    def _remove_stale_work_dirs(self, host: str) -> None:
        """Remove the work directories of dead processes on this host.

        One that belongs to a checkpoint stays, so that its run can resume the write.
        """
        self._restore_old_store(self._work_dir)
        pattern = re.compile(re.escape(f"{self.target.name}.partial-{host}-") + r"(\d+)")
        with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            for match in map(pattern.fullmatch, self.target.parent.sizes()):
                if match and not psutil.pid_exists(int(match[1])):
                    self._discard(self.target.parent / match[0])

    def _restore_old_store(self, work_dir: Location) -> None:
        """Move the old store back, if a run died after moving it aside and before replacing it."""
        if (work_dir / _REPLACED).exists() and not self.target.exists():
            os.rename((work_dir / _REPLACED).path, self.target.path)

    def _discard(self, work_dir: Location) -> None:
        self._restore_old_store(work_dir)
        with contextlib.suppress(OSError):  # after a failure, tasks may still be writing
            (work_dir / _IN_USE).remove()
            work_dir.remove()

    def _check_replaceable(self) -> None:
        """Raise if the target exists and may not be replaced. An interrupted copy always may."""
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
    def reserved(self) -> Iterator[reachability.ReachabilityCheck]:
        """Create the work directory, and have each task check that its worker can reach it.

        The context is re-entrant. On exit the directory is removed, unless it holds a draft that a
        run with a checkpoint can resume.
        """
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
            with reachability.checking(self._reachability_check):
                yield self._reachability_check
        finally:
            self._reachability_check = None
            with contextlib.suppress(OSError):
                self._restore_old_store(self._work_dir)
                if not self._checkpoint or self._work_dir.sizes().keys() == {_IN_USE}:
                    self._discard(self._work_dir)

    def write(self, dataset: xr.Dataset, show_progress: bool | None = False) -> None:
        """Write ``dataset`` as a draft in the work directory, and then move it to the target."""
        with self.reserved() as reachability_check:
            reachability.require_everywhere([reachability_check], resources.active_client())
            name = self._draft_name(dataset)
            for other in self._work_dir.sizes().keys() - {name, f"{name}.root", _IN_USE}:
                (self._work_dir / other).remove()
            draft = self._work_dir / name
            root = drafts.write_draft(draft, dataset, reachability_check, show_progress)
            self._check_replaceable()
            if draft.is_local:
                self._publish_by_rename(draft, root)
            else:
                self._publish_by_copy(draft, root)
            self._discard(self._work_dir)

    def _draft_name(self, dataset: xr.Dataset) -> str:
        """Return a name that recurs only for the same solve on the same checkpoint.

        Such a result has the same φ, so the chunks that are already in its draft are valid.
        """
        if self._checkpoint is None or "coefficient" not in dataset:
            return uuid.uuid4().hex[:16]
        solve = [fingerprint.digest(dataset[name].values) for name in ("coefficient", "projection")]
        # "products" counts the work done, which differs when a run is resumed.
        attrs = {name: value for name, value in dataset.attrs.items() if name != "products"}
        return _short_hash(
            repr([read_checkpoint_id(self._checkpoint), solve, sorted(attrs.items())]), 16
        )

    def _publish_by_rename(self, draft: Location, root: bytes) -> None:
        """Complete a local draft, and rename it to the target."""
        draft.with_suffix(".root").remove()  # or a later run would resume an absent draft
        (draft / ROOT_METADATA).write(root)
        if self.target.exists():
            os.rename(self.target.path, (self._work_dir / _REPLACED).path)
        os.rename(draft.path, self.target.path)

    def _publish_by_copy(self, draft: Location, root: bytes) -> None:
        """Copy a draft to the target, for file systems that cannot rename.

        The old root metadata goes first and the new comes last, so that a mixture never opens.
        """
        target = self.target
        (target / _INCOMPLETE).write(b"This store is incomplete.\n")
        for name in (ROOT_METADATA, ".zmetadata", ".zgroup"):
            (target / name).remove()
        for name in target.sizes().keys() - {_INCOMPLETE}:
            (target / name).remove()
        draft.copy_files(draft.files(), target)
        (target / ROOT_METADATA).write(root)
        (target / _INCOMPLETE).remove()


class TextOutput:
    """A text file that is to be written atomically. The destination is checked at once."""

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
    """Return what a symbolic link points to, so that this is replaced and the link stays."""
    is_link = location.is_local and os.path.islink(location.path)
    return Location.of(os.path.realpath(location.path)) if is_link else location


def _short_hash(text: str, length: int = 8) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]
