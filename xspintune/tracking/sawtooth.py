"""This module finds what the closed orbit of a line with radiation on loses along the ring.

The orbit is that of xtrack's mean radiation, with the taper that the line has. Decelerators beside
the bends then take the same energy from every particle. That keeps the sawtooth and all that it
does to the orbit, the optics and the spins, and leaves out only the damping and the noise.
"""

from copy import copy

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import SpinError
from .line_with_loss import sawtooth_steps
from .periodic_solution import closed_orbit
from .turn import Turn

_RECORDED = ("x", "delta", "p0c")
# The decelerators' orbit may miss the radiating one by a few of their steps, and by rounding. A
# taper that is lost, or radiation that goes on, would move it by much of the whole sawtooth.
_STEPS_OFF, _SHARE_OFF, _ROUNDING = 4, 0.2, 1e-7


class Sawtooth:
    """The radiating closed orbit of a `turn` without losses, found from the `guess`.

    Attributes
    ----------
    start : its coordinates at the start of the line, by name.
    losses : what each decelerator takes, in eV.
    """

    def __init__(self, turn: Turn, guess: dict[str, float]) -> None:
        turn = copy(turn)
        turn.radiation, turn.start = _xtrack.MEAN_RADIATION, 0
        particle = closed_orbit(turn, guess)
        self.start = {name: float(getattr(particle, name)[0]) for name in guess}
        particle.at_turn = _xtrack.IDLE_TURN
        stops = np.arange(turn.n_elements + 1)
        self._x, self._delta, p0c = turn.recorded(particle, stops, _RECORDED)[..., 0].T
        radiated = -np.diff(np.hypot(p0c * (1 + self._delta), particle.mass0))
        radiated[~_xtrack.radiating_places(turn.line)] = 0

        # Each element's loss is shared between the decelerators before and behind it.
        steps = sawtooth_steps(turn.line)
        behind = np.searchsorted(steps, stops[:-1], side="right")
        both = np.append(behind - 1, behind) % len(steps)
        self.losses = np.bincount(both, np.tile(radiated / 2, 2), len(steps))

    def require_followed_by(self, twiss: xt.TwissTable, turn: Turn) -> None:
        """Check that the `twiss` of the `turn` with the decelerators has this orbit."""
        x, delta = (np.delete(twiss[name], turn.loss_places) for name in ("x", "delta"))
        step = np.abs(self.losses).max() / turn.momenta[0]
        allowed = _STEPS_OFF * step + _SHARE_OFF * np.ptp(self._delta) + _ROUNDING
        misses = np.abs(x - self._x).max() / np.abs(twiss.dx).max(initial=1e-3), delta - self._delta
        if not max(np.abs(miss).max() for miss in misses) <= allowed:
            raise SpinError(
                "The closed orbit with radiation could not be reproduced without its damping. "
                "Slice the magnets that radiate most, move the tunes away from integers, or call "
                "line.configure_radiation(model=None) to leave the energy sawtooth out."
            )
