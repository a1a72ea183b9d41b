"""From a peak to its φ, and whether a mode has that already."""

import numpy as np

from rvmd_dask.solver.descending.spaces import OneSeries
from rvmd_dask.solver.finding.bandwidths import SAME_PATTERN
from rvmd_dask.solver.finding.fitting import Fitting, Found
from rvmd_dask.solver.finding.peaks import Look, Peak
from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import inner, power

FAINT = 0.01  # of a mode's energy: what its own imperfections can amount to
_KNOWN = 0.9  # of a window's level: a model of a streamed G that has less gives a poor φ


def learn(fitting: Fitting, modes: Modes, look: Look, peaks: list[Peak]) -> None:
    """Spend a pass on the peaks, if G is streamed and its model lacks one of them."""
    if fitting.space.model is fitting.record.operator:
        return
    residual, series = fitting.residual(modes), [look.series(peak) for peak in peaks]
    for peak, rows in zip(peaks, series, strict=True):
        known = len(rows) * inner(rows, residual(rows)).sum()
        if known * look.windows.blocks_in(peak.width) < _KNOWN * peak.level:
            return fitting.space.extend(np.concatenate(series))


def of_peak(
    fitting: Fitting, modes: Modes, look: Look, peak: Peak
) -> tuple[np.ndarray, np.ndarray]:
    """The a and b of its orthonormal φ: two if it travels, and none if it is gone."""
    if isinstance(fitting.space, OneSeries):
        return fitting.space.series, fitting.space.series
    windows, residual = look.windows, fitting.residual(modes)
    a, b = residual.patterns(look.series(peak))
    for _ in range(2 if peak.width else 0):  # power iteration brings in the other blocks and runs
        spectra = windows.spectra(windows.sampling.on_grid(residual.along(a, b).conj()))
        along = spectra[0] if windows.is_complex else spectra[0] - 1j * spectra[1]
        weights = along[:, peak.bins].conj()
        size = max(float(np.linalg.norm(weights)), EMPTY**2)
        a, b = residual.patterns(windows.waves(weights / size, peak.first))
    energies, axes = np.linalg.eigh(a.conj() @ b.T)
    energies, axes = energies[::-1], axes.T[::-1]
    least = max(min(peak.stray / peak.level, 1) * energies.sum(), FAINT * energies[0], EMPTY)
    count = int(energies[0] > EMPTY) + int(np.sum(energies[1:] > least))
    turn = axes[:count] / np.sqrt(energies[:count, None])
    return turn @ a, turn @ b


def owner(fitting: Fitting, found: Found, peak: Peak, b: np.ndarray) -> np.ndarray | None:
    """The group whose flank this peak is: it has the same φ, and no valley parts the two."""
    modes, windows, width = found.modes, fitting.windows, max(peak.width, 1)
    shares, centres = power(modes.a @ b[0].conj()), fitting.centres(modes)
    alike = [members for members in modes.groups if shares[members].sum() > SAME_PATTERN]
    if not alike:
        return None
    members = min(alike, key=lambda members: abs(centres[members[0]] - peak.centre))
    centre = centres[members[0]]
    if abs(centre - peak.centre) < max(found.cores[members].max(), width):
        return members
    upto = np.r_[0, np.cumsum(windows.periodogram(windows.sampling.on_grid(b)))]
    level = upto[width:] - upto[:-width]
    ends = np.clip([peak.first, round(centre - (width - 1) / 2)], 0, len(level) - 1)
    valley = level[ends.min() : ends.max() + 1].min()
    return members if level[ends].min() - valley < peak.excess / 2 else None
