"""A few really tracked samples. They check a result, and later show if its line has changed."""

from typing import NamedTuple

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import LineChangedError, SpinError
from ..numerics import rotations
from ..tracking.assumptions import checked_turn
from ..tracking.turn import Turn

N_TRACKED_SAMPLES = 2  # each field is checked by them, and keeps them to recognize its line
# Above the rounding that differs between machines, and below the default tolerance.
_SAME = 1e-9


class TrackedSamples(NamedTuple):
    """Coordinates (6, n) before and after a turn, its spin rotations, and how it was tracked."""

    starts: np.ndarray
    ends: np.ndarray
    quaternions: np.ndarray
    vector_potential: np.ndarray
    reference: dict[str, float]
    losses: np.ndarray | None = None

    @classmethod
    def tracked(cls, turn: Turn, starts: np.ndarray) -> "TrackedSamples":
        ends, quaternions = turn.orbit_and_spin(starts)
        return cls(starts, ends, quaternions, turn.vector_potential, turn.reference, turn.losses)

    def confirmed_turn(self, line: xt.Line, at: str | None, method: str) -> Turn:
        """The turn of `line`, if it still takes the samples where it did.

        This goes by behaviour. So it sees every change that matters, however it was made, and
        accepts a copy of the line, or one whose knobs were moved and put back.
        """
        try:
            turn = checked_turn(line, at, self.losses)
            turn.kill_rf, turn.vector_potential = method == "4d", self.vector_potential
            ends, quaternions = turn.orbit_and_spin(self.starts)
        except SpinError as error:
            raise _changed(f" It now fails with: {error}") from error
        # In 4D the time of arrival has no effect.
        moved = np.abs(ends - self.ends)[: 6 if method == "6d" else 4].max()
        turned = rotations.distance(quaternions, self.quaternions).max()
        same_particle = all(
            np.isclose(turn.reference[name], self.reference[name], rtol=1e-12, atol=0)
            for name in ("mass0", "q0", "p0c", "anomalous_magnetic_moment")
        )
        has_begun_to_radiate = self.losses is None and _xtrack.radiation_is_on(line)
        if has_begun_to_radiate and method == "6d":
            raise _changed(" It now has radiation on.")
        if not (same_particle and moved < _SAME and turned < _SAME):
            raise _changed()
        return turn


def _changed(detail: str = "") -> LineChangedError:
    return LineChangedError(
        "The line has changed since this result was computed. Compute it again, or undo the "
        f"change.{detail}"
    )
