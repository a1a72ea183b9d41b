"""The detected components of a record, which are cached for all its solves."""

import weakref
from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.detection.aliases import Aliasing
from rvmd_dask.solver.detection.all_views import find_peaks
from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.selection.component import Component
from rvmd_dask.solver.selection.mode_selection import select

_FOUND: "weakref.WeakKeyDictionary[Record, Detection]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Detection:
    """The ``components`` that were found in ``rows`` (n_rows, T), a sketch of the data.

    ``spectrum`` (N,) is the energy of each DCT coefficient, summed over the runs and without the
    steady tones. ``fourier`` has a DCT grid, whatever the boundary of the solve.
    """

    fourier: Fourier
    rows: np.ndarray
    components: list[Component]
    spectrum: np.ndarray


def detection_of(record: Record) -> Detection:
    """Detect the peaks and select the components."""
    if record not in _FOUND:
        sampling = Sampling.of(record.sampling.positions, weights=record.sampling.weights)
        fourier = Fourier(sampling, record.is_complex)
        # The solver's c is the conjugate of the data's, so these rows are Σ conj(φ) c.
        rows = np.ascontiguousarray(
            record.operator.sketch().conj(), complex if record.is_complex else float
        )
        aliasing, correction = Aliasing.of(sampling, rows), record.power_correction
        peaks, rest = find_peaks(fourier, rows, aliasing, correction, record.exact_lines)
        components, spectrum = select(
            fourier, peaks, rows, rest, aliasing, record.is_centred, correction
        )
        _FOUND[record] = Detection(fourier, rows, components, spectrum)
    return _FOUND[record]
