"""Whether orbit models that are right only to first order have moved the polarization.

They can do so without any emittance, since they change how the spin responds to a step in δ about
a distorted closed orbit. The spin tune does not show that.
"""

import numpy as np

from ...errors import SpinError
from ...field.field_solver import FieldSolver
from ...field.model_error import lacks_transport, model_message
from ...transport.first_order import first_order_models
from ...transport.layout import Layout
from ...transport.orbit_models import with_second_order
from .bends import SOKOLOV_TERNOV, Bends
from .torus_integrals import NOTICEABLE, Integrals, TorusIntegrator


def linear_model_warning(
    field_solver: FieldSolver, bends: Bends, rtol: float, linear: Integrals | None
) -> str | None:
    """A warning's text if second-order models change the `linear` result noticeably, or None.

    That result is computed if it is not at hand. The line is left as it was.
    """
    ring = field_solver.ring
    layout = Layout(ring.line)
    found = first_order_models(layout)
    if not found or not field_solver.has_n0 or lacks_transport(ring, layout, np.zeros(3)):
        return None
    linear = linear or _on_closed_orbit(field_solver, bends, rtol)
    try:
        with with_second_order(layout, found) as line:
            second = FieldSolver(line, field_solver.options, like=field_solver)
            right = _on_closed_orbit(second, Bends(second.ring), rtol)
    except SpinError as error:
        return model_message(layout, found, f"With second-order models the solve fails ({error})")
    changes = np.abs([linear.ratio - right.ratio, linear.rate / right.rate - 1])
    if (changes <= NOTICEABLE * rtol * right.error_scales).all():
        return None
    return model_message(
        layout,
        found,
        f"Without emittances the polarization is {SOKOLOV_TERNOV * linear.ratio:.4f}. With "
        f"second-order models it is {SOKOLOV_TERNOV * right.ratio:.4f}, and the build-up time "
        f"changes by {linear.rate / right.rate - 1:+.2%}",
    )


def _on_closed_orbit(field_solver: FieldSolver, bends: Bends, rtol: float) -> Integrals:
    return TorusIntegrator(field_solver, bends, np.zeros(3), rtol).on_torus(np.zeros(3), 1.0)
