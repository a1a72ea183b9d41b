"""A figure of many equal panels.

Their positions are fixed, since Matplotlib's layout engines would take most of the drawing time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from rvmd_dask.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Lengths in inches.
_LEFT, _RIGHT, _BOTTOM = 0.85, 0.25, 0.55  # margins of the figure
_TITLE, _BARS = 0.28, 0.6  # heights of a panel's title, and of the row of colour bars
_GAP = 0.25  # between columns
_X_TICKS, _Y_TICKS = 0.38, 0.7  # for the ticks and the label of an axis that is not shared
_MIN_WIDTH = 2.9  # of a column, so that a title fits
_BAR_WIDTH = 1.9


class ColourBar(NamedTuple):
    """A colour bar that runs from the first of its ``ticks`` to the last."""

    label: str
    ticks: tuple[float, ...] = (-1, 0, 1)
    cmap: str = canvas.DIVERGING


class PanelGrid:
    """A figure with ``count`` panels of ``width`` by ``height`` inches, in reading order.

    Along a shared axis only the outer panels have ticks. ``projection_of`` gives the projection of
    the panel with that index.
    """

    def __init__(
        self,
        count: int,
        columns: int,
        width: float,
        height: float,
        *,
        shares_x: bool,
        shares_y: bool,
        has_bars: bool = False,
        projection_of: Callable[[int], Any] = lambda index: None,
    ) -> None:
        self._columns = columns
        self._shares_x, self._shares_y, self._has_bars = shares_x, shares_y, has_bars
        rows = math.ceil(count / columns)
        column_width = max(width, _MIN_WIDTH)
        column_pitch = column_width + _GAP + (0 if shares_y else _Y_TICKS)
        row_pitch = height + _TITLE + (0 if shares_x else _X_TICKS)
        bars_height = _BARS if has_bars else 0
        figure_width = _LEFT + (columns - 1) * column_pitch + column_width + _RIGHT
        figure_height = _BOTTOM + (rows - 1) * row_pitch + height + _TITLE + bars_height
        self.figure = canvas.figure(figure_width, figure_height, layout="none")
        self.panels = [
            self.figure.add_axes(
                (
                    (_LEFT + index % columns * column_pitch) / figure_width,
                    (_BOTTOM + (rows - 1 - index // columns) * row_pitch) / figure_height,
                    width / figure_width,
                    height / figure_height,
                ),
                projection=projection_of(index),
            )
            for index in range(count)
        ]

    def finished(self, bars: Sequence[ColourBar] = ()) -> Figure:
        """Hide the shared axes of the inner panels, and return the figure.

        Call this when all panels are drawn. The ``bars`` go along the top, if the grid has bars.
        """
        for index, bar in enumerate(bars if self._has_bars else ()):
            self._add_bar(index, bar)
        for index, ax in enumerate(self.panels):
            below = self.panels[index + self._columns :: self._columns]
            if self._shares_x and any(each.get_visible() for each in below):
                ax.xaxis.set_visible(False)
            if self._shares_y and index % self._columns > 0:
                ax.yaxis.set_visible(False)
        return self.figure

    def _add_bar(self, index: int, bar: ColourBar) -> None:
        label, ticks, cmap = bar
        width, height = self.figure.get_size_inches()
        left = _LEFT + index * (_BAR_WIDTH + _GAP)
        bounds = left / width, 1 - (_BARS - 0.28) / height, _BAR_WIDTH / width, 0.1 / height
        plt = canvas.pyplot()
        scale = plt.cm.ScalarMappable(plt.Normalize(ticks[0], ticks[-1]), cmap)
        ax = self.panels[0].inset_axes(bounds, transform=self.figure.transFigure)
        self.figure.colorbar(scale, cax=ax, orientation="horizontal", ticks=ticks)
        ax.tick_params(labelsize="x-small", length=2, pad=1)
        title(ax, label)


def title(ax: Axes, text: str, side: Any = "left") -> None:
    # Without y, Matplotlib measures the title's position at each draw.
    ax.set_title(text, size="small", loc=side, pad=3, y=1)
