"""Limits on effort. They are counts and not timings, so a call ends alike on every machine."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..errors import SpinError

PointMap = Callable[[np.ndarray], np.ndarray]  # takes points as columns


class EffortExhaustedError(SpinError):
    """The search was given up. What it looked for may still exist."""


@dataclass
class Effort:
    """What one solve may spend: `turns` of a tracked particle, and `most_samples` on its grid."""

    turns: float = np.inf
    most_samples: float = np.inf
    message: str = ""  # names the cause and the remedy, for when the turns run out

    def counted(self, one_turn: PointMap, cost: float = 1.0) -> PointMap:
        """`one_turn`, at `cost` turns for each point."""

        def counted_turn(points: np.ndarray) -> np.ndarray:
            self.turns -= cost * points.shape[1]
            if self.turns < 0:
                raise EffortExhaustedError(self.message)
            return one_turn(points)

        return counted_turn


def require_limit(name: str, value: object, least: float = 1, most: float = np.inf) -> None:
    """Check a user's limit on effort, such as `max_tori`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        span = f"of {least} or more" if most == np.inf else f"from {least} to {most}"
        raise SpinError(f"{name}={value!r} is out of range. Give a number {span}.")
