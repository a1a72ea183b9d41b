"""Retries after transient errors, such as a dropped connection or a throttled request."""

import errno
import re
from collections.abc import Callable
from typing import TypeVar

import tenacity

T = TypeVar("T")

PAUSES = (0.1, 0.3, 0.9, 2.7)  # seconds

_GAVE_UP = "It failed in each of"
# A plain OSError without a number is what s3fs and gcsfs raise for a server's errors.
_TRANSIENT_ERRNOS = {
    None,
    *(getattr(errno, name, None) for name in ("EIO", "EAGAIN", "EBUSY", "ESTALE", "EREMOTEIO")),
    *(getattr(errno, name, None) for name in ("ENETDOWN", "ENETUNREACH", "EHOSTUNREACH")),
}
# Exception classes are matched by name, since aiohttp, botocore and requests are optional.
_TRANSIENT_CLASSES = {
    "ConnectionError",
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
    "IncompleteReadError",
}
# obstore has the status only in its message, and one class for most errors.
_OBSTORE_STATUS = re.compile(r"status code: (\d{3})")
_OBSTORE_TRANSPORT = re.compile(r"error sending request|body error|timed out")
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_DENIED_STATUSES = {401: "Unauthorized", 403: "Forbidden"}


def _obstore_message(error: BaseException | None) -> str:
    return str(error) if type(error).__module__.startswith("obstore") else ""


def _status(error: BaseException | None) -> int | None:
    """Return the HTTP status of a failed request, if there is one."""
    found = _OBSTORE_STATUS.search(_obstore_message(error))
    return int(found[1]) if found else getattr(error, "status", None)


def is_transient(error: BaseException | None) -> bool:
    if type(error) in (OSError, BlockingIOError):
        return getattr(error, "errno", None) in _TRANSIENT_ERRNOS
    if _status(error) in _TRANSIENT_STATUSES or _OBSTORE_TRANSPORT.search(_obstore_message(error)):
        return True
    return any(kind.__name__ in _TRANSIENT_CLASSES for kind in type(error).__mro__)


def is_permission_error(error: BaseException | None) -> bool:
    return isinstance(error, PermissionError) or _status(error) in _DENIED_STATUSES


def _requested_url(error: BaseException) -> str | None:
    """Return the URL of a failed request without its credentials and query, if it is known."""
    request = getattr(error, "request_info", None)
    found = re.search(
        r"(https?://)(?:[^\s/]*@)?([^\s?]+)",
        str(request.url) if request else _obstore_message(error),
    )
    return found and found[1] + found[2]


def access_denied(what: object, error: BaseException) -> PermissionError:
    """Return an error which says that access to ``what`` is denied, and what to check."""
    status = _status(error)
    reason = (
        f"HTTP {status} {_DENIED_STATUSES[status]}" if status in _DENIED_STATUSES else str(error)
    )
    return PermissionError(
        f"Access to {what} is denied ({reason}). Check the permissions, and the credentials in "
        "storage_options (--storage-option). A bucket that may not be listed also says this of "
        "what it lacks."
    )


def retried(action: Callable[[], T], retries: int = 0) -> T:
    """Call ``action``, and try again after each of the ``PAUSES`` while its error is transient.

    An error of any kind gets at least ``retries`` more attempts, as with Dask's annotation of that
    name. If all fail, the last error is raised with a note of their number.
    """

    def is_worth_repeating(state: tenacity.RetryCallState) -> bool:
        if not isinstance(error := state.outcome and state.outcome.exception(), Exception):
            return False
        if is_permission_error(error) and (url := _requested_url(error)):
            raise access_denied(url, error) from None
        # An inner call has already used up its attempts.
        if any(note.startswith(_GAVE_UP) for note in getattr(error, "__notes__", [])):
            return False
        allowed = max(retries, len(PAUSES) if is_transient(error) else 0)
        if 0 < allowed < state.attempt_number:
            error.add_note(f"{_GAVE_UP} {state.attempt_number} attempts.")
        return state.attempt_number <= allowed

    pauses = tenacity.wait_chain(*map(tenacity.wait_fixed, PAUSES))
    retrying = tenacity.Retrying(retry=is_worth_repeating, wait=pauses)
    try:
        return retrying(action)
    finally:
        # It holds a threading.local in a reference cycle. Python 3.11.7 deadlocks if the garbage
        # collector frees one within sys._current_frames(), which Dask's profiler keeps calling.
        vars(retrying).clear()
