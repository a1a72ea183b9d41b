"""From amplitudes to values at places on their grid, and the transpose, by fast transforms."""

import numpy as np
import scipy

from rvmd_dask.solver.problem.basis import Basis

_OVERSAMPLING, _ORDER = 2, 8  # of the spline's grid, and of the spline: see Between


class GridEvaluation:
    def __init__(self, basis: Basis, positions: np.ndarray) -> None:
        is_contiguous = (np.diff(positions) == 1).all()  # a slice copies nothing
        self._basis, self._index = (
            basis,
            slice(positions[0], positions[-1] + 1) if is_contiguous else positions,
        )

    def values(self, c_hat: np.ndarray) -> np.ndarray:
        return self._basis.inverse(c_hat)[..., self._index]

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        grid = np.zeros((*values.shape[:-1], self._basis.length), values.dtype)
        grid[..., self._index] = values
        return self._basis.forward(grid)


class SplineEvaluation:
    """Cosines at any places: a spline through them on a finer grid.

    The error is 1e-4 at the Nyquist frequency, and below 1e-6 up to half of that.
    """

    def __init__(self, basis: Basis, positions: np.ndarray) -> None:
        self._size, self._fine = basis.length, _OVERSAMPLING * basis.length
        # The B-splines damp each cosine by a known factor, which is undone beforehand.
        self._gain = np.sqrt(_OVERSAMPLING) / np.sinc(basis.frequencies / _OVERSAMPLING) ** _ORDER
        knots = np.arange(-_ORDER, self._fine + 2 * _ORDER) - _ORDER / 2
        splines = scipy.interpolate.BSpline.design_matrix(
            _OVERSAMPLING * (positions + 0.5) - 0.5, knots, _ORDER - 1
        ).tocoo()
        node = (splines.col - _ORDER) % (2 * self._fine)
        mirrored = np.minimum(node, 2 * self._fine - 1 - node)
        self._splines = scipy.sparse.csr_array(
            (splines.data, (splines.row, mirrored)), (len(positions), self._fine)
        )
        self._transpose = self._splines.T.tocsr()

    def values(self, c_hat: np.ndarray) -> np.ndarray:
        nodes = scipy.fft.idct(c_hat * self._gain, n=self._fine, norm="ortho")
        return _sparse_product(self._splines, nodes)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        nodes = _sparse_product(self._transpose, values)
        return scipy.fft.dct(nodes, norm="ortho", overwrite_x=True)[..., : self._size] * self._gain


def _sparse_product(matrix: "scipy.sparse.csr_array", rows: np.ndarray) -> np.ndarray:
    flat = rows.reshape(-1, rows.shape[-1])
    return np.ascontiguousarray((matrix @ flat.T).T).reshape(*rows.shape[:-1], matrix.shape[0])
