"""The motion of a radiating beam, without its damping and its noise.

The beam sits at the RF phase at which the cavities make up for the loss of a turn. Each cavity's
share of the loss is taken out again just behind it. So the motion keeps its tori and the closed
orbit has no sawtooth, as in a ring with tapered magnets, while the synchrotron tune and the shape
of the bucket are those of the radiating ring. A line with radiation on goes on to `sawtooth`.
"""

from typing import Any

import numpy as np
import xtrack as xt

from .. import _xtrack
from ..elements.helical_dipole import HELICES
from ..errors import SpinError
from .assumptions import cavity_gains
from .line_with_loss import cavity_indices
from .periodic_solution import periodic_twiss
from .turn import Turn

_OFFSETS = np.geomspace(1e-9, 1e3, 1400)  # in zeta, 2% apart: they span any RF wavelength


def _require_no_helix(line: xt.Line) -> None:
    """Twiss takes the curvature from the ends of an element, and so misses that in a helix."""
    for name in dict.fromkeys(line.element_names):
        element = _xtrack.resolved(line, name)
        if isinstance(element, HELICES) and _xtrack.whole_of(line, element).field:
            raise SpinError(
                f"The helical dipole {name!r} radiates, and the radiation integrals leave that "
                "out. Set its field to zero for this analysis, and let xst.insert_snake put a "
                "point snake in its place."
            )


def radiating_twiss(
    line: xt.Line, turn: Turn, method: str, delta0: float | None = None, **further: Any
) -> xt.TwissTable:
    """The twiss of a `turn` of `line`, with the closed orbit's curvature."""
    _require_no_helix(line)
    twiss = periodic_twiss(turn, method, delta0, **further)
    with np.errstate(all="ignore"):
        _xtrack.add_radiation_integrals(twiss, line, turn.loss_places)
    return twiss


def loss_per_turn(twiss: xt.TwissTable, momenta: np.ndarray) -> float:
    """In eV, from a `radiating_twiss` and the reference momentum at its rows."""
    if (pointlike := (twiss.angle != 0) & (twiss.length == 0)).any():
        raise SpinError(
            f"The bend {str(twiss.name[pointlike][0])!r} has no length, so its radiation is not "
            "defined. Give every thin bend the length that it stands for (in MAD-X, lrad)."
        )
    particle = twiss.particle_on_co
    gamma = np.hypot(1, momenta * (1 + twiss.delta) / particle.mass0)
    integral = (gamma**4 * twiss.rad_int_kappa**2 * twiss.length).sum()
    return float(2 / 3 * particle.get_classical_particle_radius0() * particle.mass0 * integral)


def synchronous_point(turn: Turn, zetas: np.ndarray, loss: float) -> tuple[float, np.ndarray]:
    """How far in zeta the `loss` moves the closed orbit `zetas`, and each cavity's share of it."""
    cavities = cavity_indices(turn.line)

    def shares(offsets: np.ndarray) -> np.ndarray:
        gains = cavity_gains(turn, cavities, zetas, np.append(0, offsets))
        return gains[:, 1:] - gains[:, :1]

    # Going uphill from the zero crossing keeps the sign of the slope, and so the stability.
    behind, ahead = shares(np.array([-1e-5, 1e-5])).sum(axis=0)
    offsets = np.copysign(_OFFSETS, ahead - behind)
    gains = shares(offsets).sum(axis=0)
    past_crest = np.flatnonzero(gains < np.maximum.accumulate(gains) / 2 - 1e-6 * loss)
    gains = gains[: past_crest[0]] if past_crest.size else gains
    if not gains.max() > loss:
        raise SpinError(
            f"The beam radiates {loss / 1e6:.4g} MeV a turn, and the cavities give at most "
            f"{max(gains.max(), 0) / 1e6:.4g} MeV. Raise their voltage, or leave the loss out "
            "with energy_loss=False and the line's radiation off."
        )
    above = int(np.argmax(gains > loss))
    offsets = np.linspace(offsets[above - 1] if above else 0, offsets[above], 64)
    offset = float(np.interp(loss, shares(offsets).sum(axis=0), offsets))
    return offset, shares(np.array([offset]))[:, 0]
