"""The warnings and notes about a finished solve.

Each function named ``..._warnings`` returns a list of messages, which is empty if all is well. A
remainder is a peak or a dominant pattern of the data that no mode describes.
"""

import numpy as np

from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.results.result import NO_MODES_MESSAGE
from rvmd_dask.solver.classification.kinds import Remainder
from rvmd_dask.solver.detection.aliases import aliases
from rvmd_dask.solver.detection.thresholds import ENERGY_FLOOR, SIGNIFICANCE_LEVEL
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import (
    DUPLICATE_COSINE,
    Modes,
    cosines,
    field_cosines,
    share_in_span,
)
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings
from rvmd_dask.solver.solve import Run

# The factor by which a mode's energy must exceed the rounding error of G.
_ROUNDING_MARGIN = 100
# The share of the data's energy from which something without a mode is worth a warning.
_LARGE_REMAINDER = 0.05
# The share of a coefficient in the span of its neighbours from which it is redundant.
_REDUNDANT_SHARE = 0.75
# The sum of the modes' energies, over the energy of their sum, from which they cancel.
_MAX_ENERGY_RATIO = 1.1


def describe_mode_choice(run: Run, time: TimeAxis) -> str:
    """Say what ``n_modes="auto"`` chose or, if it found nothing, how to get modes anyway."""
    modes = run.modes
    if not len(modes):
        left = run.classification.remainders if run.classification else []
        cure = _how_to_fit(left[0], time, "data") if left else "To fit some anyway, give n_modes."
        return f"{NO_MODES_MESSAGE} {cure}"
    chosen = "1 mode" if len(modes) == 1 else f"{len(modes)} modes"
    paired = f", {modes.pairs.size} of them in pairs" if len(modes.pairs) else ""
    return (
        f"Chose {chosen}{paired}: the peaks that are significant at the {SIGNIFICANCE_LEVEL:.0%} "
        "level, and the patterns that dominate a band of the rest, down to "
        f"{100 * ENERGY_FLOOR:g}% of the energy."
    )


def _clear_remainders(run: Run) -> list[Remainder]:
    if not run.classification:
        return []
    return [each for each in run.classification.remainders if each.is_clear]


def describe_remainders(run: Run, time: TimeAxis) -> str | None:
    """Name the strongest remainder and every significant one, or return None if there is none."""
    if not (left := _clear_remainders(run)):
        return None
    data = "(data - modes.rvmd.reconstruct())" if len(run.modes) else "data"
    others = sorted(
        each.frequency / time.step for each in left[1:] if each.p_value < SIGNIFICANCE_LEVEL
    )
    listed = ", ".join(f"{each:.5g}" for each in others)
    more = ""
    if others:
        more = f" Weaker significant peaks have no mode at {listed} {time.frequency_units}."
    return f"The modes leave something clear.{more} {_how_to_fit(left[0], time, data)}"


def _how_to_fit(left: Remainder, time: TimeAxis, data: str) -> str:
    """Describe a remainder, with the call that fits it to the Python expression ``data``."""
    frequency = min(float(f"{left.frequency / time.step:.4g}"), NYQUIST / time.step)
    share = float(f"{100 * left.share:.2g}")
    width = left.bandwidth / time.step
    what = "The strongest pattern" if np.isnan(left.p_value) else "A significant peak"
    if not left.n_modes:
        what += ", which many patterns share alike,"
    count = max(left.n_modes, 1)
    arguments = f"{count}, init={[frequency] * count}, bandwidth={width:.2g}"
    return (
        f"{what} holds {share:g}% of the energy, around {frequency:g} {time.frequency_units}. To "
        f"fit it, give n_modes (--modes): {data}.rvmd.decompose({arguments})."
    )


def describe_count_limit(count: int, wanted: int) -> str:
    """Say that ``"auto"`` took only ``count`` of the ``wanted`` modes, and how to get them all."""
    return (
        f"The count stopped at the {count} strongest modes. To get all that stand out, give "
        f"n_modes={wanted} (--modes {wanted})."
    )


def count_warnings(run: Run, time: TimeAxis, max_modes: int) -> list[str]:
    """Warn if ``"auto"`` found nothing, needs over ``max_modes``, or left a large remainder."""
    count, left = len(run.modes), _clear_remainders(run)
    if not count:
        return [describe_mode_choice(run, time)]
    if (wanted := count + sum(each.n_modes for each in left)) > max_modes:
        return [f"{describe_count_limit(count, wanted)} {describe_remainders(run, time)}"]
    return (
        [f"{describe_remainders(run, time)}"] if left and left[0].share > _LARGE_REMAINDER else []
    )


def bandwidth_warnings(alpha: float, time: TimeAxis) -> list[str]:
    """Warn if the filter is narrower than the frequency resolution, or spans the spectrum."""
    width = bandwidth_of(alpha)
    stated = f"The bandwidth ({width / time.step:.3g} {time.frequency_units}, alpha={alpha:g})"
    if width < 1 / time.span:
        return [
            f"{stated} is below the frequency resolution ({1 / time.span / time.step:.3g}), so "
            "the modes are Fourier modes that cannot adapt. Lower alpha or raise bandwidth."
        ]
    if width >= NYQUIST:
        return [
            f"{stated} spans the spectrum, so the modes mix frequencies as POD does. Raise alpha "
            "or lower bandwidth."
        ]
    return []


def alias_warnings(modes: Modes, sampling: Sampling, time: TimeAxis) -> list[str]:
    """Warn of modes that the sampling cannot tell from an alias.

    ``modes`` must be in the order of the result, since the message numbers them.
    """
    others = aliases(sampling, modes.c, modes.frequency)
    ambiguous = np.flatnonzero(np.isfinite(others) & (modes.energy > 0))
    if not len(ambiguous):
        return []
    first = ambiguous[0]
    return [
        f"The snapshots' times cannot tell modes {(ambiguous + 1).tolist()} from their aliases: "
        f"{modes.frequency[first] / time.step:.4g} {time.frequency_units} looks like "
        f"{others[first] / time.step:.4g}. If you know the band, choose it with init or "
        "max_frequency."
    ]


def convergence_warnings(run: Run, settings: Settings) -> list[str]:
    if run.converged:
        return []
    if run.shortfall:
        return [
            f"The modes have not converged in the reads that were allowed: a field is still off by "
            f"about {run.shortfall:.2g} of its size, and should be by {settings.field_tol:g} at "
            "most. See field_error. Give tol to allow more reads, or go on with init=modes."
        ]
    return [
        f"The modes have not converged after {len(run.change)} sweeps (change "
        f"{run.change[-1]:.2g}, tol={run.tol:g}). Raise max_sweeps or tol, or go on with "
        "init=modes."
    ]


def precision_warnings(modes: Modes, error: float | None) -> list[str]:
    """Warn if the weakest mode is near the rounding error of single precision.

    ``error`` is that of the Gram matrix over its trace, or None in double precision.
    """
    if error is None or not len(modes) or modes.energy.min() > _ROUNDING_MARGIN * error:
        return []
    return [
        f"The weakest mode holds {modes.energy.min():.1e} of the energy, which is near the error "
        f"of single precision ({error:.1e}). Use precision='double'."
    ]


def degeneracy_warnings(modes: Modes, settings: Settings | None = None) -> list[str]:
    """Warn of modes that are empty, duplicate or cancel each other, or lie at ``max_frequency``.

    ``modes`` must be in the order of the result, since the messages number them.
    """
    messages = []
    energy, labels = modes.energy, np.arange(1, len(modes) + 1)
    if empty := labels[energy == 0].tolist():
        messages.append(f"Modes {empty} are empty: the data cannot fill so many. Lower n_modes.")
    correlation = cosines(modes.c)
    if same := _format_pairs(field_cosines(correlation, modes.overlap) > DUPLICATE_COSINE):
        messages.append(
            f"Modes {same} have collapsed onto one another: they share one structure. Lower "
            "n_modes or widen the bandwidth."
        )
    cancelling = cancellation_warnings(modes, settings)
    messages += cancelling
    # An oscillation has two phases, so a third mode can only repeat the others' coefficients.
    width = bandwidth_of(np.maximum.outer(modes.alpha, modes.alpha))
    near = np.abs(modes.frequency[:, None] - modes.frequency) < width / 2
    np.fill_diagonal(near, False)
    repeated = share_in_span(correlation, correlation, near) > _REDUNDANT_SHARE
    redundant = labels[repeated & ((near & repeated).sum(axis=1) >= 2)].tolist()
    if redundant and not same and not cancelling:
        messages.append(
            f"Modes {redundant} have collapsed onto one oscillation, which spare modes split and "
            "mix with noise. Lower n_modes."
        )
    ceiling = settings.ceiling if settings else NYQUIST
    at_ceiling = labels[(modes.frequency >= ceiling) & (energy > 0)].tolist()
    if ceiling < NYQUIST and at_ceiling:
        messages.append(
            f"Modes {at_ceiling} are held at max_frequency, below the centre of their energy. "
            "Raise max_frequency or lower n_modes."
        )
    return messages


def cancellation_warnings(modes: Modes, settings: Settings | None = None) -> list[str]:
    """Warn of modes that cancel each other. Their sum is sound, but their energies mean little."""
    cancelled = -(modes.overlap * (modes.c @ modes.c.conj().T)).real
    opposed = field_cosines(cosines(modes.c), modes.overlap) < -DUPLICATE_COSINE
    ratio = modes.energy.sum() / (modes.joint_energy or 1)
    if ratio <= _MAX_ENERGY_RATIO and not opposed.any():
        return []
    cures = []
    if settings and not settings.tie_pairs:
        cures.append("tie_pairs=True")
    if settings and not settings.free_ends:
        cures.append("boundary='free'")
    cures.append(f"n_modes below {len(modes)}")
    pairs = _format_pairs(opposed) or _format_pairs(cancelled >= cancelled.max() / 2)
    return [
        f"Modes {pairs} {'largely' if opposed.any() else 'partly'} cancel: the modes' energies "
        f"add up to {ratio:.3g} times the energy of their sum. The sum is sound, but not those "
        f"energies. Try {' or '.join(cures)}."
    ]


def _format_pairs(matrix: np.ndarray) -> str:
    """List the True entries above the diagonal of a (K, K) matrix, as in "1 and 2, 4 and 5"."""
    return ", ".join(f"{i + 1} and {k + 1}" for i, k in np.argwhere(np.triu(matrix, 1)))
