"""What to tell the user about a finished run."""

import numpy as np

from rvmd_dask.inputs.time.time_axis import TimeAxis
from rvmd_dask.results.result import NOTHING
from rvmd_dask.solver.classification.aliases import aliases
from rvmd_dask.solver.classification.kinds import Remainder
from rvmd_dask.solver.detection.thresholds import FLOOR, LEVEL
from rvmd_dask.solver.problem.basis import NYQUIST
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import COLLAPSED, Modes, cosines, likeness, share_in_span
from rvmd_dask.solver.problem.sampling import Sampling
from rvmd_dask.solver.settings import Settings
from rvmd_dask.solver.solve import Run

_ROUNDING_MARGIN = 100
_LARGE_REMAINDER = 0.05  # of the data's energy, left in the residual
_REDUNDANT_SHARE = 0.75
_MAX_ENERGY_RATIO = 1.1  # the modes' energies over the energy of their sum


def describe_mode_choice(run: Run, time: TimeAxis) -> str:
    """What ``n_modes="auto"`` has done."""
    modes = run.modes
    if not len(modes):
        left = run.classification.remainders if run.classification else []
        cure = _how_to_fit(left[0], time, "data") if left else "To fit some anyway, give n_modes."
        return f"{NOTHING} {cure}"
    chosen = "1 mode" if len(modes) == 1 else f"{len(modes)} modes"
    paired = f", {modes.pairs.size} of them in pairs" if len(modes.pairs) else ""
    return (
        f"Chose {chosen}{paired}: the peaks that are significant at the {LEVEL:.0%} level, and the "
        f"patterns that dominate a band of the rest, down to {100 * FLOOR:g}% of the energy."
    )


def _clear_remainders(run: Run) -> list[Remainder]:
    return (
        [each for each in run.classification.remainders if each.is_clear]
        if run.classification
        else []
    )


def describe_remainders(run: Run, time: TimeAxis) -> str | None:
    """Name the strongest thing that has no mode, and every significant peak that has none."""
    if not (left := _clear_remainders(run)):
        return None
    data = "(data - modes.rvmd.reconstruct())" if len(run.modes) else "data"
    others = sorted(each.frequency / time.step for each in left[1:] if each.p_value < LEVEL)
    listed = ", ".join(f"{each:.5g}" for each in others)
    more = f" Weaker significant peaks have no mode at {listed} {time.frequency_units}." * bool(
        others
    )
    return f"The modes leave something clear.{more} {_how_to_fit(left[0], time, data)}"


def _how_to_fit(left: Remainder, time: TimeAxis, data: str) -> str:
    frequency = min(float(f"{left.frequency / time.step:.4g}"), NYQUIST / time.step)
    share, width = float(f"{100 * left.share:.2g}"), left.bandwidth / time.step
    what = "The strongest pattern" if np.isnan(left.p_value) else "A significant peak"
    what += "" if left.n_modes else ", which many patterns share alike,"
    count = max(left.n_modes, 1)
    arguments = f"{count}, init={[frequency] * count}, bandwidth={width:.2g}"
    return (
        f"{what} holds {share:g}% of the energy, around {frequency:g} {time.frequency_units}. To "
        f"fit it, give n_modes (--modes): {data}.rvmd.decompose({arguments})."
    )


def count_warnings(run: Run, time: TimeAxis, max_modes: int) -> list[str]:
    """Warn if ``"auto"`` found nothing, stopped at its limit of ``max_modes`` modes, or left much."""
    count, left = len(run.modes), _clear_remainders(run)
    if not count:
        return [describe_mode_choice(run, time)]
    if (wanted := count + sum(each.n_modes for each in left)) > max_modes:
        return [
            f"The count stopped at the {count} strongest modes. To get all that stand out, give "
            f"n_modes={wanted} (--modes {wanted}). {describe_remainders(run, time)}"
        ]
    return (
        [f"{describe_remainders(run, time)}"] if left and left[0].share > _LARGE_REMAINDER else []
    )


def bandwidth_warnings(alpha: float, time: TimeAxis) -> list[str]:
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
    """``modes`` are in the order of the result."""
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
        f"{run.change[-1]:.2g}, tol={settings.tol:g}). Raise max_sweeps or tol, or go on with "
        "init=modes."
    ]


def precision_warnings(modes: Modes, error: float | None) -> list[str]:
    """``error`` is that of G, if it was made in single precision."""
    if error is None or not len(modes) or modes.energy.min() > _ROUNDING_MARGIN * error:
        return []
    return [
        f"The weakest mode holds {modes.energy.min():.1e} of the energy, which is near the error "
        f"of single precision ({error:.1e}). Use precision='double'."
    ]


def degeneracy_warnings(modes: Modes, settings: Settings | None = None) -> list[str]:
    """``modes`` are in the order of the result."""
    messages, energy = [], modes.energy
    labels, ceiling = np.arange(1, len(modes) + 1), settings.ceiling if settings else NYQUIST
    if empty := labels[energy == 0].tolist():
        messages.append(f"Modes {empty} are empty: the data cannot fill so many. Lower n_modes.")
    correlation = cosines(modes.c)
    if same := _format_pairs(likeness(correlation, modes.overlap) > COLLAPSED):
        messages.append(
            f"Modes {same} have collapsed onto one another: they share one structure. Lower "
            "n_modes or widen the bandwidth."
        )
    messages += (inflated := cancellation_warnings(modes, settings))
    # An oscillation has two phases, so a third mode can only repeat the others' coefficients.
    width = bandwidth_of(np.maximum.outer(modes.alpha, modes.alpha))
    near = np.abs(modes.frequency[:, None] - modes.frequency) < width / 2
    np.fill_diagonal(near, False)
    repeated = share_in_span(correlation, correlation, near) > _REDUNDANT_SHARE
    redundant = labels[repeated & ((near & repeated).sum(axis=1) >= 2)].tolist()
    if redundant and not same and not inflated:
        messages.append(
            f"Modes {redundant} have collapsed onto one oscillation, which spare modes split and mix "
            "with noise. Lower n_modes."
        )
    if ceiling < NYQUIST and (
        at_ceiling := labels[(modes.frequency >= ceiling) & (energy > 0)].tolist()
    ):
        messages.append(
            f"Modes {at_ceiling} are held at max_frequency, below the centre of their energy. Raise "
            "max_frequency or lower n_modes."
        )
    return messages


def cancellation_warnings(modes: Modes, settings: Settings | None = None) -> list[str]:
    """Modes that cancel have a sound sum, but energies that mean little."""
    cancelled = -(modes.overlap * (modes.c @ modes.c.conj().T)).real
    opposed = likeness(cosines(modes.c), modes.overlap) < -COLLAPSED
    ratio = modes.energy.sum() / (modes.joint_energy or 1)
    if ratio <= _MAX_ENERGY_RATIO and not opposed.any():
        return []
    cures = {
        "tie_pairs=True": settings and not settings.tie_pairs,
        "boundary='free'": settings and not settings.free_ends,
        f"n_modes below {len(modes)}": True,
    }
    return [
        f"Modes {_format_pairs(opposed) or _format_pairs(cancelled >= cancelled.max() / 2)} "
        f"{'largely' if opposed.any() else 'partly'} cancel: the modes' energies add up to "
        f"{ratio:.3g} times the energy of their sum. The sum is sound, but not those energies. "
        f"Try {' or '.join(cure for cure, is_open in cures.items() if is_open)}."
    ]


def _format_pairs(matrix: np.ndarray) -> str:
    return ", ".join(f"{i + 1} and {k + 1}" for i, k in np.argwhere(np.triu(matrix, 1)))
