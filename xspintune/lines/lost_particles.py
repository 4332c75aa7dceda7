"""Why xtrack has dropped a particle, in words."""

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..errors import ParticleLostError, SpinError

# xtrack's states for particles that it drops whatever their amplitude.
_THICK_SLICES = "Slice that magnet with mode='thick', or leave it whole."
REJECTIONS = {
    -20: "it needs random numbers, and random motion has no tori. Remove it.",
    -21: "it does not take the probe particles of an analysis. Remove it.",
    -22: "it needs random numbers, and random motion has no tori. Remove it.",
    -40: f"a slice cannot be misaligned in this way. {_THICK_SLICES}",
    -41: "a slice of a bend cannot be misaligned in this way. Leave that bend whole.",
    -42: f"thin slices of a bend cannot be rotated. {_THICK_SLICES}",
    -43: "its field expansion is not valid. Check its coefficients.",
}
_PAST_GLOBAL_LIMIT = -1


def require_alive(line: xt.Line, particles: xt.Particles) -> None:
    if (particles.state > 0).all():
        return
    lost = np.flatnonzero(particles.state <= 0)[0]
    name = str(_xtrack.unique_names(line)[particles.at_element[lost] % len(line.element_names)])
    state = int(particles.state[lost])
    if state in REJECTIONS:
        raise SpinError(f"xtrack rejects the element {name!r}: {REJECTIONS[state]}")
    remedy = "Lower the actions, or open the aperture there."
    if state == _PAST_GLOBAL_LIMIT:
        remedy = "It left xtrack's global limit on x and y. Lower the actions."
    raise ParticleLostError(
        f"A particle was lost at the element {name!r} (s = {particles.s[lost]:.6g} m, "
        f"x = {particles.x[lost]:.3g} m, y = {particles.y[lost]:.3g} m, xtrack state "
        f"{state}). {remedy}"
    )
