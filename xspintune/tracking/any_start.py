"""This module makes twiss work from any start of a line, also from inside a final focus.

Twiss's tolerance for the closed orbit and its steps for the one-turn matrix are fixed lengths. At a
large beta the first lies below the rounding of a turn, and the second reach nonlinear motion.
"""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import Any, TypeVar

import numpy as np
import xtrack as xt
from xtrack.twiss.closed_orbit import ClosedOrbitSearchError

from .. import _xtrack
from .turn import COORDINATES, stacked

Found = TypeVar("Found")

SYMPLECTIC = np.kron(np.eye(3), [[0, 1], [-1, 0]])
STEP = 2e-6  # in √m: far above rounding, and far below where nonlinearity shows
STEPS = STEP * np.array([1, -1, 2, -2])
_OTHER_PLACES = (0.38, 0.71)  # shares of the line, which no symmetry of a ring takes to its start
_SYMPLECTIC_ENOUGH = 1e-4  # twiss does better on ordinary rings, which so need no second try
_NO_MODES = ValueError, TypeError, AssertionError  # twiss's errors for a matrix that is no rotation
# These give only the modes' directions. The steps are a thirtieth of twiss's own, and the large
# emittances keep it from changing them.
_ROUGHLY = {
    "steps_R_matrix": {"dx": 3e-8, "dpx": 3e-9, "dy": 3e-8, "dpy": 3e-9},
    "nemitt_x": 1.0,
    "nemitt_y": 1.0,
    "matrix_stability_tol": 1.0,
}


def with_orbit_from_any_place(
    search: Callable[..., Found], line: xt.Line, settings: dict[str, Any]
) -> Found:
    """Return ``search(**settings)``, which looks for the closed orbit elsewhere if it must."""
    try:
        return search(**settings)
    except ClosedOrbitSearchError:
        given = settings.get("co_guess") or {}
        guess = {name: given.get(name, 0) for name in ("zeta", "delta")}
        for share in _OTHER_PLACES:
            place = int(share * len(line.element_names))
            with suppress(ClosedOrbitSearchError):
                return search(**settings | {"co_search_at": place, "co_guess": guess})
        raise


def twiss_from_any_start(line: xt.Line, settings: dict[str, Any]) -> xt.TwissTable:
    """Return ``line.twiss(**settings)``, with a better one-turn matrix if its own is poor."""

    def refined(rough: xt.TwissTable) -> xt.TwissTable:
        matrix = _matrix_along_modes(line, rough)
        return line.twiss(**settings | {"particle_on_co": rough.particle_on_co, "R_matrix": matrix})

    try:
        twiss = with_orbit_from_any_place(line.twiss, line, settings)
    except ValueError:
        with suppress(*_NO_MODES):
            roughly = settings | deepcopy(_ROUGHLY)
            return refined(with_orbit_from_any_place(line.twiss, line, roughly))
        raise
    if _symplectic_error(twiss) > _SYMPLECTIC_ENOUGH:
        with suppress(*_NO_MODES):  # the motion itself may not be symplectic; later checks say why
            return refined(twiss)
    return twiss


def _symplectic_error(twiss: xt.TwissTable) -> float:
    """Return how far the one-turn matrix is from a symplectic one, in normal coordinates."""
    size = 6 if twiss.method == "6d" else 4
    modes, matrix, form = (m[:size, :size] for m in (twiss.W_matrix[0], twiss.R_matrix, SYMPLECTIC))
    return float(np.abs(modes.T @ (matrix.T @ form @ matrix - form) @ modes).max())


def _matrix_along_modes(line: xt.Line, twiss: xt.TwissTable) -> np.ndarray:
    """Return the one-turn matrix, from differences along twiss's modes."""
    modes = twiss.W_matrix[0]
    offsets = dict(zip(COORDINATES, np.kron(STEPS, modes), strict=True))
    probes = line.build_particles(particle_ref=twiss.particle_on_co, mode="shift", **offsets)
    probes.at_turn, probes.at_element, probes.s = _xtrack.IDLE_TURN, 0, 0
    with _xtrack.spin_tracking(line, kill_rf=twiss.method == "4d"):
        line.track(probes)
    if not (probes.state > 0).all():
        return twiss.R_matrix
    return slopes_of(*np.split(stacked(probes, COORDINATES), 4, axis=1)) @ np.linalg.inv(modes)


def slopes_of(
    plus: np.ndarray, minus: np.ndarray, far_plus: np.ndarray, far_minus: np.ndarray
) -> np.ndarray:
    """Return the derivatives, to fourth order, from the values at the four `STEPS`."""
    return (8 * (plus - minus) - (far_plus - far_minus)) / (12 * STEP)
