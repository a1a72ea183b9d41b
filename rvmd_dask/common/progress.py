"""Progress bars for the terminal and the notebook."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any

import tqdm

from rvmd_dask.common import checks


def bar(show: bool | None, description: str, **options: Any) -> tqdm.tqdm:
    """Return a bar that vanishes when done. With None it shows only in a terminal or a notebook."""
    in_notebook = "ipykernel" in sys.modules
    if show is None:
        show = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    show, kind = checks.boolean("progress", show), tqdm.tqdm
    if show and in_notebook and importlib.util.find_spec("ipywidgets"):
        kind = importlib.import_module("tqdm.notebook").tqdm
    return kind(desc=description, disable=not show, leave=False, **options)


@contextlib.contextmanager
def byte_bar(
    show: bool | None, description: str, size: int, jobs: int, done: int = 0
) -> Iterator[Callable[..., Any]]:
    """Show a bar of ``size`` bytes, which ``jobs`` share equally and ``done`` have finished.

    Yields a function to call with the number of jobs that have finished so far.
    """
    options = {"unit": "B", "unit_scale": True, "unit_divisor": 1024}
    with bar(show, description, total=size, initial=size * done // jobs, **options) as shown:
        yield lambda count, *_: shown.update(size * count // jobs - shown.n)
