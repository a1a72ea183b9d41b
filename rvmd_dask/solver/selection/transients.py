"""Judging an event in its own time.

An instability is no less clear because the simulation ran on after it. So a component that lasts
only a part of the record is tested once more, on that part alone. And the residual is searched for
events that a long record has drowned.
"""

import logging
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.detection.atoms import loudest_atom
from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.peaks import detect
from rvmd_dask.solver.detection.sidebands import Peak
from rvmd_dask.solver.detection.thresholds import (
    MAX_MODES,
    OWN_PATTERN_SHARE,
    SHORTEST_EVENT,
    SIGNIFICANCE_LEVEL,
    SLIDING_TRIALS,
    TREND_CYCLES,
)
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection import bandwidths
from rvmd_dask.solver.selection.component import Component
from rvmd_dask.solver.selection.deflation import Deflation, psd_along
from rvmd_dask.solver.selection.duration import own_time
from rvmd_dask.solver.selection.novelty import Candidate, is_new
from rvmd_dask.solver.selection.patterns import BandPOD

logger = logging.getLogger(__name__)

_SETTLED = 1e-6  # a p-value that no further test would make more convincing


def judged_in_own_time(
    fourier: Fourier, rows: np.ndarray, components: list[Component]
) -> list[Component]:
    """Return the components, with the p-value of their own time where that is smaller.

    A broad mode that has a peak in its own time becomes a band. ``rows`` (n_rows, T) is the data.
    """
    judged = list(components)
    for index, component in enumerate(components):
        is_slow = component.frequency * fourier.sampling.span < TREND_CYCLES
        if len(component.guesses) != 1 or component.p_value < _SETTLED or is_slow:
            continue
        if part := own_time(fourier.sampling, component.guesses[0].c):
            others = components[:index] + components[index + 1 :]
            judged[index] = _tested(fourier, rows, component, others, part)
    return judged


def find_events(
    fourier: Fourier,
    rows: np.ndarray,
    whole: Deflation,
    residual: Deflation,
    known: list[Component],
    highest: float,
) -> list[Component]:
    """Return the oscillations that are too brief to stand out in the spectrum of the whole record.

    Each is subtracted from the ``residual`` of the ``known`` components. ``whole`` is the data
    without its tones, and ``highest`` the highest frequency to look at, in cycles per step.
    """
    sampling, events = fourier.sampling, list[Component]()
    unit, alphas = sampling.basis.resolution, bandwidths.alpha_grid(sampling)
    while len(events) < MAX_MODES and (atom := loudest_atom(sampling, residual.rows, highest)):
        edges = atom.frequency + np.array([-2, 2]) / atom.window  # Hann's main lobe
        band = slice(*np.round(edges / unit).astype(int))
        part = slice(*sampling.positions.searchsorted(atom.time + atom.window * np.array([-1, 1])))
        during = np.zeros_like(sampling.by_run(residual.rows))
        during[..., part] = sampling.by_run(residual.rows)[..., part]
        cosines = sampling.by_run(sampling.adjoint(during.reshape(len(during), -1)))[..., band]
        found = BandPOD(cosines)
        phi = found.phi(found.waves(1)[0])
        candidate = Candidate(band, residual.span @ phi, psd_along(cosines, phi))
        others = known + events
        guesses = [guess for each in others for guess in each.guesses]
        if not is_new(candidate, guesses, whole, residual, unit):
            break
        low, centre, high = candidate.core * unit
        alpha = alphas[abs(bandwidth_of(alphas) - 2 * (high - low)).argmin()]
        guess = residual.subtract(candidate.phi, centre, alpha, (low, high))
        event = Component([guess], centre, guess.bounds, guess.energy, np.nan)
        wider = slice(*sampling.positions.searchsorted(atom.time + atom.window * np.array([-2, 2])))
        if not (event := _tested(fourier, rows, event, others, wider)).peak:
            residual.add(guess.phi, guess.c)
            break
        events.append(replace(event, p_value=max(event.p_value, atom.p_value)))
    return events


def _tested(
    fourier: Fourier, rows: np.ndarray, component: Component, others: list[Component], part: slice
) -> Component:
    """Return the component with any clearer peak that it has in a ``part`` of the snapshots."""
    peak = _peak_in_own_time(fourier, rows, component, others, part)
    if peak is None or peak.p_value >= np.fmin(component.p_value, SIGNIFICANCE_LEVEL):
        return component
    logger.debug("In its own time, a mode has a peak at %s.", peak)
    if component.peak is None:
        low, high = sorted(fourier.frequency_at(np.array([peak.low, peak.high])))
        half_width = min((high - low) / 4, component.frequency / 2)
        component = replace(component, peak=peak, interval=(low, high), half_width=half_width)
    return replace(component, p_value=peak.p_value)


def _peak_in_own_time(
    fourier: Fourier, rows: np.ndarray, component: Component, others: list[Component], part: slice
) -> Peak | None:
    """Return the component's peak in a ``part`` of the snapshots, along its own pattern.

    The others' patterns are kept out by least squares. That is the same at all frequencies, so it
    leaves no hole that could make a peak. The peak is in the bins of the whole record, and its
    p-value allows for the choice of the part.
    """
    sampling = fourier.sampling
    if np.count_nonzero(sampling.weights[:, part].any(axis=0)) < SHORTEST_EVENT // 2:
        return None
    (guess,) = component.guesses
    basis, own, rivals = guess.phi[:, :0], guess.phi, []
    for other in sorted(others, key=lambda each: -each.energy):
        wider = np.linalg.qr(np.hstack([basis, *(each.phi for each in other.guesses)]))[0]
        beside = guess.phi - wider @ (wider.conj().T @ guess.phi)
        if power(beside).sum() > OWN_PATTERN_SHARE * len(guess.c):
            basis, own = wider, beside
        else:
            # It has nearly this pattern, so only the frequency tells the two apart.
            rivals.append(other.frequency)
    series = sampling.by_run(np.linalg.pinv(own, OWN_PATTERN_SHARE) @ rows)[..., part].reshape(
        len(guess.c), -1
    )
    positions, energy = sampling.positions[part], max(float(power(series).sum()), EMPTY)
    local = Sampling.of(positions - positions[0], weights=sampling.weights[:, part])
    brief = Fourier(local, fourier.is_complex)
    scale = fourier.length / brief.length
    for peak in detect(brief, series / np.sqrt(energy))[0]:
        ends = brief.frequency_at(np.array([peak.low, peak.high]))
        distance = abs(brief.frequency_at(peak.centre) - np.array([component.frequency, *rivals]))
        if ends.min() <= component.frequency <= ends.max() and not distance.argmin():
            # The peak's own p-value has allowed for its width, and so for its duration.
            trials = SLIDING_TRIALS * scale
            return _stretched(peak, scale, energy, trials)
    return None


def _stretched(peak: Peak, scale: float, energy: float, trials: float) -> Peak:
    """Return the peak of a stretch, which has that ``energy``, in ``scale`` times as many bins."""
    start, width, low, high = (
        round(scale * each) for each in (peak.start, peak.width, peak.low, peak.high)
    )
    extent = scale * peak.extent[0], scale * peak.extent[1]
    sizes = energy * peak.excess, energy * peak.background / scale
    return Peak(scale * peak.centre, start, width, extent, low, high, trials * peak.p_value, *sizes)
