"""Mode selection: the oscillations of each peak, and then the broad modes of what is left."""

import logging
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.detection.aliases import Aliasing
from rvmd_dask.solver.detection.flaws import Whitening
from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.sidebands import Peak
from rvmd_dask.solver.detection.thresholds import (
    COMPETITORS,
    MIN_BANDWIDTH,
    RIVAL_PATTERN,
    SIGNIFICANCE_LEVEL,
)
from rvmd_dask.solver.problem.analytic_pod import subspace_overlap
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.modes import DUPLICATE_COSINE, Origin
from rvmd_dask.solver.problem.operators import power
from rvmd_dask.solver.selection import bandwidths
from rvmd_dask.solver.selection.broad import broad_guesses, trend_p_value
from rvmd_dask.solver.selection.component import Component
from rvmd_dask.solver.selection.deflation import Deflation, InitialMode
from rvmd_dask.solver.selection.merging import merged
from rvmd_dask.solver.selection.patterns import BandPOD, Wave
from rvmd_dask.solver.selection.transients import find_events, judged_in_own_time

logger = logging.getLogger(__name__)

_BACKFITS = 4  # rounds, each of which cuts the cross-talk by the patterns' squared cosine


def select(
    fourier: Fourier,
    peaks: list[Peak],
    rows: np.ndarray,
    rest: np.ndarray,
    aliasing: Aliasing,
    is_centred: bool,
    power_correction: float = 1,
) -> tuple[list[Component], np.ndarray]:
    """Return the components, and the energy (N,) in each DCT coefficient of ``rest``.

    ``peaks`` and ``rest`` (n_rows, T) are what ``find_peaks`` made of the ``rows``.
    """
    whole = Deflation(fourier.sampling, rest, is_centred)
    spectrum = np.einsum("prf,prf->f", whole.cosines.conj(), whole.cosines).real
    p_trend = trend_p_value(whole.cosines, power_correction)
    oscillations: list[_Oscillations] = []
    seen_in: dict[Whitening | None, Deflation] = {None: whole}
    for view in {peak.view for peak in peaks if peak.view}:  # a spike would give its own pattern
        seen_in[view] = Deflation(fourier.sampling, view.without_flaws(rest), is_centred)
    for each in [_Oscillations(fourier, peak, seen_in[peak.view]) for peak in peaks]:
        if not any(map(each.mirrors, oscillations)):
            oscillations.append(each)
        elif each.peak.tone:  # put it back, for the mode at the opposite frequency to take
            whole.add(each.span, each.peak.tone.along(each.span).rows(fourier.sampling))
    residual = whole.reduced([each.span for each in oscillations])

    def choose_filters(broad: list[InitialMode]) -> None:
        competitors = residual.strongest(COMPETITORS)
        for each in oscillations:
            max_half_width = min(map(each.max_half_width, oscillations))
            each.refit(residual, competitors, max_half_width, broad)

    choose_filters([])
    components = [each.component() for each in oscillations]
    known = [guess for each in components for guess in each.guesses]
    if broad := broad_guesses(fourier.sampling, residual, whole, known, p_trend, aliasing):
        # Choose again, since the broad modes no longer count as background.
        choose_filters([guess for guess, _ in broad])
        components = [each.component() for each in oscillations]
    for guess, p_value in broad:
        guess = replace(guess, origin=Origin.BROAD)
        components.append(Component([guess], guess.frequency, guess.bounds, guess.energy, p_value))
    components = merged(fourier.sampling, components, whole, residual)
    of_peaks = [guess for each in components if each.peak for guess in each.guesses]
    for component in components:
        component.guesses[:] = [
            bandwidths.avoid_narrow_peaks(of_peaks, g) for g in component.guesses
        ]
    events = find_events(fourier, rows, whole, residual, components, aliasing.highest)
    return judged_in_own_time(fourier, rows, components) + events, spectrum


class _Oscillations:
    """The oscillations of one peak, and their filters.

    ``span`` (n_rows, n) is an orthonormal basis of their φ. Positions and widths are in places:
    indices of DCT coefficients, of which a Fourier bin has about two.
    """

    def __init__(self, fourier: Fourier, peak: Peak, residual: Deflation) -> None:
        self._fourier, self.peak = fourier, peak
        self._unit = fourier.sampling.basis.resolution  # cycles per step, for one place
        self._band = self._dct_range(*peak.extent)
        self._centre = self._place(peak.centre)
        self._size = self._band.stop - self._band.start
        self._half_width = min(self._size / (2 if peak.tone else 1), self._centre / 2)
        wide = self._dct_range(peak.low, peak.high - 1)
        self._interval = wide.start * self._unit, min(NYQUIST, wide.stop * self._unit)
        # A filter's centre stays on the peak, or a weak one would be drawn to its neighbour.
        near = peak.centre + MIN_BANDWIDTH * np.array([-1, 1]) if peak.tone else peak.extent
        near = self._dct_range(*near)
        self._bounds = near.start * self._unit, (near.stop - 1) * self._unit
        self._tone = self._tone_amplitudes()
        self._waves, self._shares_filter = self._find_waves(residual)
        nothing = np.zeros((len(residual.cosines), 0))
        self.span = np.linalg.qr(np.hstack([nothing, *(phi for phi, _ in self._waves)]))[0]
        self._guesses: list[InitialMode] = []

    def _place(self, at_bin: float) -> float:
        """Convert a Fourier bin, of either sign of frequency, into a place."""
        frequency = at_bin / self._fourier.length
        return max(0.0, min(frequency, 1 - frequency)) / self._unit

    def _dct_range(self, low: float, high: float) -> slice:
        """Return the DCT coefficients between two bins, of either sign of frequency."""
        count = self._fourier.sampling.basis.length
        first, last = sorted([round(self._place(low)), round(self._place(high))])
        last = count if low < self._fourier.length / 2 < high else last
        return slice(min(first, count - 1), min(last + 1, count))

    def _tone_amplitudes(self) -> np.ndarray | None:
        """Return the complex amplitudes (n_rows, n_runs) of any tone, scaled like the cosines."""
        if (tone := self.peak.tone) is None:
            return None
        if self._fourier.is_complex:
            amplitudes = tone.amplitudes[..., 0]
        else:  # a cos + b sin = Re (a − i b) exp(2πi f t)
            amplitudes = tone.amplitudes @ [1, -1j]
        energy = self.peak.excess * self._fourier.sampling.coverage
        return amplitudes.T * np.sqrt(energy / power(amplitudes).sum())

    def _find_waves(self, residual: Deflation) -> tuple[list[tuple[np.ndarray, float]], bool]:
        """Return each oscillation's φ (n_rows, 1 or 2) and place, and whether they share a filter.

        They share one if there are several, and no mixtures of them differ enough in frequency.
        """
        band, fourier = self._band, self._fourier
        sense = 0
        if fourier.is_complex:  # the Nyquist bin itself counts as negative, as in the FFT
            sense = 1 if 2 * self.peak.centre < fourier.length else -1
        found = BandPOD(residual.cosines[..., band], self._tone, sense)
        count = found.count() if self._tone is None else max(found.count(), 1)
        if self.peak.is_hidden:  # whatever else is in its bins is what hid it
            count = 1
        # The flank of a neighbouring peak has a pattern too, so each further one must peak here.
        left = residual.cosines[..., max(0, band.start - self._size) : band.start]
        right = residual.cosines[..., band.stop : band.stop + self._size]
        for index, wave in enumerate(found.waves(count)[1:], 1):
            if found.p_value(wave, left, right) > SIGNIFICANCE_LEVEL**2:
                count = min(count, index)
        unmixed = found.unmixed(count) if count > 1 else None
        shares_filter = count > 1 and unmixed is None
        logger.debug(
            "The peak at %s has %d oscillation(s), by the eigenvalues %s.",
            *(self.peak, count, found.energies[:5]),
        )
        if self._tone is not None and count == 1:
            # The noise in the bins beside a faint tone would outweigh it, so those have no say.
            patterns, sizes, _ = np.linalg.svd(self._tone, full_matrices=False)
            phi = found.phi(Wave(patterns[:, 0], sizes[0] ** 2, 0), peak=self.peak)
            return [(phi, self._centre)], False
        waves = (
            found.independent(count)
            if shares_filter and not fourier.is_complex
            else unmixed or found.waves(count)
        )
        return [(found.phi(wave, count), band.start + wave.place) for wave in waves], shares_filter

    def mirrors(self, other: "_Oscillations") -> bool:
        """Return whether this is the other's pattern at the opposite frequency.

        One complex mode holds both, since its filter acts on |f|.
        """
        is_negative = self._fourier.is_negative
        is_opposite = is_negative(self.peak.centre) != is_negative(other.peak.centre)
        is_near = other._band.start <= self._centre < other._band.stop
        shared = subspace_overlap(self.span, other.span)
        return is_opposite and is_near and shared > DUPLICATE_COSINE * self.span.shape[1]

    def max_half_width(self, other: "_Oscillations") -> float:
        """Return how many places our filter may reach towards another peak.

        If that has our pattern, the distance is divided in proportion to the two peaks' widths.
        Otherwise there is no limit.
        """
        shared = subspace_overlap(self.span, other.span)
        if other is self or shared <= RIVAL_PATTERN * min(self.span.shape[1], other.span.shape[1]):
            return np.inf
        return abs(other._centre - self._centre) * self._size / (self._size + other._size)

    def refit(
        self,
        residual: Deflation,
        competitors: np.ndarray,
        max_half_width: float,
        broad: list[InitialMode],
    ) -> None:
        """Choose the filters from the ``residual`` of all other guesses, and subtract ours from it.

        ``competitors`` (n_rows, n) are the strongest patterns of that residual.
        ``max_half_width`` is in places.
        """
        for guess in self._guesses:
            residual.add(guess.phi, guess.c)
        competitors = competitors - self.span @ (self.span.conj().T @ competitors)
        has_competitors = len(competitors) > self.span.shape[1]
        spectra = power(residual.along(competitors if has_competitors else competitors[:, :0])).sum(
            axis=1
        )
        positions = [0, *(guess.frequency / self._unit for guess in broad)]
        distance = min(abs(place - self._centre) for place in positions)
        limits = bandwidths.Limits(
            0 if self.peak.tone else self._size, 2 * max_half_width, 2 * distance
        )
        alphas = []
        for phi, place in self._waves:
            psd = residual.psd(phi)
            others = spectra * phi.shape[1]
            if self._tone is not None:
                top = min(round(self._centre), len(psd) - 1)
                psd[top] += power(phi.conj().T @ self._tone).sum()
            peak = place, self._half_width
            alphas.append(bandwidths.best_alpha(self._fourier, psd, others, *peak, limits))
        self._guesses = []
        for (phi, place), alpha in zip(self._waves, alphas, strict=True):
            frequency = place * self._unit
            bounds = min(self._bounds[0], frequency), max(self._bounds[1], frequency)
            if self._shares_filter:
                alpha, bounds = min(alphas), (frequency, frequency)
            guess = residual.subtract(phi, frequency, alpha, bounds)
            self._guesses.append(replace(guess, shares_filter=self._shares_filter))
        if len(self._guesses) > 1 and not self._shares_filter:
            # Patterns that are not orthogonal have taken some of each other's signal.
            for index in _BACKFITS * list(range(len(self._guesses))):
                old = self._guesses[index]
                residual.add(old.phi, old.c)
                self._guesses[index] = residual.subtract(
                    old.phi, old.frequency, old.alpha, old.bounds
                )

    def component(self) -> Component:
        """Return the peak as a component, with its tone added back to the guesses."""
        guesses, peak = self._guesses, self.peak
        if peak.tone:
            sampling = self._fourier.sampling
            guesses = [replace(g, c=g.c + peak.tone.along(g.phi).rows(sampling)) for g in guesses]
        energy = sum(guess.energy for guess in guesses) or peak.excess
        frequency, half_width = self._centre * self._unit, self._half_width * self._unit
        return Component(guesses, frequency, self._interval, energy, peak.p_value, peak, half_width)
