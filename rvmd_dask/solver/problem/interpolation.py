"""Fast products with the matrix B (N, n) that evaluates DCT coefficients at n times of one run.

    B[j, t] = √(2 / N) cos(π j (τ_t + ½) / N),    with row 0 divided by √2

The τ are the ``positions``, in steps. ``values`` maps ĉ (..., N) to ĉ B (..., n), and ``adjoint``
maps x (..., n) to x Bᵀ (..., N).
"""

import numpy as np
import scipy

from rvmd_dask.solver.problem.basis import Basis

# These two set the accuracy that ``SplineEvaluation`` states.
_OVERSAMPLING = 2  # the spline's nodes per step
_ORDER = 8  # the spline's degree plus one


class GridEvaluation:
    """B for whole-numbered positions, in either basis: an inverse transform, then indexing."""

    def __init__(self, basis: Basis, positions: np.ndarray) -> None:
        self._basis = basis
        is_contiguous = (np.diff(positions) == 1).all()  # a slice copies nothing
        self._index = slice(positions[0], positions[-1] + 1) if is_contiguous else positions

    def values(self, c_hat: np.ndarray) -> np.ndarray:
        return self._basis.inverse(c_hat)[..., self._index]

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        if values.shape[-1] == self._basis.length:
            return self._basis.forward(values)
        grid = np.zeros((*values.shape[:-1], self._basis.length), values.dtype)
        grid[..., self._index] = values
        return self._basis.forward(grid)


class SplineEvaluation:
    """B for any positions: a non-uniform DCT, by B-splines on an oversampled grid.

    The relative error is 1e-4 at the Nyquist frequency, and below 1e-6 up to half of that.
    """

    def __init__(self, basis: Basis, positions: np.ndarray) -> None:
        self._size, self._fine = basis.length, _OVERSAMPLING * basis.length
        # The B-splines damp each cosine by a known factor, which is undone beforehand.
        self._gain = np.sqrt(_OVERSAMPLING) / np.sinc(basis.frequencies / _OVERSAMPLING) ** _ORDER
        knots = np.arange(-_ORDER, self._fine + 2 * _ORDER) - _ORDER / 2
        splines = scipy.interpolate.BSpline.design_matrix(
            _OVERSAMPLING * (positions + 0.5) - 0.5, knots, _ORDER - 1
        ).tocoo()
        # The cosines are even about both ends, so nodes beyond the grid fold back into it.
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
    """Multiply each of the ``rows`` (..., n) by the sparse ``matrix`` (m, n), giving (..., m)."""
    flat = rows.reshape(-1, rows.shape[-1])
    return np.ascontiguousarray((matrix @ flat.T).T).reshape(*rows.shape[:-1], matrix.shape[0])
