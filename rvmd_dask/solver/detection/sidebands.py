"""The test for a peak: a window of the periodogram must exceed a side band on each side."""

from dataclasses import dataclass

import numpy as np
import scipy

from rvmd_dask.solver.detection.flaws import Whitening
from rvmd_dask.solver.detection.fourier import summed_power
from rvmd_dask.solver.detection.thresholds import (
    COHERENCE_BINS,
    FEWEST_COHERENCE_BINS,
    LEAST_COHERENCE,
    LINE_HALF_WIDTH,
    SIGNIFICANCE_LEVEL,
)
from rvmd_dask.solver.detection.tones import Tone
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import cumulative, power
from rvmd_dask.solver.problem.sampling import Sampling

# The widths of the side bands that are tried, and their distances, in widths of the window.
_SIDE_WIDTHS, _DISTANCES = 2.0 ** np.arange(-2, 7), np.array([0.5, 1, 2])
REACH = int(2 * _SIDE_WIDTHS[-1])  # all side bands lie well within this many widths


@dataclass(frozen=True)
class Peak:
    """A window of ``width`` bins from ``start`` that exceeds a side band on each side.

    All positions are in bins. Over its ``extent``, the spectrum stands above the ``background``,
    which is a share of the data's energy per bin. The window holds the share ``excess`` above that.
    The *interval*, from ``low`` to ``high``, includes the nearest side bands that pass the test.
    """

    centre: float
    start: int
    width: int
    extent: tuple[float, float]
    low: int
    high: int
    p_value: float
    excess: float
    background: float
    tone: Tone | None = None  # if it is steady, and was subtracted
    coherence: float = 1.0  # of the background's patterns, if the test for lines has measured it
    contrast: float = 1.0  # a steady tone's power over the background
    is_hidden: bool = False  # true if only its pattern sets it off from the noise
    view: Whitening | None = None  # if it was found in the innovations

    def contains(self, other: "Peak") -> bool:
        """Return whether the other's centre lies in this peak's interval."""
        return self.low <= other.centre < self.high

    def overlaps(self, other: "Peak") -> bool:
        return self.contains(other) or other.contains(self)

    def tone_rows(self, sampling: Sampling) -> np.ndarray:
        """Return the peak's steady tone at the snapshots, as (n_rows, T)."""
        assert self.tone is not None
        return self.tone.rows(sampling)

    def __str__(self) -> str:
        return (
            f"bin {self.centre:.1f} (window of {self.width}, interval {self.low} to {self.high}, "
            f"p={self.p_value:.1g}, {self.excess:.2g} of the energy)"
        )


def exceedance(
    ratio: np.ndarray | float,
    n_window: np.ndarray | float,
    n_side: np.ndarray | float,
    coherence: np.ndarray | float,
) -> np.ndarray:
    """Return the chance that one mean of noise bins is ``ratio`` times another, or more.

    The means are over ``n_window`` and ``n_side`` independent bins. The noise's patterns have the
    shares λ of its energy, and ``coherence`` is γ = Σ λ². At worst one pattern holds √γ, so the
    window is taken as 1 − √γ + √γ Gamma(n) / n, and the side band as Gamma(ν) / ν with
    ν = ``n_side`` / γ. For γ = 1 this is the F test. The tail is the saddlepoint approximation
    r* of Barndorff-Nielsen, which errs by a few percent of itself.

    References
    ----------
    O. E. Barndorff-Nielsen, "Modified signed log likelihood ratio", Biometrika 78, 557–563 (1991).
    """
    r, root = np.maximum(ratio, 1.001), np.sqrt(coherence)
    steady, freedom = 1 - root, n_side / coherence
    # X = window − r × side band has the cumulant generating function
    # κ(s) = steady s − n_window log(1 − a s) − freedom log(1 + b s), and P(X > 0) is wanted.
    # The saddlepoint solves κ'(s) = 0, a quadratic. Then w = √(−2 κ(s)) and u = s √κ''(s).
    a, b = root / n_window, r / freedom
    linear = b + (r - steady) * a
    s = 2 * (r - 1) / (linear + np.sqrt(linear**2 - 4 * steady * a * b * (r - 1)))
    w = np.sqrt(2 * (n_window * np.log1p(-s * a) + freedom * np.log1p(s * b) - s * steady))
    u = s * np.sqrt(root * a / (1 - s * a) ** 2 + r * b / (1 + s * b) ** 2)
    return np.where(np.greater(ratio, 1), scipy.special.ndtr(-w - np.log(u / w) / w), 1.0)


@dataclass(frozen=True)
class WindowTest:
    """The result of testing some windows. Each array has the shape (n_windows,)."""

    p_value: np.ndarray
    low: np.ndarray  # the first bin of the nearest left side band that passes the test
    high: np.ndarray  # the bin after the right one
    background: np.ndarray  # the level of the higher of those two
    coherence: np.ndarray  # the higher of the two sides'


class Periodogram:
    """The ``power`` (n_bins,) summed over the rows of ``spectra`` (n_rows, n_bins), with its tests.

    Only the bins that ``is_kept`` (n_bins,) marks count: the others were emptied by a subtraction.
    ``independent`` is from ``Fourier.independent_bins``. A window's power is multiplied by
    ``power_correction``. A *level* is a mean power per bin. The taper must leave bins that are
    ``lag`` apart independent.
    """

    def __init__(
        self,
        spectra: np.ndarray,
        is_kept: np.ndarray,
        independent: np.ndarray,
        power_correction: float,
        lag: int = LINE_HALF_WIDTH,
    ) -> None:
        self.power = summed_power(spectra) + EMPTY
        self._independent, self._power_correction = independent, power_correction
        self._sums, self._counts = cumulative(self.power * is_kept), cumulative(is_kept)
        # Cumulative sums of |x_iᴴ x_k|² and of ‖x_i‖² ‖x_k‖² for bins a little apart. Their ratio
        # is the coherence γ, which is 1 for one series.
        self._coherent = self._products = np.arange(2.0)
        self._maxima: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if len(spectra) > 1 and len(self.power) > lag:
            # Bins so far apart are independent, so only their patterns can make them coherent.
            left, right = np.s_[..., :-lag], np.s_[..., lag:]
            coherent = power(
                np.einsum("rf,rf->f", spectra[left].conj(), spectra[right]).astype(complex)
            )
            products = self.power[left] * self.power[right]
            local_mean = scipy.ndimage.convolve1d(products, np.ones(2 * LINE_HALF_WIDTH + 1))
            weights = (is_kept[left] & is_kept[right]) / local_mean
            self._coherent = cumulative((coherent + EMPTY**2) * weights)
            self._products = cumulative(products * weights)

    def level(self, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        """Return the mean power of the bins from ``start`` up to ``stop``."""
        return _between(self._sums, start, stop) / _between(self._counts, start, stop).clip(1)

    def maxima(self, width: int, least: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the first bins and the levels of the windows of ``width`` that are local maxima.

        Their level exceeds ``least``. Results are cached by width, so ``least`` must not change.
        """
        if width not in self._maxima:
            counts = self._counts[width:] - self._counts[:-width]
            level = (self._sums[width:] - self._sums[:-width]) / counts.clip(1)
            highest = scipy.ndimage.maximum_filter1d(level, 2 * (width + max(1, width // 2)) + 1)
            tops = np.flatnonzero((level >= highest) & (level > least))
            self._maxima[width] = tops, level[tops]
        return self._maxima[width]

    def extent(
        self, top: int, width: int, low: int, high: int, background: float
    ) -> tuple[float, float]:
        """Return the bins, from ``low`` to ``high``, between which a peak exceeds ``background``.

        They are the centres of the nearest windows at or below it, on either side of the window of
        ``width`` bins from ``top``.
        """
        starts = np.arange(low, high - width)
        below = starts[self.level(starts, starts + width) <= background] + (width - 1) / 2
        return below[below < top].max(initial=low), below[below >= top + width].min(initial=high)

    def p_value(
        self,
        level: np.ndarray,
        width: int,
        start: np.ndarray,
        stop: np.ndarray,
        coherence: np.ndarray | float = 1.0,
        leakage: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Return the chance that noise exceeds a side band by as much as a window's ``level`` does.

        The window has ``width`` bins, and the side band runs from ``start`` up to ``stop``. The
        arrays broadcast. This is one test, with no correction for the number of trials.
        """
        count = _between(self._counts, start, stop).astype(int)
        ratio = self._power_correction * level / (self.level(start, stop) + leakage).clip(EMPTY)
        n_side = self._independent.take(count, mode="clip").clip(1)
        p = exceedance(ratio, self._independent[width], n_side, coherence)
        return np.where(count > 0, p, 1)

    def _coherence(self, start: np.ndarray, width: int) -> np.ndarray:
        """Return γ, the mean squared coherence of nearby bins' patterns, over ``width`` bins.

        At an end of the spectrum, those bins reach far to the peak's other side, where the noise
        may have other patterns. So the γ of the nearer ones counts if it is higher.
        """

        def over(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
            sums = (
                _between(each, first, stop) + EMPTY for each in (self._coherent, self._products)
            )
            return np.divide(*sums)

        last = len(self._products) - 1
        first = start.clip(0, max(0, last - FEWEST_COHERENCE_BINS))
        stop = (start + width).clip(FEWEST_COHERENCE_BINS).clip(max=last)
        whole = start.clip(0, max(0, last - width))
        return np.maximum(over(first, stop), over(whole, whole + width)).clip(EMPTY, 1)

    def test(
        self,
        level: np.ndarray,
        start: np.ndarray,
        width: int,
        trials: np.ndarray | float,
        leakage: np.ndarray | float = 0.0,
        is_subtracted: bool = False,
        discount: np.ndarray | float = 0.0,
    ) -> WindowTest:
        """Test windows of ``width`` bins from each ``start`` (n,), which have that ``level`` (n,).

        On each side the side band with the least p-value counts. The window's p-value is that
        of the worse side, times the number of ``trials`` (Bonferroni). The ``leakage`` adds to
        every side band. If the peak ``is_subtracted``, the side bands begin right beside it.
        A ``discount`` (n,) is the coherence that a sketch adds to the side bands, but not to a
        window whose level is exact.
        """
        # A narrower side band could fall into a notch, such as removing a climatology leaves.
        widths = np.unique((width * _SIDE_WIDTHS).clip(LINE_HALF_WIDTH + 1).astype(int))
        distances = (max(2, width) * _DISTANCES).astype(int) - is_subtracted
        near, size = (each.ravel() for each in np.meshgrid(distances, widths))
        order = np.argsort(near + size, kind="stable")
        near, size, first = near[order], size[order], start[:, None]
        # The axes are the side (left or right), the window, and the side bands, nearest first.
        starts = np.array([first - near - size, first + width + near])
        starts, stops = starts.clip(0, len(self.power)), (starts + size).clip(0, len(self.power))
        leaked = np.asarray(leakage)[..., None]
        reach = max(COHERENCE_BINS, 4 * width)
        coherence = self._coherence(
            np.array([first - near[0] - reach, first + width + near[0]]), reach
        )
        coherence = np.maximum(
            coherence - np.asarray(discount)[..., None], LEAST_COHERENCE * coherence
        )
        p = self.p_value(level[:, None], width, starts, stops, coherence, leaked)
        p *= np.asarray(trials)[..., None]
        nearest = (
            np.arange(2)[:, None],
            np.arange(len(start)),
            (p < SIGNIFICANCE_LEVEL).argmax(axis=2),
        )
        starts, stops = starts[nearest], stops[nearest]
        background = self.level(starts, stops).max(axis=0) + leakage
        p_value = p.min(axis=2).max(axis=0).clip(max=1)
        return WindowTest(p_value, starts[0], stops[1], background, coherence.max(axis=(0, 2)))


def _between(sums: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return the sum over the bins from ``start`` up to ``stop``, from the cumulative ``sums``."""
    return sums.take(stop, mode="clip") - sums.take(start, mode="clip")
