"""A model of data that is too large to hold: exact along a few patterns, and sketched beside them.

For temporal vectors V, let Φ be an orthonormal basis of the patterns Q V. The product G V gives
the data's exact coordinates Z = Φᴴ W Q. The sketch Y = S Q gives S Φ with no read, and so a sketch
of what Φ leaves. The model is the stack [Z; Y − (S Φ) Z], whose Gram matrix is G on all of V.
"""

import functools
from dataclasses import replace

import numpy as np

from rvmd_dask.solver.problem.modes import Modes
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.problem.operators import Factored, Streamed, gather_factor, inner, power
from rvmd_dask.solver.problem.record import Record, spectrum_of


class SketchModel:
    """The model for the ``vectors`` V (k, T), whose ``products`` G V (k, T) are known.

    ``whole`` is the operator of the whole stack, and ``exact`` that of Z alone. ``rest``
    (n_rows, T) is the sketch of what lies outside Φ.
    """

    def __init__(
        self, operator: Streamed, vectors: np.ndarray, products: np.ndarray, refinements: int = 0
    ) -> None:
        self.refinements = refinements  # that went into this model
        self.operator, self.vectors, self.products = operator, vectors, products
        overlap = vectors.conj() @ products.T
        values, rotation = np.linalg.eigh((overlap + overlap.conj().T) / 2)
        is_significant = values > max(EMPTY, operator.rounding / 100)
        # Φ = Q V times this whitening, without the directions that are lost in rounding.
        self._whitening = (rotation[:, is_significant] / np.sqrt(values[is_significant])).T
        self.exact = Factored((self._whitening @ products).conj())
        self.whole = Factored(self._stacked(operator.rows))
        self.rest = self.whole.factor[len(self.exact.factor) :]

    def _stacked(self, sketch: np.ndarray) -> np.ndarray:
        """Return [Z; Y − (S Φ) Z] for the ``sketch`` Y."""
        z = self.exact.factor
        factor = np.empty((len(z) + len(sketch), sketch.shape[1]), np.result_type(sketch, z))
        factor[: len(z)] = z
        np.matmul(-(sketch @ self.vectors.T) @ self._whitening.T, z, out=factor[len(z) :])
        factor[len(z) :] += sketch
        return factor

    def record(self, record: Record) -> Record:
        """Return the streamed ``record`` with this model in place of its sketches."""
        operator = replace(
            self.operator, rows=self.whole.factor, folded=self._stacked(self.operator.folded)
        )
        return replace(record, operator=operator, spectrum=self.spectrum(record))

    @classmethod
    def of_sketch(cls, operator: Streamed) -> "SketchModel":
        """Return the model without any exact pattern, which is the sketch itself."""
        return cls(operator, operator.rows[:0].real, operator.rows[:0])

    def extended(self, rows: np.ndarray) -> "SketchModel":
        """Return a model that is also exact for ``rows`` (n, T). It costs one product with G."""
        if not len(new := orthonormal_beyond(rows, self.vectors)):
            return self
        if not len(self.vectors):
            self.operator.forget()
        vectors = np.concatenate([self.vectors, new])
        products = np.concatenate([self.products, self.operator.apply_and_keep(new)])
        # Rounding leaves Vᴴ G V not quite Hermitian, which its inverse would amplify.
        overlap = vectors.conj() @ products.T
        products -= ((overlap - overlap.conj().T) / 2).T @ vectors
        return SketchModel(self.operator, vectors, products, self.refinements + 1)

    def project(self, modes: Modes) -> Modes:
        """Project each φ on Φ. Then b = G a holds for the data itself, and not only the model."""
        a = (modes.a @ self.exact.factor.T) @ self._whitening @ self.vectors
        return replace(modes, a=a, b=self.exact(a))

    def norm_outside(self, c: np.ndarray) -> np.ndarray:
        """Estimate ‖Q c − Φ Φᴴ W Q c‖ (K,) for each row of ``c`` (K, T)."""
        return np.asarray(np.linalg.norm(c @ self.rest.T, axis=1))

    def spectrum(self, record: Record) -> np.ndarray:
        """Estimate ``record.spectrum`` (N,), with the part outside Φ scaled to its true energy."""
        statistic = functools.partial(spectrum_of, record.sampling)
        inside = gather_factor(statistic, self.exact.factor)
        outside = gather_factor(statistic, self.rest)
        true_outside, sketched = 1 - power(self.exact.factor).sum(), power(self.rest).sum()
        # Outside these bounds the ratio is one of rounding errors.
        return np.asarray(inside + outside * np.clip(true_outside / max(sketched, EMPTY), 1 / 4, 4))


def modelled(record: Record, rows: np.ndarray) -> Record:
    """Return a record whose products cost no read, and are exact for ``rows`` (n, T)."""
    if not isinstance(record.operator, Streamed):
        return record
    model = SketchModel.of_sketch(record.operator).extended(rows)
    return replace(record, operator=model.whole, spectrum=model.spectrum(record))


def spectrum_given(record: Record, modes: Modes) -> np.ndarray:
    """Return the data's spectrum (N,). If that is an estimate, it is exact along the modes' φ."""
    if not isinstance(record.operator, Streamed):
        return record.spectrum
    return SketchModel(record.operator, modes.a, modes.b).spectrum(record)


def orthonormal_beyond(rows: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return orthonormal rows (≤ n, T) that span what ``rows`` (n, T) add to the ``known`` ones.

    The ``known`` rows (k, T) must be orthonormal. This is block Gram-Schmidt, done twice.
    """
    rows = rows / np.sqrt(inner(rows, rows).clip(1e-300))[:, None]
    for _ in range(2):  # once more, to remove what rounding left
        rows = rows - (rows @ known.conj().T) @ known
        products = rows.conj() @ rows.T
        sizes = np.sqrt(products.diagonal().real)
        scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 1e-11)
        values, rotation = np.linalg.eigh(products * np.outer(scale, scale))
        is_new = values > 1e-12
        rows = ((rotation[:, is_new] / np.sqrt(values[is_new])).T * scale) @ rows
    return rows
