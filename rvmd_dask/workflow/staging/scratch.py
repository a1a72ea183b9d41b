"""Scratch space that the client and all workers share."""

import atexit
import contextlib
import os
import shutil
import tempfile
import uuid
import weakref

import dask
from dask.utils import format_bytes
from distributed import Client

from rvmd_dask.common.locations import Location
from rvmd_dask.engine.reachability import ReachabilityCheck
from rvmd_dask.engine.resources import active_client

MARKER = "in-use"


def default_root() -> Location:
    return Location.of(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def why_unusable(root: Location, name: str | None, size: int) -> str | None:
    """Return why ``size`` bytes cannot be staged under ``root``, or None if they can."""
    probe = root / f"rvmd-probe-{uuid.uuid4().hex}"
    try:
        root.make_directory()
        probe.write(b"probe")
    except Exception as error:  # each file system has its own errors
        return f"{root} cannot be written ({error})"
    try:
        worker = ReachabilityCheck(str(root), probe.exists).find_failing_worker(active_client())
    finally:
        probe.remove()
    if worker:
        return f"worker {worker} cannot reach {root}"
    if name is not None and (left := directory_in(root, name)).exists():
        size -= sum(left.sizes().values())  # a killed run has staged this much already
    if root.is_local and size > (free := shutil.disk_usage(root.path).free):
        return f"{root} has {format_bytes(free)} free, not the {format_bytes(size)} needed"
    return None


class Scratch:
    """A private directory that is removed on ``close``, on garbage collection or at exit."""

    def __init__(self, root: Location, name: str) -> None:
        self.directory = directory_in(root, name)
        self.directory.make_directory(private=True)
        (self.directory / MARKER).write(b"Safe to delete when no rvmd job is running.\n")
        self.reachability_check = ReachabilityCheck(
            f"the scratch space {root}", (self.directory / MARKER).exists
        )
        self.close: weakref.finalize = weakref.finalize(self, _remove, self.directory, os.getpid())

    def keep(self) -> None:
        """Leave the directory in place for good."""
        self.close.detach()

    def wait_for_tasks(self) -> None:
        """Make ``close`` leave the removal until exit if the client still has pending futures.

        ``persist`` drops the graph that refers to this object while its tasks still need the files.
        """
        self.keep()
        atexit.register(_remove, self.directory, os.getpid())
        self.close = weakref.finalize(
            self, _remove_unless_pending, self.directory, os.getpid(), active_client()
        )


def directory_in(root: Location, name: str) -> Location:
    return root / f"rvmd-scratch-{name}"


def _remove_unless_pending(directory: Location, owner: int, client: Client | None) -> None:
    if client is None or all(state.status != "pending" for state in list(client.futures.values())):
        _remove(directory, owner)


def _remove(directory: Location, owner: int) -> None:
    if os.getpid() != owner:  # a forked child must not delete its parent's files
        return
    (directory / MARKER).remove()  # first, as running tasks check it after they write
    with contextlib.suppress(OSError):  # such a task may add or remove a file meanwhile
        directory.remove()
    directory.remove()
