"""The penalty on a coefficient's bandwidth, as an operator on its DCT coefficients.

The paper's penalty is ‖D ĉ‖², with the diagonal matrix D = √(2α) (f − f_k). The DCT mirrors the
record, which puts a kink into a steady tone at each end. For the tone at f_k, D ĉ holds nothing
but those two kinks. With *free ends* they are left out of the penalty:

    P = D (1 − u uᵀ − v vᵀ) D

So that tone costs nothing, and passes the filter unchanged to the last snapshot. The unit vectors
u and v are the sum and the difference of the two kinks. One is zero at the odd DCT coefficients
and the other at the even ones, so a single array holds both.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import bandwidth_of, reaches_zero
from rvmd_dask.solver.problem.operators import inner
from rvmd_dask.solver.problem.sampling import Sampling

Linear = Callable[[np.ndarray], np.ndarray]

_PARITIES = np.s_[..., 0::2], np.s_[..., 1::2]
_DIFFERENCE = 1e-6  # the relative change of a centre by which its kinks are differentiated


@dataclass(frozen=True)
class Kinks:
    """The ``vectors`` u + v (n, 1, N) of n modes, which serve each run of the ``sampling``."""

    sampling: Sampling
    vectors: np.ndarray

    @classmethod
    def of_tones(
        cls, sampling: Sampling, centres: np.ndarray, alpha: np.ndarray, free_mean: bool = False
    ) -> Self:
        """Return the kinks that the paper's D finds in tones at the ``centres`` (n,).

        The DCT of a tone is proportional to cos πf / (sin π(f + f_k) sin π(f − f_k)).
        A mode whose filter, of that ``alpha`` (n,), reaches zero frequency gets the kinks of the
        slowest one that does not. Its own would outlast the filter, and shift its centre.
        With ``free_mean``, the tones are centred.
        """
        basis, (sine, cosine) = sampling.basis, sampling.basis.half_turns
        centres = centres.clip(bandwidth_of(alpha) / 2).clip(max=NYQUIST)
        distinct, rows = np.unique(centres, return_inverse=True)
        # The product of the two sines is sin² πf − sin² πf_k. At f_k it needs another formula.
        nearest = (distinct / basis.resolution).round().astype(int).clip(max=basis.length - 1)
        at_centres, there = (np.arange(len(distinct)), nearest), basis.frequencies[nearest]
        product = sine * sine - np.sin(np.pi * distinct[:, None]) ** 2
        product[at_centres] = np.pi * np.sin(np.pi * (there + distinct)) * np.sinc(there - distinct)
        vectors = basis.frequencies - distinct[:, None]
        vectors[at_centres] = 1
        vectors *= cosine
        vectors /= product
        if free_mean:
            vectors[:, 0] = 0
        vectors = _normalised(vectors)[:, None]
        return cls(sampling, vectors if len(rows) == 1 else vectors[rows])

    def slopes(self, centres: np.ndarray, alpha: np.ndarray, free_mean: bool) -> "Kinks":
        """Return the derivatives of these kinks of tones by their ``centres`` (n,)."""
        step = _DIFFERENCE * centres.clip(_DIFFERENCE)
        vectors = Kinks.of_tones(self.sampling, centres - step, alpha, free_mean).vectors
        vectors -= self.vectors
        vectors /= -step[:, None, None]
        return Kinks(self.sampling, vectors)

    def __getitem__(self, rows: np.ndarray) -> "Kinks":
        return Kinks(self.sampling, self.vectors[rows])

    def along(self, rows: np.ndarray) -> np.ndarray:
        """Return uᵀ x and vᵀ x for each run of the ``rows`` x (n, N), as (n, 2 n_runs)."""
        runs = self.sampling.by_run(rows)
        return np.hstack([_sums(self.vectors[half], runs[half]) for half in _PARITIES])

    def add_projection(self, total: np.ndarray, rows: np.ndarray, sign: int) -> np.ndarray:
        """Return ``total`` + ``sign`` (u uᵀ + v vᵀ) ``rows``, all (n, N). It reuses ``total``."""
        target, source = self.sampling.by_run(total), self.sampling.by_run(rows)
        for half in _PARITIES:
            vectors = self.vectors[half]
            target[half] += (sign * _sums(vectors, source[half]))[..., None] * vectors
        return target.reshape(total.shape)

    def squared_norms(self) -> np.ndarray:
        """Return uᵀ u and vᵀ v, shaped like ``along``."""
        norms = np.hstack([_sums(self.vectors[half], self.vectors[half]) for half in _PARITIES])
        return norms.repeat(self.sampling.runs, axis=1)


@dataclass(frozen=True)
class Penalty:
    """The operators P of n modes. Calling it applies them to rows ĉ (n, N).

    ``root`` (n, N) holds the diagonals of D. Without ``kinks``, P is D².
    """

    root: np.ndarray
    kinks: Kinks | None = None

    @classmethod
    def of_bands(
        cls, sampling: Sampling, centres: np.ndarray, alpha: np.ndarray, kinks: Kinks | None
    ) -> Self:
        """Return the penalty of Liao et al. (2023), eq. 18, for ``centres`` and ``alpha`` (n,)."""
        root = sampling.frequencies - centres[:, None]
        root *= np.sqrt(2 * alpha)[:, None]
        return cls(root, kinks)

    @classmethod
    def of_curvature(cls, sampling: Sampling, centre: float, alpha: float, span: float = 0) -> Self:
        """Return the penalty on c(t + 1) − 2 cos(2π f_k) c(t) + c(t − 1), with free ends.

        It is for filters that reach zero frequency, and has the paper's upper half-power point.
        Under one cycle in the record, f_k counts as 0. That gives a smoothing spline, which keeps a
        trend's slope to the end. If the ``sampling`` is an excerpt, ``span`` is that of the record.
        """
        sine, cosine = sampling.basis.half_turns
        half_width = bandwidth_of(alpha) / 2
        at_centre, at_edge = np.sin(np.pi * np.array([centre, centre + half_width])) ** 2
        if centre * (span or sampling.span) < 1:
            at_centre = 0
        scale = math.sqrt(2 * alpha) * half_width / (at_edge - at_centre)
        root = scale * (np.tile(sine**2, sampling.runs) - at_centre)
        return cls(root[None], Kinks(sampling, _normalised(cosine.copy())[None, None]))

    @classmethod
    def of_coefficients(
        cls, sampling: Sampling, centre: float, alpha: float, free_ends: bool, span: float = 0
    ) -> Self:
        """Return the one penalty that makes the final coefficients of a filter."""
        if free_ends and takes_curvature(centre, alpha):
            return cls.of_curvature(sampling, centre, alpha, span)
        centres, alphas = np.array([[centre], [alpha]])
        kinks = Kinks.of_tones(sampling, centres, alphas) if free_ends else None
        return cls.of_bands(sampling, centres, alphas, kinks)

    def __getitem__(self, rows: np.ndarray) -> "Penalty":
        return Penalty(self.root[rows], self.kinks and self.kinks[rows])

    def __call__(self, c_hat: np.ndarray) -> np.ndarray:
        rows = self.root * c_hat
        if self.kinks:
            rows = self.kinks.add_projection(rows, rows, -1)
        rows *= self.root
        return rows

    def inverse(self, weight: float = 1.0) -> "Filter":
        """Return the map (``weight`` + P)⁻¹ of rows (n, N). For a weight of 1 it is the filter.

        The kinks are put in by the Sherman-Morrison formula.
        """
        gain = self.root * self.root
        gain += weight
        np.reciprocal(gain, out=gain)
        if not self.kinks:
            return Filter(gain, None)
        sampling, kinks = self.kinks.sampling, self.kinks.vectors
        passed = kinks * sampling.by_run(gain)[:, :1]
        for half in _PARITIES:
            passed[half] /= np.sqrt(weight * inner(kinks[half], passed[half]))[..., None]
        passed *= sampling.by_run(self.root)[:, :1]
        return Filter(gain, Kinks(sampling, passed))


@dataclass(frozen=True)
class Filter:
    """The map x → ``gain`` x + w wᵀ x of rows (n, N), where the w are ``ends`` like the kinks."""

    gain: np.ndarray
    ends: Kinks | None

    def __getitem__(self, rows: np.ndarray) -> "Filter":
        return Filter(self.gain[rows], self.ends and self.ends[rows])

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        return (
            self.ends.add_projection(self.gain * rows, rows, 1) if self.ends else self.gain * rows
        )


def takes_curvature(centre: float, alpha: float) -> bool:
    """Return whether a filter is a low-pass one: it reaches zero frequency, but not Nyquist's."""
    return bool(reaches_zero(centre, alpha) and centre + bandwidth_of(alpha) / 2 < NYQUIST)


def _normalised(vectors: np.ndarray) -> np.ndarray:
    """Scale the mean's coefficient as the DCT does, and each parity to unit norm, in place."""
    vectors[..., 0] /= math.sqrt(2)
    for half in _PARITIES:
        vectors[half] /= np.sqrt(inner(vectors[half], vectors[half]))[..., None]
    return vectors


def _sums(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("...j,...j->...", left, right)
