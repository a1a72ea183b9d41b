"""An animation of the sum of the modes."""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rvmd_dask.analysis.hilbert import analytic_coefficients
from rvmd_dask.common import checks
from rvmd_dask.plot import canvas, spatial, time_ticks
from rvmd_dask.plot.maps.shapes import max_abs
from rvmd_dask.plot.maps.views import View
from rvmd_dask.plot.panel_grid import ColourBar, title
from rvmd_dask.results.result import Result

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation

_FRAMES_PER_CYCLE = 10  # at least, of the fastest mode
_FRAMES_PER_SECOND = 12


def animate(result: Result, views: list[View], frames: int) -> FuncAnimation:
    """Return an animation with a panel for each view, on a colour scale that stays fixed."""
    snapshots = _frame_snapshots(result, checks.integer("frames", frames))

    def field(view: View, snapshot: int) -> np.ndarray:
        c = result.coefficient if view.part.quadrature is None else analytic_coefficients(result)
        return view.part.scale * np.tensordot(c[:, snapshot], view.phi, 1).real

    peaks = [max(max_abs(field(view, each)) for each in snapshots) or 1 for view in views]
    columns = 1 if spatial.height_ratio(views) < 0.45 else min(len(views), 3)
    grid = spatial.grid_for(views, len(views), columns, 6.5 if columns == 1 else 10 / columns)

    def draw_frame(snapshot: int) -> list:
        for ax, view, peak in zip(grid.panels, views, peaks, strict=True):
            for artist in (*ax.collections, *ax.lines, *ax.images, *ax.artists):
                artist.remove()
            view.shape.draw(ax, field(view, snapshot), **canvas.diverging_style(peak))
            title(ax, f"{view.caption}, up to {peak:.3g}".lstrip(", "))
        title(grid.panels[columns - 1], time_ticks.format_time(result, snapshot), "right")
        return []

    figure = grid.finished([ColourBar("over the largest value")])
    # A notebook would show an open figure as a still image beside the animation.
    canvas.pyplot().close(figure)
    interval = 1000 / _FRAMES_PER_SECOND
    return _animation_class()(figure, draw_frame, snapshots.tolist(), interval=interval)


def _frame_snapshots(result: Result, frames: int) -> np.ndarray:
    """Return the indices of at most ``frames`` evenly spaced snapshots of the strongest run.

    They span the run if they can then resolve the fastest mode, and otherwise the interval in which
    the coefficients have the most energy.
    """
    power = result.sampling.by_run(np.abs(result.coefficient) ** 2).sum(axis=0)
    run = int(power.sum(axis=1).argmax())
    length = power.shape[1]
    fastest = result.frequency.max() * result.step
    max_stride = int(1 / (_FRAMES_PER_CYCLE * fastest)) if fastest else length
    stride = max(1, min(math.ceil(length / frames), max_stride))
    span = min(length, frames * stride)
    sums = np.r_[0, power[run].cumsum()]
    start = int((sums[span:] - sums[: length - span + 1]).argmax())
    return run * length + np.arange(start, start + span, stride)


@functools.cache
def _animation_class() -> Any:
    """Return a subclass of FuncAnimation that plays in notebooks.

    It is defined in a function, since Matplotlib is optional.
    """
    from matplotlib.animation import FuncAnimation

    class NotebookAnimation(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

        def save(self, filename: Any, writer: Any = None, *more: Any, **options: Any) -> None:  # type: ignore[override]
            """Save the animation; a GIF with Pillow, which comes with Matplotlib."""
            is_gif = str(filename).lower().endswith(".gif")
            super().save(filename, writer or ("pillow" if is_gif else None), *more, **options)

    return NotebookAnimation
