"""Checking that the workers see the files that this process sees.

A path on a node's own disk means another place on every node. Zarr does not notice: it reads the
chunks that it cannot find as fill values, and writes into new directories.
"""

import contextlib
import contextvars
import functools
import os
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import zarr
from dask.highlevelgraph import HighLevelGraph
from distributed import Client, get_worker

from rvmd_dask.common.locations import Location, without_secrets
from rvmd_dask.common.retrying import is_transient, retried
from rvmd_dask.engine import internals

# A passed check holds for this arbitrary time, so that small tasks do not double the requests to an
# object store.
_TRUSTED_SECONDS = 2
_MAX_CHECKS = 4  # directories of one input; arbitrary
_REMEDY = "Use a path or URL that all workers share, and keep it until the result is saved."

_demanded: contextvars.ContextVar[tuple["ReachabilityCheck", ...]]
_demanded = contextvars.ContextVar("reachability_checks", default=())


@dataclass(frozen=True)
class ReachabilityCheck:
    """A test that every worker must pass, such as that the metadata of the input ``exists``.

    ``name`` is a phrase for messages, such as "the input /data/q.zarr".
    """

    name: str
    exists: Callable[[], bool] = field(compare=False, repr=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def require(self) -> None:
        """Raise if the test fails here. Tasks call this, since workers may join at any time."""
        _require(self, int(time.monotonic() / _TRUSTED_SECONDS))

    def find_failing_worker(self, client: Client | None) -> str | None:
        """Return the address of a worker on which the test fails, or None.

        Workers that do not answer are taken to be leaving.
        """
        answers = client.run(_is_reachable, self, on_error="return") if client else {}
        failing = (
            address
            for address, answer in sorted(answers.items())
            if answer is False or isinstance(answer, FileNotFoundError | PermissionError)
        )
        return next(failing, None)

    def error(self, who: str) -> FileNotFoundError:
        return FileNotFoundError(f"{who} cannot see {self.name}. {_REMEDY}")


def checks_of(graph: HighLevelGraph) -> tuple[ReachabilityCheck, ...]:
    """Return a check for each of the first few directories that the graph reads from."""
    found: dict[str, ReachabilityCheck] = {}
    for name, exists in map(_name_and_exists, internals.stored_arrays(graph)):
        directory = os.path.dirname(name)
        is_wanted = name and directory not in found and len(found) < _MAX_CHECKS
        if is_wanted and retried(exists):
            found[directory] = ReachabilityCheck(f"the input {name}", exists)
    return tuple(found.values())


def _name_and_exists(stored: Any) -> tuple[str, Callable[[], bool]]:
    """Return the name of a store or file, empty if unknown, and a test of whether it exists."""
    if internals.is_zarr(stored):
        metadata = ".zarray" if stored.metadata.zarr_format == 2 else "zarr.json"
        return name_of(stored), functools.partial(_exists, stored.store_path / metadata)
    if isinstance(file := getattr(stored, "file", None), Location):
        return str(file), file.exists
    path = internals.file_of(stored)
    return path, functools.partial(os.path.exists, path)


def _exists(path: zarr.storage.StorePath) -> bool:
    # Unlike exists(), get() raises on a timeout.
    return internals.zarr_sync(path.get()) is not None


def name_of(stored: zarr.Array) -> str:
    """Return the path or URL of an array's store, for messages."""
    store = internals.store_of(stored)
    if isinstance(store, zarr.storage.FsspecStore):
        return without_secrets(store.fs.unstrip_protocol(store.path))
    return without_secrets(str(getattr(store, "root", store)))


def _is_reachable(check: ReachabilityCheck) -> bool:
    try:
        return retried(check.exists)
    except PermissionError:
        return False


@functools.lru_cache(maxsize=64)
def _require(check: ReachabilityCheck, period: int) -> None:
    """Raise if the check fails. A success is cached until ``period`` changes."""
    if not _is_reachable(check):
        raise check.error(_process_name())


def _process_name() -> str:
    try:
        return f"Worker {get_worker().address}"
    except ValueError:
        return "This process"


@contextlib.contextmanager
def annotate_read_errors(what: str) -> Iterator[None]:
    """Add a note to errors that names the worker and the chunk, as codecs name neither."""
    try:
        yield
    except Exception as error:
        is_access = isinstance(error, OSError | MemoryError) or is_transient(error)
        ending = "." if is_access else ": is it damaged?"
        if not any("was reading" in note for note in getattr(error, "__notes__", [])):
            error.add_note(f"{_process_name()} was reading the input's {what}{ending}")
        raise


def require_everywhere(
    reachability_checks: Iterable[ReachabilityCheck], client: Client | None
) -> None:
    """Raise if any of the checks fails on any of the present workers."""
    for check in reachability_checks:
        if worker := check.find_failing_worker(client):
            raise check.error(f"Worker {worker}")


def active_checks() -> tuple[ReachabilityCheck, ...]:
    """Return the checks of the enclosing ``checking`` contexts."""
    return _demanded.get()


@contextlib.contextmanager
def checking(check: ReachabilityCheck) -> Iterator[None]:
    """Add a check to the jobs of every graph that is built inside the context.

    An unreachable output is thus reported before the read, and not after it.
    """
    before = _demanded.set((*active_checks(), check))
    try:
        yield
    finally:
        _demanded.reset(before)
