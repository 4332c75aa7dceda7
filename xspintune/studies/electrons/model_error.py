"""Whether orbit models that are right only to first order have moved the polarization.

They can do so without any emittance, since they change how the spin responds to a step in δ about
a distorted closed orbit. In a beam they also change the strengths and places of the resonances.
"""

import numpy as np

from ...errors import SpinError
from ...field.model_error import lacks_transport, model_message
from ...transport.first_order import first_order_models
from ...transport.layout import Layout
from ...transport.orbit_models import with_second_order
from .beam_field.integrator import Accuracy
from .equilibrium import NOTICEABLE, Equilibrium, linear_integrals, on_first_grid
from .rising_levels import solved
from .turn_model.bends import SOKOLOV_TERNOV
from .turn_model.linear_theory import constants_of
from .turn_model.tracked_model import RadiatingRing

_NOTICEABLE_IN_A_BEAM = 0.5  # of rtol, since the comparison is on rough models


def orbit_model_warning(
    radiating: RadiatingRing, accuracy: Accuracy, found: Equilibrium | None = None
) -> str | None:
    """A warning's text if second-order models change what was `found` noticeably, or None.

    The linear theory is asked first, since it is quick. The line is left as it was.
    """
    ring, (rtol, _, options) = radiating.ring, accuracy
    layout = Layout(ring.line)
    models = first_order_models(layout)
    if not models or lacks_transport(ring, layout, np.zeros(3)):
        return None
    *_, integrator, rough = found or solved(radiating, accuracy)
    own, case = linear_integrals(constants_of(radiating), options), "Without emittances"
    allowed = NOTICEABLE * rtol
    try:
        with with_second_order(layout, models) as line:
            second = RadiatingRing(line, options, radiating.given, radiating.at)
            second.frame = second.frame._replace(scales=radiating.frame.scales)
            right = linear_integrals(constants := constants_of(second), options)
            if integrator and rough and right.relative(right.errors_to(own)) <= allowed:
                (model, own), case, allowed = rough, "Over the beam", _NOTICEABLE_IN_A_BEAM * rtol
                # The photons' kicks have just been found alike, so only the maps are tracked again.
                maps = second.maps(constants, model.level)
                model = model._replace(constants=constants, maps=maps)
                right = on_first_grid(integrator, model, options)
    except SpinError as error:
        return model_message(layout, models, f"With second-order models the solve fails ({error})")
    if right.relative(right.errors_to(own)) <= allowed:
        return None
    return model_message(
        layout,
        models,
        f"{case} the polarization is {SOKOLOV_TERNOV * own.ratio:.4f}. With second-order "
        f"models it is {SOKOLOV_TERNOV * right.ratio:.4f}, and the build-up time changes by "
        f"{own.rate / right.rate - 1:+.2%}",
    )
