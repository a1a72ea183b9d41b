"""The execution of a parsed command, with one line on standard error per warning or failure."""

import contextlib
import io
import os
import sys
import warnings
from typing import Any, TextIO

from distributed import KilledWorker

from rvmd_dask.cli import commands, result_commands
from rvmd_dask.common.errors import RVMDWarning
from rvmd_dask.common.locations import without_secrets

_SHORTEST_SECRET = 6


class _Unbreakable(io.TextIOBase):
    """Standard output that drops its text once the reader has gone, as ``head`` does.

    The command then finishes its work, and ends without an error.
    """

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())
        return len(text)


def run(options: dict[str, Any]) -> int:
    """Run the subcommand and return its exit status. Secrets are masked in warnings and errors."""
    name = options.pop("command")
    command = getattr(commands if hasattr(commands, name) else result_commands, name)
    show_traceback = options.pop("traceback", False)
    options["storage_options"] = dict(options.get("storage_options", []))

    def say(kind: str, message: object) -> None:
        text = without_secrets(" ".join(str(message).split()))
        for secret in _secrets(options["storage_options"]):
            text = text.replace(secret, "***")
        print(f"rvmd: {kind}: {text}", file=sys.stderr)

    with warnings.catch_warnings(), contextlib.redirect_stdout(_Unbreakable(sys.stdout)):  # type: ignore[type-var]
        warnings.simplefilter("default", RVMDWarning)
        warnings.showwarning = lambda message, *_, **__: say("warning", message)
        try:
            command(**options)
        except Exception as error:
            if show_traceback:
                raise
            say("error", _error_message(error))
            return 1
    return 0


def _error_message(error: Exception) -> str:
    if isinstance(error, KilledWorker):
        return "Workers died repeatedly on one task, probably out of memory. Give them more."
    notes = "".join(f" {note}" for note in getattr(error, "__notes__", []))
    if isinstance(error, ValueError | OSError | ImportError):
        return f"{error}{notes}"
    return f"{type(error).__name__}: {error}{notes} (--traceback shows where)"


def _secrets(options: dict[str, Any]) -> list[str]:
    """Return the values among the storage options, at any depth, that may be credentials."""
    found = []
    for name, value in options.items():
        if isinstance(value, dict):
            found += _secrets(value)
        elif isinstance(value, str) and len(value) >= _SHORTEST_SECRET and "url" not in name:
            found.append(value)
    return found
