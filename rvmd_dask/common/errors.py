"""The package's warnings and errors, and the import of optional dependencies."""

import contextlib
import importlib
import inspect
import os
import shlex
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import ModuleType

_KEPT: ContextVar[list[str]] = ContextVar("kept_warnings")


class RVMDWarning(UserWarning):
    """The category of all warnings of this package.

    The result is finite and usable, but something about it deserves a look. A result keeps the
    messages in its attribute ``warnings``.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np, xarray as xr, rvmd_dask
    >>> data = xr.DataArray(np.cos(np.arange(100)), dims="time")
    >>> with warnings.catch_warnings(action="ignore", category=rvmd_dask.RVMDWarning):
    ...     modes = data.rvmd.decompose(init=[0.1], bandwidth=0.1, max_sweeps=1)
    >>> "not converged" in modes.attrs["warnings"]
    True
    """


class InputError(ValueError):
    """An error whose message already names the cause, the cure and any file."""


class UnreadableEnd(InputError):
    """The last step of a series cannot be read. Those up to the time ``last_whole`` may be."""

    last_whole: object


def format_option(name: str, value: object) -> str:
    """Format an option of the command with its value, so that it can be pasted into a shell."""
    return f"--{name}{'=' if str(value).startswith('-') else ' '}{shlex.quote(str(value))}"


@contextlib.contextmanager
def keeping_warnings(messages: list[str]) -> Iterator[None]:
    """Add the package's warnings to ``messages``, and do not repeat those that are in it."""
    token = _KEPT.set(messages)
    try:
        yield
    finally:
        _KEPT.reset(token)


def warn(message: str) -> None:
    """Issue an RVMDWarning that points at the first calling line outside this package."""
    if message in (kept := _KEPT.get([])):
        return
    kept.append(message)
    here = os.path.dirname(os.path.dirname(__file__)) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(here):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RVMDWarning, stacklevel=level)


def import_optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional module, or raise an ImportError that names the extra to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}. Install it with: "
            f'pip install "rvmd-dask[{extra}]"'
        ) from error
