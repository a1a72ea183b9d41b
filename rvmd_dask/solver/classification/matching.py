"""The assignment of fitted modes to the detected components that they describe."""

from dataclasses import dataclass

import numpy as np

from rvmd_dask.solver.detection.thresholds import MATCHING_SHARE
from rvmd_dask.solver.problem.filters import bandwidth_of
from rvmd_dask.solver.problem.modes import Modes, Origin
from rvmd_dask.solver.problem.objective import EMPTY
from rvmd_dask.solver.selection.component import Component
from rvmd_dask.solver.selection.detected import Detection


@dataclass(frozen=True)
class Matching:
    """The relation between K modes and the detected components."""

    component: np.ndarray  # (K,): the index of each mode's component, or −1
    is_part: np.ndarray  # (n_components, K): whether the mode describes some of the component
    captured: np.ndarray  # (n_components,): the share of it that all modes hold together


def match(detection: Detection, modes: Modes) -> Matching:
    """Give each component the modes that resemble it most, as many as it has φ itself.

    A group may describe a component if its filter reaches the component's interval, and the inner
    product of their two fields is most of the energy of the weaker. Matches are taken greedily, by
    the squared cosine between the fields.
    """
    components, groups = detection.components, modes.groups
    patterns = np.ones((len(detection.rows), len(modes)))
    if modes.a.strides[0]:  # or else all modes are views of one series
        patterns = detection.rows @ modes.a.conj().T
        patterns /= np.linalg.norm(patterns, axis=0).clip(EMPTY)
    shared = np.zeros((len(components), len(modes)))
    for row, component in zip(shared, components, strict=True):
        row += _inner_products(component, patterns, modes.c)
    is_part, scores = np.zeros(shared.shape, bool), []
    for index, component in enumerate(components):
        for number, members in enumerate(groups):
            common, energy = shared[index, members].sum(), modes.energy[members].sum()
            centre, reach = modes.frequency[members[0]], bandwidth_of(modes.alpha[members[0]]) / 2
            is_near = component.interval[0] - reach <= centre <= component.interval[1] + reach
            if is_near and common > MATCHING_SHARE * min(component.energy, energy) > 0:
                is_part[index, members] = True
                scores.append((-round(common**2 / component.energy / energy, 6), index, number))
            elif component.peak and modes.origin[members[0]] == Origin.PEAK:
                # The pattern of a faint peak is mostly noise, but its mode has stayed on it.
                low, high = component.interval
                scores += [(abs(centre - component.frequency), index, number)] * bool(
                    low <= centre <= high
                )
    assigned = np.full(len(modes), -1)
    for _, index, number in sorted(scores):
        if (
            assigned[groups[number][0]] < 0
            and np.sum(assigned == index) < components[index].n_modes
        ):
            assigned[groups[number]] = index
    return Matching(assigned, is_part, shared.sum(axis=1) / [each.energy for each in components])


def _inner_products(component: Component, patterns: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the inner product of the component's field with that of each mode, as (K,).

    ``patterns`` (n_rows, K) are the modes' unit φ over the sketch's rows, and ``c`` is (K, T).
    """
    terms = (
        (guess.phi.conj().T @ patterns) * (guess.c.conj() @ c.T) for guess in component.guesses
    )
    return sum((each.sum(axis=0).real for each in terms), np.zeros(len(c)))
