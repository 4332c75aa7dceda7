"""The stopping rule that the iterations share: keep the best result, and notice when gains end."""

from typing import Generic, TypeVar

import numpy as np

Result = TypeVar("Result")


class BestSoFar(Generic[Result]):
    """The `result` with the least `error`. `idle` counts those since it last fell by `gain`."""

    def __init__(self, result: Result, gain: float) -> None:
        self.result, self.error, self.idle = result, np.inf, 0
        self._gain, self._to_beat = gain, np.inf

    def add(self, result: Result, error: float) -> None:
        self.idle += 1
        if error < self._to_beat:
            self.idle, self._to_beat = 0, self._gain * error
        if error < self.error:
            self.result, self.error = result, error
