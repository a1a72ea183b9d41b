"""A figure of many equal panels.

They stand at fixed places: Matplotlib's layout engines would take most of the time to draw them.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from rvmd_dask.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# In inches.
_LEFT, _RIGHT, _BOTTOM, _TITLE, _BARS = 0.85, 0.25, 0.55, 0.28, 0.6
_GAP, _X_TICKS, _Y_TICKS, _MIN_WIDTH, _BAR_WIDTH = 0.25, 0.38, 0.7, 2.9, 1.9


class PanelGrid:
    """``count`` panels of ``width`` by ``height`` inches, in reading order.

    Along a shared axis only the outer panels have ticks.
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
        self._columns, self._shares = columns, (shares_x, shares_y)
        column_pitch = max(width, _MIN_WIDTH) + _GAP + _Y_TICKS * (not shares_y)  # room for a title
        row_pitch = height + _TITLE + _X_TICKS * (not shares_x)
        rows = -(-count // columns)
        figure_width = _LEFT + (columns - 1) * column_pitch + max(width, _MIN_WIDTH) + _RIGHT
        figure_height = _BOTTOM + (rows - 1) * row_pitch + height + _TITLE + _BARS * has_bars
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

    def hide_inner_axes(self) -> None:
        """Call this when all is drawn."""
        for index, ax in enumerate(self.panels):
            below = self.panels[index + self._columns :: self._columns]
            are_inner = any(each.get_visible() for each in below), index % self._columns > 0
            for axis, is_shared, is_inner in zip(
                (ax.xaxis, ax.yaxis), self._shares, are_inner, strict=True
            ):
                axis.set_visible(axis.get_visible() and not (is_shared and is_inner))

    def colour_bar(self, index: int, label: str, ticks: list[float], **style: Any) -> None:
        """Along the top, from the first of the ticks to the last."""
        width, height = self.figure.get_size_inches()
        left = _LEFT + index * (_BAR_WIDTH + _GAP)
        bounds = left / width, 1 - (_BARS - 0.28) / height, _BAR_WIDTH / width, 0.1 / height
        matplotlib = canvas.pyplot().matplotlib
        scale = matplotlib.cm.ScalarMappable(
            matplotlib.colors.Normalize(ticks[0], ticks[-1]), **style
        )
        ax = self.panels[0].inset_axes(bounds, transform=self.figure.transFigure)
        self.figure.colorbar(scale, cax=ax, orientation="horizontal", ticks=ticks)
        ax.tick_params(labelsize="x-small", length=2, pad=1)
        title(ax, label)


def title(ax: Axes, text: str, side: Any = "left") -> None:
    ax.set_title(text, size="small", loc=side, pad=3, y=1)  # without y it is measured at each draw
