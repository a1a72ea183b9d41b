"""Making sure that workers see the files that this process sees.

A path on a node's own disk means another place on every node. Zarr does not notice: it reads
the chunks that it cannot find as fill values, and writes into new directories.
"""

import contextlib
import contextvars
import functools
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from distributed import Client, get_worker

from rvmd_dask.common.retrying import is_transient, retried

_TRUSTED_SECONDS = 2  # so that small tasks do not double the requests to an object store
_REMEDY = "Use a path or URL that all workers share, and keep it until the result is saved."

_demanded: contextvars.ContextVar[tuple["ReachabilityCheck", ...]]
_demanded = contextvars.ContextVar("reachability_checks", default=())


@dataclass(frozen=True)
class ReachabilityCheck:
    """Something that exists, such as the metadata of "the input /data/q.zarr"."""

    name: str
    exists: Callable[[], bool] = field(compare=False, repr=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def require(self) -> None:
        """For a task to call: its worker may have joined after the first check."""
        _require(self, int(time.monotonic() / _TRUSTED_SECONDS))

    def find_failing_worker(self, client: Client | None) -> str | None:
        """One of the present workers that cannot see it. Those that do not answer are leaving."""
        answers = client.run(_is_reachable, self, on_error="return") if client else {}
        failing = (
            address
            for address, answer in sorted(answers.items())
            if answer is False or isinstance(answer, FileNotFoundError | PermissionError)
        )
        return next(failing, None)

    def error(self, who: str) -> FileNotFoundError:
        return FileNotFoundError(f"{who} cannot see {self.name}. {_REMEDY}")


def _is_reachable(check: ReachabilityCheck) -> bool:
    try:
        return retried(check.exists)
    except PermissionError:
        return False


@functools.lru_cache(maxsize=64)
def _require(check: ReachabilityCheck, period: int) -> None:
    if not _is_reachable(check):
        raise check.error(_process_name())


def _process_name() -> str:
    try:
        return f"Worker {get_worker().address}"
    except ValueError:
        return "This process"


@contextlib.contextmanager
def annotate_read_errors(what: str) -> Iterator[None]:
    """A codec's own message names neither chunk nor cure."""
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
    for check in reachability_checks:
        if worker := check.find_failing_worker(client):
            raise check.error(f"Worker {worker}")


def demanded() -> tuple[ReachabilityCheck, ...]:
    return _demanded.get()


@contextlib.contextmanager
def demanding(check: ReachabilityCheck) -> Iterator[None]:
    """Have every task check this too: it is better to hear of the output before the read."""
    before = _demanded.set((*demanded(), check))
    try:
        yield
    finally:
        _demanded.reset(before)
