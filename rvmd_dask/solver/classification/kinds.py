"""Classification: the kind of each mode, and what the modes leave unexplained."""

import logging
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from rvmd_dask.solver.classification.lineshape import measure_peak
from rvmd_dask.solver.classification.matching import match
from rvmd_dask.solver.classification.widening import widened
from rvmd_dask.solver.detection.thresholds import EXPLAINED_SHARE, TREND_CYCLES
from rvmd_dask.solver.problem.analytic_pod import LEADING_PATTERNS, leading_subspace, pod
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, Origin
from rvmd_dask.solver.problem.operators import cumulative, power
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.selection.component import Component
from rvmd_dask.solver.selection.detected import Detection
from rvmd_dask.solver.selection.patterns import quartiles
from rvmd_dask.solver.settings import Settings

logger = logging.getLogger(__name__)

# Results and checkpoints store the index, so only ever add to the end.
KINDS = ("untested", "line", "band", "broad", "trend", "background")
# Frequencies at which a background is kept, closer where it is steeper. Checkpoints depend on them.
NODES = 0.5 * np.linspace(0, 1, 401)[1:] ** 3


@dataclass(frozen=True)
class Remainder:
    """A component of the data that no mode describes. Frequencies are in cycles per step.

    Checkpoints depend on the order of the fields.
    """

    frequency: float
    bandwidth: float
    share: float  # of the data's energy
    n_modes: int  # zero for a peak that many patterns share alike
    p_value: float  # NaN for a pattern that is no peak
    is_clear: bool  # false for the strongest pattern of data in which nothing stands out


@dataclass
class Classification:
    """What was found out about each mode. Checkpoints store the names of the fields.

    ``kind`` indexes ``KINDS``. It and the next four are (K,), with NaN for what does not apply.
    Frequencies are in cycles per step.

    Three arrays are spectral densities, as shares of the energy per unit of frequency. ``spectrum``
    (N,) is the data's, over the DCT coefficients, with each steady tone in one bin. ``background``
    (K, n_nodes) is that without the tones, smoothed, at the ``NODES``. ``level`` (K,) is that of
    the side band which a peak exceeded over its ``interval`` (K, 2).
    ``coefficient_alpha`` (K,) is the α of any wider filter with which a coefficient is to be made.
    The ``remainders`` come by falling share.
    """

    kind: np.ndarray
    p_value: np.ndarray
    peak_frequency: np.ndarray
    frequency_error: np.ndarray
    linewidth: np.ndarray
    background: np.ndarray
    level: np.ndarray
    interval: np.ndarray
    spectrum: np.ndarray
    coefficient_alpha: np.ndarray
    remainders: list[Remainder] = field(default_factory=list)

    @classmethod
    def untested(cls, count: int) -> Self:
        """Return the classification of ``count`` modes of which nothing is known."""
        shapes = [count] * 4 + [(count, len(NODES)), count, (count, 2), 0, count]
        arrays: list[Any] = [np.full(shape, np.nan) for shape in shapes]
        return cls(np.zeros(count, "int8"), *arrays)


def classify(
    record: Record, detection: Detection, modes: Modes, settings: Settings
) -> Classification:
    """Label each mode by the component that it describes, and measure the peaks along their φ.

    The p-values are those of the data's own peaks, so they hold however the modes were started.
    Nothing above the ceiling of the ``settings`` counts as left over.
    """
    matching, components = match(detection, modes), detection.components
    found, span = Classification.untested(len(modes)), record.sampling.span
    resolution = detection.fourier.sampling.basis.resolution
    found.spectrum, density = _with_lines(detection), detection.spectrum / resolution
    found.background[:] = _smoothed(density, resolution)
    assigned = [components[index] if index >= 0 else None for index in matching.component]
    is_significant = np.array([bool(each and each.p_value < 1) for each in assigned], bool)

    residual = _residual_of(record, modes, matching.component >= 0)
    # A broad mode is the noise under a line, and its filter would hide some of that.
    is_all = np.array_equal(is_significant, matching.component >= 0)
    noise = residual if is_all else _residual_of(record, modes, is_significant)
    is_wide = np.array([not each.is_line for each in components], bool)
    for members in modes.groups:
        first, component = members[0], assigned[members[0]]
        found.p_value[members] = component.p_value if component else np.nan
        if component and component.peak:
            grid, group = record.sampling, modes[members]
            shape = measure_peak(
                detection.fourier, component, grid, group, residual[members], noise[members]
            )
            kind = "line" if np.isnan(shape.width) else "band"
            found.peak_frequency[members], found.linewidth[members] = shape.centre, shape.width
            found.frequency_error[members] = shape.error
            level = component.peak.background * detection.fourier.length
            if record.is_complex:  # the density is over |f|, so both signs count
                level *= 2
            found.level[members], found.interval[members] = level, component.interval
            if not component.peak.tone:  # or its own peak would count as its background
                flat = density.copy()
                flat[slice(*np.round(found.interval[first] / resolution).astype(int))] = level
                found.background[members] = _smoothed(flat, resolution)
        elif (
            component
            or matching.is_part[is_wide, first].any()
            or modes.origin[first] == Origin.BROAD
        ):
            is_slow = is_significant[first] or modes.frequency[first] * span < TREND_CYCLES
            kind = "trend" if is_slow else "broad"
        else:
            kind, found.p_value[members] = "background", 1.0
        found.kind[members] = KINDS.index(kind)
        logger.debug("The mode at %.4g cycles per step is %s.", modes.frequency[first], kind)
    if settings.has_own_filters:
        found.coefficient_alpha = widened(
            record, detection.rows, modes, assigned, settings.free_ends
        )
    found.remainders = [
        _remainder(each)
        for index, each in sorted(enumerate(components), key=lambda item: -item[1].energy)
        if index not in matching.component
        and matching.captured[index] < EXPLAINED_SHARE
        and each.frequency <= settings.ceiling
    ]
    if not len(modes) and not found.remainders:
        found.remainders = [_strongest_pattern(detection)]
    return found


def _residual_of(record: Record, modes: Modes, is_signal: np.ndarray) -> np.ndarray:
    """Return the residual (K, T) of the modes that ``is_signal`` (K,) marks, along their φ.

    The rows of the other modes are zero.
    """
    rows = np.zeros(modes.c.shape, modes.c.dtype)
    rows[is_signal] = record.projected_residual(modes[is_signal])
    return rows


def _remainder(component: Component) -> Remainder:
    widths = [bandwidth_of(guess.alpha) for guess in component.guesses] or [
        np.ptp(component.interval)
    ]
    size = component.energy, component.n_modes
    return Remainder(component.frequency, float(max(widths)), *size, component.p_value, True)


def _strongest_pattern(detection: Detection) -> Remainder:
    """Describe the first POD mode, by the median and the quartiles of its spectrum."""
    sampling, rows = detection.fourier.sampling, detection.rows
    series = leading_subspace(rows, LEADING_PATTERNS).conj().T @ rows
    series = pod(series)[1][:, :1].conj().T @ series
    psd = sampling.fold(power(sampling.adjoint(series[0])))
    low, centre, high = quartiles(psd) * sampling.basis.resolution
    return Remainder(centre, 2 * (high - low), float(power(series).sum()), 1, np.nan, False)


def _with_lines(detection: Detection) -> np.ndarray:
    """Return the spectral density (N,) with each steady tone in one bin, free of leakage."""
    sampling, spectrum = detection.fourier.sampling, detection.spectrum.copy()
    for component in detection.components:
        if component.peak and component.peak.tone:
            energy = component.peak.tone.energy_at(sampling)
            place = component.frequency / sampling.basis.resolution
            spectrum += line_at(place, energy, len(spectrum))
    return spectrum / sampling.basis.resolution


def line_at(place: float, energy: float, length: int) -> np.ndarray:
    """Return a spectrum (length,) with ``energy`` in the two DCT coefficients around ``place``."""
    spectrum, first = np.zeros(length), min(int(place), length - 2)
    spectrum[first : first + 2] = energy / 2
    return spectrum


def _smoothed(spectrum: np.ndarray, resolution: float) -> np.ndarray:
    """Return the ``spectrum`` (N,) at the ``NODES``, averaged over a quarter of an octave.

    The average takes at least 8 DCT coefficients, except at the ends. They are ``resolution``
    cycles per step apart.
    """
    centres, sums = NODES / resolution, cumulative(spectrum)
    reach = (centres / 12).clip(4)
    start, stop = np.clip([centres - reach, centres + reach], 0, len(spectrum)).astype(int)
    return (sums[stop] - sums[start]) / (stop - start)
