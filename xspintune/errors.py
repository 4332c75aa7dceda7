"""Everything that xspintune raises or warns."""

import warnings


class SpinError(Exception):
    """Base of all our errors. The message names the cause and the remedy."""


class ParticleLostError(SpinError):
    """A tracked particle did not survive the turn."""


class TorusError(SpinError):
    """No invariant torus has these actions: an island, chaos, or past the dynamic aperture."""


class LineChangedError(SpinError):
    """The line is no longer the one that a result was computed on."""


class SpinWarning(UserWarning):
    """Base of all our warnings."""


class ConvergenceWarning(SpinWarning):
    """A result did not reach its tolerance, and has ``converged=False``."""


class SpinTransportWarning(SpinWarning):
    """The line's spin transport is missing, wrong or too coarse for this result."""


def warn_if_unconverged(reason: str, stacklevel: int = 2) -> None:
    """`stacklevel` counts from our caller."""
    if reason:
        warnings.warn(f"Not converged. {reason}", ConvergenceWarning, stacklevel=stacklevel + 1)


def warn_of_models(message: str | None) -> None:
    """Give the caller of our caller the text from `model_warning`, if there is one."""
    if message:
        warnings.warn(message, SpinTransportWarning, stacklevel=3)
