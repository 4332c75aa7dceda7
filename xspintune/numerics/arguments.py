"""Checks of the numbers that a user gives. `name` is the argument that each came from."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import SpinError


def real_array(name: str, given: ArrayLike) -> np.ndarray:
    try:
        values = np.asarray(given)
    except ValueError:
        values = np.asarray(None)
    if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
        raise SpinError(f"{name}={given!r} is not a finite real number. Give finite numbers only.")
    return values.astype(float)


def not_negative(name: str, given: ArrayLike, remedy: str = "Give zero or more.") -> np.ndarray:
    values = real_array(name, given)
    if (values < 0).any():
        raise SpinError(f"{name} is negative ({values.min():g}). {remedy}")
    return values


def broadcast(arrays: dict[str, np.ndarray]) -> tuple[np.ndarray, ...]:
    try:
        return np.broadcast_arrays(*arrays.values())
    except ValueError:
        shapes = ", ".join(f"{name} {a.shape}" for name, a in arrays.items() if a.ndim)
        raise SpinError(
            f"The shapes do not broadcast: {shapes}. Give equal lengths, or for a grid turn one "
            "into a column, as in values[:, None]."
        ) from None


def real_arrays(**given: ArrayLike) -> tuple[np.ndarray, ...]:
    return broadcast({name: real_array(name, value) for name, value in given.items()})


def require_between(name: str, value: Any, low: float, high: float) -> None:
    if not isinstance(value, Real) or not low < float(value) < high:
        span = f"between {low} and {high}"
        raise SpinError(f"{name}={value!r} is out of range. Give a number {span}.")


def require_fraction(name: str, value: float) -> None:
    require_between(name, value, 0, 1)


def require_limit(name: str, value: object, least: float = 1, most: float = np.inf) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not least <= float(value) <= most:
        span = f"of {least} or more" if most == np.inf else f"from {least} to {most}"
        raise SpinError(f"{name}={value!r} is out of range. Give a number {span}.")


def require_count(name: str, value: int, least: int = 1, most: float = np.inf) -> None:
    require_limit(name, value, least, most)
    if not isinstance(value, int | np.integer):
        raise SpinError(f"{name}={value!r} is no count. Give a whole number.")
