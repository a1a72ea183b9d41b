"""Progress bars for the terminal and the notebook."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Iterator
from typing import Any

import tqdm


def bar(show: bool | None, description: str, **options: Any) -> tqdm.tqdm:
    """A bar that vanishes when done. With ``show=None`` it appears only if someone watches."""
    in_notebook = "ipykernel" in sys.modules
    if show is None:
        show = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    kind = tqdm.tqdm
    if show and in_notebook and importlib.util.find_spec("ipywidgets"):
        kind = importlib.import_module("tqdm.notebook").tqdm
    return kind(desc=description, disable=not show, leave=False, **options)


@contextlib.contextmanager
def of_bytes(
    show: bool | None, description: str, size: int, jobs: int, done: int = 0
) -> Iterator[Callable[..., Any]]:
    """Yield a function of the number of jobs that are done, which share ``size`` bytes."""
    options = {"unit": "B", "unit_scale": True, "unit_divisor": 1024}
    with bar(show, description, total=size, initial=size * done // jobs, **options) as shown:
        yield lambda count, *_: shown.update(size * count // jobs - shown.n)
