"""Progress bars for the terminal and the notebook."""

import importlib.util
import sys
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


def byte_bar(show: bool | None, description: str, total: int, done: int = 0) -> tqdm.tqdm:
    return bar(
        show, description, total=total, initial=done, unit="B", unit_scale=True, unit_divisor=1024
    )
