"""The checks that studies share: of their arguments, of their results and of the line."""

import warnings
from numbers import Real

import numpy as np

from ..errors import ConvergenceWarning, SpinError, SpinTransportWarning
from ..numerics.effort import require_limit


def require_fraction(name: str, value: float) -> None:
    if not isinstance(value, Real) or not 0 < value < 1:
        raise SpinError(f"{name}={value!r} is out of range. Give a number between 0 and 1.")


def require_count(name: str, value: int, least: int = 1, most: float = np.inf) -> None:
    """Check a limit on effort that has to be a whole number."""
    require_limit(name, value, least, most)
    if not isinstance(value, int | np.integer):
        raise SpinError(f"{name}={value!r} is no count. Give a whole number.")


def warn_if_unconverged(reason: str, stacklevel: int = 2) -> None:
    """`stacklevel` counts from our caller."""
    if reason:
        warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=stacklevel + 1)


def warn_of_models(message: str | None) -> None:
    """Give the caller of our caller the text from `model_warning`, if there is one."""
    if message:
        warnings.warn(message, SpinTransportWarning, stacklevel=3)
