"""The single resonance model, whose one-turn maps are exact, and its modulated form."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from ..numerics import rotations

UP = np.array([0.0, 1.0, 0.0])


class Modulation(NamedTuple):
    """The spin tune swings by `depth`·cos(φ), and φ goes from `phases` by 2π·`tune` a turn."""

    depth: float
    tune: float
    phases: np.ndarray


def single_resonance_maps(
    phases: np.ndarray,
    nu0: float,
    tune: float,
    strength: float,
    snake_axes: Sequence[float] = (),
    modulation: Modulation | None = None,
) -> np.ndarray:
    """The quaternions of one turn from the betatron `phases`.

    Spins turn about −y at the rate `nu0`, and at the rate `strength` about a horizontal axis that
    goes round with the betatron phase. Each of the equal arcs ends in a full snake, whose axis is
    horizontal, at the given angle from x. The phases of a `modulation` broadcast against `phases`.
    """
    n_arcs = max(len(snake_axes), 1)
    arc = 2 * np.pi / n_arcs

    def about_down(angle: np.ndarray) -> np.ndarray:
        return rotations.from_vector(np.multiply.outer(-UP, angle))

    # In the frame that goes round with the driving field, the precession vector is constant.
    precession = np.array([strength, tune - nu0, 0])
    total = about_down(0 * phases)
    for index in range(n_arcs):
        entry = phases + tune * arc * index
        if modulation is None:
            in_frame = rotations.from_vector(arc * precession)
        else:
            in_frame = _modulated_arc(precession, modulation, arc * index, arc * (index + 1))
        for step in (about_down(-entry), in_frame, about_down(entry + tune * arc)):
            total = rotations.compose(step, total)
        if len(snake_axes):
            angle = snake_axes[index]
            total = rotations.compose(np.array([0, np.cos(angle), 0, np.sin(angle)]), total)
    return total


def _modulated_arc(
    precession: np.ndarray, modulation: Modulation, start: float, end: float
) -> np.ndarray:
    """The rotation between two azimuths. It has no closed form, so it is integrated."""
    phases = modulation.phases.ravel()

    def rate(azimuth: float, flat: np.ndarray) -> np.ndarray:
        swing = modulation.depth * np.cos(phases + modulation.tune * azimuth)
        vector = precession[:, None] - np.outer(UP, swing)
        return rotations.compose(np.vstack([0 * phases, vector / 2]), flat.reshape(4, -1)).ravel()

    identity = np.outer([1.0, 0, 0, 0], np.ones(len(phases))).ravel()
    result = solve_ivp(rate, (start, end), identity, "DOP853", [end], rtol=3e-14, atol=1e-14)
    return rotations.normalized(result.y.reshape(4, *modulation.phases.shape))
