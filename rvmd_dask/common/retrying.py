"""Trying again after errors that pass, such as a dropped connection or a throttled request."""

import errno
import itertools
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

PAUSES = (0.1, 0.3, 0.9, 2.7)  # seconds

_GAVE_UP = "It failed in each of"
# A plain OSError without a number is what s3fs and gcsfs raise for a server's errors.
_TRANSIENT_ERRNOS = {
    None,
    *(getattr(errno, name, None) for name in ("EIO", "EAGAIN", "EBUSY", "ESTALE", "EREMOTEIO")),
    *(getattr(errno, name, None) for name in ("ENETDOWN", "ENETUNREACH", "EHOSTUNREACH")),
}
# By name, since aiohttp, botocore and requests are optional.
_TRANSIENT_CLASSES = {
    "ConnectionError",
    "TimeoutError",
    "ClientConnectionError",
    "ClientPayloadError",
    "HTTPClientError",
    "IncompleteReadError",
}
_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)
_DENIED_STATUSES = {401: "Unauthorized", 403: "Forbidden"}


def is_transient(error: BaseException | None) -> bool:
    if type(error) in (OSError, BlockingIOError):
        return getattr(error, "errno", None) in _TRANSIENT_ERRNOS
    if getattr(error, "status", None) in _TRANSIENT_STATUSES:
        return True
    return any(kind.__name__ in _TRANSIENT_CLASSES for kind in type(error).__mro__)


def is_permission_error(error: BaseException | None) -> bool:
    return isinstance(error, PermissionError) or getattr(error, "status", None) in _DENIED_STATUSES


def access_denied(what: object, error: BaseException) -> PermissionError:
    status = getattr(error, "status", None)
    reason = (
        f"HTTP {status} {_DENIED_STATUSES[status]}" if status in _DENIED_STATUSES else str(error)
    )
    return PermissionError(
        f"Access to {what} is denied ({reason}). Check the permissions, and the credentials in "
        "storage_options (--storage-option). A bucket that may not be listed also says this of "
        "what it lacks."
    )


def retried(action: Callable[[], T], retries: int = 0) -> T:
    """``retries`` are for errors of any kind, as in Dask's annotation of that name."""
    for failures in itertools.count(1):
        try:
            return action()
        except Exception as error:
            if is_permission_error(error) and (request := getattr(error, "request_info", None)):
                raise access_denied(request.url.with_user(None).with_query(None), error) from None
            allowed = max(retries, len(PAUSES) * is_transient(error))
            if any(note.startswith(_GAVE_UP) for note in getattr(error, "__notes__", [])):
                raise
            if failures > allowed:
                if allowed:
                    error.add_note(f"{_GAVE_UP} {failures} attempts.")
                raise
            time.sleep(PAUSES[min(failures, len(PAUSES)) - 1] * is_transient(error))
    raise AssertionError("unreachable")
