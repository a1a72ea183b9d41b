"""What detection finds."""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.detection.sidebands import Peak
from rvmd_dask.solver.selection.deflation import InitialMode


@dataclass(frozen=True)
class Component:
    """A peak with its oscillations, a trend, or a broad mode. Frequencies are in cycles per step.

    A peak that many patterns share alike has no ``guesses``. Only a peak has a ``peak``, and a
    broad mode has NaN as its ``p_value``.
    """

    guesses: list[InitialMode]
    frequency: float
    interval: tuple[float, float]
    energy: float  # a share of the data's
    p_value: float
    peak: Peak | None = None
    half_width: float = np.nan  # within which the peak surely stands above its background
    is_steady: bool = True  # false if its tone is only a part of an irregular oscillation

    @property
    def n_modes(self) -> int:
        return sum(len(guess.c) for guess in self.guesses)

    @property
    def is_line(self) -> bool:
        """Return whether this is one oscillation with a steady tone."""
        return bool(self.peak and self.peak.tone and len(self.guesses) == 1 and self.is_steady)
