"""The invariant torus on which a ramp starts. It is that of the fitted maps."""

import numpy as np

from ...errors import ParticleLostError, TorusError
from ...numerics import effort
from ...torus.invariant import TorusFinder
from ...torus.torus import Torus
from . import kernel
from .frames import Frame

_TOL = 1e-6
_CYCLES_A_PASS = 2000  # through one element, which is the unit of `effort`


def first_torus(
    actions: np.ndarray, frame: Frame, frozen: kernel.Tables, limit: effort.Limit, accelerates: bool
) -> Torus:
    """`accelerates` tells whether the bucket moves."""

    def orbit_map(modes: np.ndarray) -> np.ndarray:
        effort.spend(frozen.work * modes.shape[1] / _CYCLES_A_PASS)
        state = kernel.advanced(kernel.new_state(frame.optics.coordinates(modes)), frozen, 1).state
        if not (state[kernel.EXTENTS] < frozen.model.limits[:, None]).all():
            raise ParticleLostError("The motion leaves the region where the maps were fitted.")
        return frame.optics.modes(state[kernel.COORDINATES])

    try:
        with np.errstate(all="ignore"):  # beyond the last torus the steps diverge
            return TorusFinder(orbit_map, frame.tunes, np.zeros(3), _TOL, limit=limit).find(actions)
    except TorusError as error:
        shrinks = ", which shrinks as it accelerates" if accelerates else ""
        bucket = f" Check that jzeta lies in the RF bucket{shrinks}." if actions[2] else ""
        raise TorusError(
            f"{error}{bucket} With torus='linear', the ramp starts on the linear torus instead."
        ) from error
