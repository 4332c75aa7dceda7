"""Checks of the arguments that the entry points share."""

from numbers import Real

import xtrack as xt

from ..errors import SpinError

FINEST_ACCURACY, COARSEST_ACCURACY = 1e-12, 0.1


def require_line(line: object) -> None:
    if not isinstance(line, xt.Line):
        raise SpinError(
            f"Expected an xtrack Line, and got a {type(line).__name__}. Read a file with "
            "xst.load, or take one line from an environment with env['name']."
        )


def require_accuracy(accuracy: object) -> None:
    if (
        not isinstance(accuracy, Real)
        or not FINEST_ACCURACY <= float(accuracy) <= COARSEST_ACCURACY
    ):
        raise SpinError(
            f"accuracy={accuracy!r} is not a relative error between {FINEST_ACCURACY:g} and "
            f"{COARSEST_ACCURACY:g}. Leave it out for the default."
        )
