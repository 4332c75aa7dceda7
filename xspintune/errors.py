"""Everything that xspintune raises or warns."""

import inspect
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


def warn(message: str | None, category: type[SpinWarning] = SpinWarning) -> None:
    """If there is a `message`. It points to the user's line that called into this package."""
    if not message:
        return
    frame, level, outermost = inspect.currentframe(), 1, 1
    while frame:
        if frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
            outermost = level
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=outermost + 1)


def warn_if_unconverged(reason: str) -> None:
    warn(reason and f"Not converged. {reason}", ConvergenceWarning)


def warn_of_models(message: str | None) -> None:
    warn(message, SpinTransportWarning)
