"""What a scheme is judged by. Each objective makes one cost of a loss at each energy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Objective(NamedTuple):
    """A loss is 1 − P_lim or, with `of_tune`, the tune's shift from the closed orbit's. `cost`
    reduces the last axis, and grows in proportion to the losses."""

    cost: Callable[[np.ndarray], np.ndarray]
    of_tune: bool = False
    is_average: bool = False


def _spread(shifts: np.ndarray) -> np.ndarray:
    """A beam has particles on the closed orbit too, so its tune is within the spread."""
    return shifts.max(axis=-1, initial=0) - shifts.min(axis=-1, initial=0)


OBJECTIVES = {
    "mean_p_lim": Objective(lambda losses: losses.mean(axis=-1), is_average=True),
    "min_p_lim": Objective(lambda losses: losses.max(axis=-1)),
    "tune_spread": Objective(_spread, of_tune=True),
}
