"""The limit on the number of points of a scan."""

import math
from collections.abc import Iterable
from itertools import zip_longest
from typing import Any

import numpy as np

from ...errors import SpinError
from ...numerics.arguments import require_limit

MAX_POINTS = 1_000_000  # their rows take about 3 GB


def count_points(arrays: Iterable[Any]) -> int:
    """The size to which `arrays` broadcast, without making an array of that size."""
    axes = zip_longest(*(reversed(_shape(array)) for array in arrays), fillvalue=1)
    return math.prod(max(lengths) for lengths in axes)


def require_few_enough(n_points: int, max_points: float, option: str = "max_points") -> None:
    require_limit(option, max_points)
    if n_points > max_points:
        raise SpinError(
            f"The scan has {n_points:,} points, and the limit is {math.floor(max_points):,}. "
            f"Give fewer values, or raise {option}; each point takes about 3 kB of memory."
        )


def _shape(values: Any) -> tuple[int, ...]:
    if isinstance(values, list | tuple | range):
        return (len(values), *(_shape(values[0]) if values else ()))
    return np.shape(values)
