"""Finding the elements whose spin transport falls short."""

import xtrack as xt

from .. import _xtrack
from ..elements.correction import ACCURACIES, DEFAULT_ACCURACY
from ..lines.names import require_line
from ..numerics.arguments import require_limit
from .layout import Layout
from .report import report


def check_spin_transport(line: xt.Line, accuracy: float = DEFAULT_ACCURACY) -> xt.Table:
    """List the elements whose spin transport is missing, wrong or too coarse.

    Those whose orbit model is right only to first order are listed too, with the remedy.

    Probe particles are tracked through a copy of each element, with offsets of up to 1 mm,
    0.1 mrad, 1 cm in zeta and 0.001 in delta. The line is left unchanged, and need not be a ring.

    Parameters
    ----------
    line : xt.Line
        Without a reference particle, the probes are protons of 10 GeV/c.
    accuracy : float
        Errors are listed from this fraction of the rotation that the probes' deflection brings.

    Returns
    -------
    xt.Table
        One row for each name, in the order of the line:

        - ``name``, ``element_type``
        - ``reason``: what falls short
        - ``size``: the largest error of a probe's spin in radians; NaN if it is unknown
        - ``mendable``: whether ``complete_spin_transport`` mends it
    """
    require_line(line)
    require_limit("accuracy", accuracy, *ACCURACIES)
    return report(Layout(_xtrack.placed_copy(line)), accuracy, of_completion=False)
