"""Choosing oscillations by their period, their kind, or their fundamental."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import xarray as xr

from rvmd_dask.analysis import oscillations
from rvmd_dask.analysis.correlation import groups
from rvmd_dask.common import checks
from rvmd_dask.results.result import Result
from rvmd_dask.solver.classification.kinds import KINDS

# The relative errors of a typed value: of any one, and of a fundamental, which is multiplied.
_ROUNDED, _ROUNDED_FUNDAMENTAL = 0.01, 0.001
_STANDARD_ERRORS = 2
_WIDER_HARMONIC = 2  # the most by which a harmonic is wider than its fundamental makes it

Wanted = float | Sequence[float] | slice | None


@dataclass(frozen=True)
class Peaks:
    """The ``frequency`` (n,) of each oscillation, and how far from it a value may lie.

    That ``reach`` is two standard errors or half the width, whichever is more. ``resolution`` is
    one Fourier bin. All are in cycles per unit of time. ``is_peak`` is false for a broad mode,
    which a harmonic may be in a short record.
    """

    frequency: np.ndarray
    reach: np.ndarray
    resolution: float
    is_peak: np.ndarray

    @classmethod
    def of(cls, result: Result) -> Self:
        found = {name: each.values for name, each in oscillations.properties(result).items()}
        frequency = oscillations.energy_table(result)["frequency"].values
        is_peak = np.isin(found["kind"], ["line", "band", "untested"]) & ~np.isnan(found["period"])
        reach = np.fmax(_STANDARD_ERRORS * found["frequency_error"], found["linewidth"] / 2)
        reach = np.where(is_peak, reach, np.fmin(found["bandwidth"], frequency) / 2)
        return cls(frequency, np.nan_to_num(reach), 1 / (result.step * result.time.span), is_peak)

    def nearest(self, frequency: float) -> np.ndarray:
        """Return which oscillations (n,) are the nearest of those that reach the ``frequency``."""
        distance = abs(self.frequency - frequency)
        is_near = distance <= self.reach.clip(max(self.resolution, _ROUNDED * frequency))
        return np.asarray(is_near & (distance == distance[is_near].min(initial=np.inf)))

    def at(self, frequency: np.ndarray | float, reach: np.ndarray | float) -> np.ndarray:
        """Return which oscillations (n,) can lie at a ``frequency``, known to that ``reach``.

        A far wider one cannot. Otherwise the MJO would be the year's seventh harmonic.
        """
        reach = reach + self.resolution / 2
        is_near = abs(self.frequency - frequency) <= reach + self.reach * self.is_peak
        return np.asarray(is_near & (self.reach <= _WIDER_HARMONIC * reach))

    def multiples(self, fundamental: float) -> np.ndarray:
        """Return the whole multiple (n,) of the ``fundamental`` at which each one lies, or 0."""
        own = self.nearest(fundamental) & self.is_peak
        reach = self.reach[own].max(initial=_ROUNDED_FUNDAMENTAL * fundamental)
        multiple = (self.frequency / fundamental).round()
        return np.asarray(multiple * self.at(multiple * fundamental, multiple * reach), int)


def select(
    result: Result,
    period: Wanted,
    frequency: Wanted,
    kind: str | Sequence[str] | None,
    harmonics_of: float | None,
) -> xr.Dataset:
    """Return the modes of the oscillations that meet all conditions that are not None."""
    peaks, found = Peaks.of(result), oscillations.properties(result)
    kinds, periods = found["kind"].values, found["period"].values
    meets = {}
    if period is not None:
        # A trend is slower than any period.
        meets[f"period={period}"] = _matches(
            "period", period, np.nan_to_num(periods, nan=np.inf), peaks
        )
    if frequency is not None:
        meets[f"frequency={frequency}"] = _matches("frequency", frequency, peaks.frequency, peaks)
    if kind is not None:
        names = [checks.one_of("kind", each, KINDS) for each in np.ravel(kind).tolist()]
        meets[f"kind={kind!r}"] = np.isin(kinds, names)
    if harmonics_of is not None:
        fundamental = checks.positive_number("harmonics_of", harmonics_of)
        meets[f"harmonics_of={fundamental:g}"] = peaks.multiples(fundamental) > 0
    if not meets:
        raise ValueError("Give at least one of period, frequency, kind and harmonics_of.")
    chosen = np.flatnonzero(np.all(list(meets.values()), axis=0))
    if not len(chosen):
        there = ", ".join(
            f"none ({name})" if np.isnan(each) else f"{each:.5g} ({name})"
            for each, name in zip(periods, kinds, strict=True)
        )
        raise ValueError(
            f"No oscillation has {' and '.join(meets)}. The unit of time is {result.unit!r}, and "
            f"the periods are: {there}."
        )
    return result.dataset.isel(mode=sorted(row for each in chosen for row in groups(result)[each]))


def _matches(name: str, wanted: Any, values: np.ndarray, peaks: Peaks) -> np.ndarray:
    """Return which of the periods or frequencies ``values`` (n,) are ``wanted``."""
    if isinstance(wanted, slice):
        if wanted.step is not None:
            raise ValueError(f"{name} takes slice(start, stop), without a step.")
        low, high = (
            otherwise if end is None else checks.positive_number(name, end, zero=True)
            for end, otherwise in ((wanted.start, 0), (wanted.stop, np.inf))
        )
        return np.asarray((min(low, high) <= values) & (values <= max(low, high)))
    numbers = [checks.positive_number(name, each) for each in np.ravel(wanted).tolist()]
    found = [peaks.nearest(1 / each if name == "period" else each) for each in numbers]
    # One value of a list that matches nothing must not pass unnoticed.
    is_each_found = all(each.any() for each in found)
    return np.asarray(np.any([np.zeros(len(values), bool), *found], axis=0) & is_each_found)
