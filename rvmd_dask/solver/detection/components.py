"""What the data holds, found once for all solves of a record."""

import weakref
from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.detection.fourier import Fourier
from rvmd_dask.solver.detection.mode_selection import Component, select
from rvmd_dask.solver.detection.peaks import detect
from rvmd_dask.solver.problem.record import Record
from rvmd_dask.solver.problem.sampling import Sampling

_FOUND: "weakref.WeakKeyDictionary[Record, Detection]" = weakref.WeakKeyDictionary()


@dataclass(frozen=True)
class Detection:
    """``rows`` (n_rows, T) are a sketch of the data, in which the ``components`` were found.

    ``spectrum`` (N,) is the energy of each DCT coefficient, without the steady tones.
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
        peaks, rest = detect(fourier, rows, record.power_correction)
        components, spectrum = select(
            fourier, peaks, rest, record.is_centred, record.power_correction
        )
        _FOUND[record] = Detection(fourier, rows, components, spectrum)
    return _FOUND[record]
