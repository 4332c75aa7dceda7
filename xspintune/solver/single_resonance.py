"""The single resonance model, whose one-turn maps are exact."""

from collections.abc import Sequence

import numpy as np

from .. import rotations

UP = np.array([0.0, 1.0, 0.0])


def single_resonance_maps(
    phases: np.ndarray, nu0: float, tune: float, strength: float, snake_axes: Sequence[float] = ()
) -> np.ndarray:
    """The quaternions of one turn from the betatron `phases`.

    Spins turn about −y at the rate `nu0`, and at the rate `strength` about a horizontal axis that
    goes round with the betatron phase. Each of the equal arcs ends in a full snake, whose axis is
    horizontal, at the given angle from x.
    """
    n_arcs = max(len(snake_axes), 1)
    arc = 2 * np.pi / n_arcs

    def about_down(angle: np.ndarray) -> np.ndarray:
        return rotations.from_vector(np.multiply.outer(-UP, angle))

    # In the frame that goes round with the driving field, the precession vector is constant.
    steady = rotations.from_vector(arc * np.array([strength, tune - nu0, 0]))
    total = about_down(0 * phases)
    for index in range(n_arcs):
        entry = phases + tune * arc * index
        for step in (about_down(-entry), steady, about_down(entry + tune * arc)):
            total = rotations.compose(step, total)
        if len(snake_axes):
            angle = snake_axes[index]
            total = rotations.compose(np.array([0, np.cos(angle), 0, np.sin(angle)]), total)
    return total
