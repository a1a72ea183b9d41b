"""An axis of frequency or of period, linear or logarithmic, that suits the modes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr

from rvmd_dask.analysis.periods import TimeUnits
from rvmd_dask.common import checks
from rvmd_dask.plot import canvas
from rvmd_dask.results.result import Result, found_nothing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_UNPAIRED = 40  # a spectrum with so few frequencies is not averaged in pairs
_CLOSE_UP_BINS = 96  # DCT coefficients on either side of a line; most side bands lie within these
# The fastest oscillation over the slowest. Beyond it, a linear axis would crowd the slow ones at 0.
_MAX_LINEAR_RATIO = 30


@dataclass(frozen=True)
class FrequencyAxis:
    """An axis that shows the frequencies from ``lowest`` to ``highest``, in the result's units.

    Its coordinate, in ``unit``, is ``factor`` · f, or ``factor`` / f if ``is_period``.
    """

    is_period: bool
    is_log: bool
    lowest: float
    highest: float
    unit: str
    factor: float

    @classmethod
    def of(
        cls,
        modes: xr.Dataset | Result,
        axis: str | None = None,
        log: bool | None = None,
        headroom: float = 1,
    ) -> Self:
        """Return the axis that suits the modes, with the user's choices ``axis`` and ``log``.

        It ends a little beyond the fastest mode, times ``headroom``.
        """
        dataset = modes.dataset if isinstance(modes, Result) else modes
        units, grid = TimeUnits.of(dataset), dataset["psd_frequency"].values
        resolution, highest = grid[1], grid[-1]
        dominant = highest / 4  # the frequency that decides the unit
        is_wide = False
        if not found_nothing(dataset):
            result = modes if isinstance(modes, Result) else Result(modes)
            top = 1.15 * result.frequency.max() + result.bandwidth.min()
            highest = min(headroom * top, highest)
            is_cyclic = result.cycles >= canvas.MIN_CYCLES
            if is_cyclic.any():
                dominant = result.frequency[np.argmax(result.rows("energy") * is_cyclic)]
                slowest = result.frequency[is_cyclic].min()
                is_wide = result.frequency.max() > _MAX_LINEAR_RATIO * slowest
        is_period = is_wide and not units.is_in_hertz(dominant)
        if axis is not None:
            is_period = checks.one_of("axis", axis, ("frequency", "period")) == "period"
        is_log = bool(is_wide or is_period) if log is None else checks.boolean("log", log)
        unit, factor = (units.period_unit if is_period else units.frequency_unit)(dominant)
        lowest = resolution if is_log or is_period else 0
        return cls(bool(is_period), is_log, lowest, max(highest, 2 * resolution), unit, factor)

    def close_up(self, result: Result, rows: list[int]) -> Self:
        """Return a linear axis that shows one oscillation's peak closely, with its side bands."""
        grid, centre = result.dataset["psd_frequency"].values, result.frequency[rows].mean()
        is_peak = np.isfinite(result.values_by_role("frequency_error")[rows]).any()
        width = result.values_by_role("linewidth") if is_peak else result.bandwidth / 4
        half_width = max(_CLOSE_UP_BINS * grid[1], 4 * np.nan_to_num(width[rows]).max())
        # On a wide range of periods, the slow side would take up the whole axis.
        is_period = self.is_period and centre > 3 * half_width
        units = TimeUnits.of(result.dataset)
        unit, factor = (units.period_unit if is_period else units.frequency_unit)(
            max(centre, grid[1])
        )
        low, high = max(centre - half_width, 0), min(centre + half_width, grid[-1])
        return type(self)(bool(is_period), False, low, high, unit, factor)

    def fractions(self, frequency: np.ndarray) -> np.ndarray:
        """Return how far along the axis the frequencies lie, from 0 to 1."""
        places = self(np.r_[self.lowest, self.highest, frequency])
        first, last, *inner = np.log(places) if self.is_log else places
        return (np.array(inner) - first) / (last - first)

    def __call__(self, frequency: np.ndarray) -> np.ndarray:
        """Return the coordinates of frequencies. Any below a positive ``lowest`` go to that end."""
        if self.lowest:
            frequency = np.maximum(np.abs(frequency), self.lowest)
        return self.factor / frequency if self.is_period else self.factor * frequency

    def set_on(self, ax: Axes, along: str = "x") -> None:
        """Set the scale, the limits, the label and the ticks of the x or the y axis."""
        name = "period" if self.is_period else "frequency"
        label = canvas.escape_math(f"{name} ({self.unit})" if self.unit else name)
        limits = np.sort(self(np.array([self.lowest, self.highest])))
        scale = "log" if self.is_log else "linear"
        ax.set(**{f"{along}scale": scale, f"{along}lim": limits, f"{along}label": label})
        if self.is_log:
            axis = getattr(ax, f"{along}axis")
            steps = (1,) if limits[1] > 100 * limits[0] else (1, 2, 5)
            axis.set_major_locator(canvas.pyplot().LogLocator(subs=steps))
            axis.set_major_formatter("{x:g}")
        else:
            ax.ticklabel_format(axis=along, useOffset=False)  # type: ignore[arg-type]
        ax.minorticks_off()

    def binned(self, psd: xr.DataArray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the coordinates and the mean PSD in about ``count`` bins along the axis."""
        frequency, values = psd[psd.dims[0]].values, psd.values
        margin = 0.05 * (self.highest - self.lowest)
        is_shown = (frequency >= self.lowest) & (frequency <= self.highest + margin)
        frequency, values = frequency[is_shown], values[is_shown]
        if len(values) < 2:
            return self(frequency), values
        place = np.log(frequency) if self.is_log or self.is_period else frequency
        starts = np.unique(((place - place[0]) / np.ptp(place) * count).astype(int), True)[1]
        if len(values) > _MAX_UNPAIRED:  # average pairs, since a tone fills every other cosine
            starts = np.unique(starts // 2 * 2)
        sizes = np.diff(starts, append=len(values))
        frequency, values = (np.add.reduceat(each, starts) / sizes for each in (frequency, values))
        return self(frequency), values
