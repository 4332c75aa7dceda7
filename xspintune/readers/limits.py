"""The limits on the size of a line and on the time that a script may run."""

import math
from dataclasses import dataclass
from numbers import Real

from ..errors import SpinError

# A hundred times the largest sliced rings. A mistyped repetition would fill the memory.
MAX_ELEMENTS = 10_000_000
# In seconds. MAD-X reads a large ring in a few, so only long matching or an endless loop gets here.
TIMEOUT = 30.0


@dataclass(frozen=True)
class Limits:
    max_elements: float = MAX_ELEMENTS
    timeout: float = TIMEOUT

    def require_size(self, name: str, count: int) -> None:
        if count > self.max_elements:
            raise SpinError(
                f"{name} has {count:,} elements, more than the limit of {self.max_elements:,.0f}. "
                "Check its repetitions, or raise max_elements= in load."
            )


def limits_from(max_elements: float | None, timeout: float | None) -> Limits:
    """The limits of `load`'s arguments, where None is no limit."""
    for name, value in (("max_elements", max_elements), ("timeout", timeout)):
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if value is not None and not (is_number and value > 0):
            raise SpinError(f"{name}={value!r} is not a positive number. Give one, or None.")
    return Limits(max_elements or math.inf, timeout or math.inf)
