"""More orbit steps for the thick magnets whose focusing xtrack integrates too coarsely.

A spin can be no more right than the orbit that it follows. Only focusing counts here, since its
error moves the tunes. A chosen number of plain kicks is a thin-lens model, and is left alone.
"""

import math
from typing import Any, NamedTuple

import xtrack as xt

from . import kinds
from .layout import Layout

# Tune errors add up around the ring, weighted by the beta functions.
_ORBIT_PER_SPIN_ACCURACY = 0.01
_BEND_PER_AUTOMATIC_KICK = math.pi * 1e-3
# The focusing phase that a knob, though zero now, is assumed to reach.
_PHASE_OF_A_KNOB = 0.1
_EXTRA_GRADIENTS = (("k1s", None), ("knl", 1), ("ksl", 1))


class _Integrator(NamedTuple):
    """One step of the phase advance φ focuses with a relative error of ``factor * φ**order``."""

    kicks: int
    order: int
    factor: float


_PLAIN = _Integrator(1, 2, 1 / 6)
_YOSHIDA = {
    "yoshida-4": _Integrator(3, 4, 0.1),
    "yoshida-6": _Integrator(7, 6, 0.01),
    "yoshida-8": _Integrator(15, 8, 0.01),
}


class Refinement(NamedTuple):
    magnet: Any  # the whole magnet, also where the line holds slices of it
    integrator: str
    num_multipole_kicks: int
    error: float  # of its focusing as it is, relative

    def apply(self) -> None:
        # Slices of one magnet may ask for different numbers.
        self.magnet.num_multipole_kicks = max(
            self.num_multipole_kicks, self.magnet.num_multipole_kicks
        )
        self.magnet.integrator = self.integrator


def refinements(layout: Layout, accuracy: float) -> dict[int, Refinement]:
    """What the magnets that need more steps should be given, by the first index of each."""
    found, tolerance = {}, accuracy * _ORBIT_PER_SPIN_ACCURACY
    for index in layout.places:
        element, magnet = layout.elements[index], layout.whole(index)
        if element.isthick and hasattr(magnet, "integrator") and kinds.family(element) != "RF":
            is_driven = any(layout.is_driven(index, *field) for field in _EXTRA_GRADIENTS)
            if refinement := _refinement(magnet, layout.share(index), is_driven, tolerance):
                found[index] = refinement
    return found


def _refinement(magnet: Any, share: float, is_driven: bool, tolerance: float) -> Refinement | None:
    name = magnet.integrator
    if name == "adaptive" and isinstance(magnet, kinds.BENDS):
        name = "yoshida-6"
    if magnet.length == 0 or share == 0 or (name not in _YOSHIDA and magnet.num_multipole_kicks):
        return None
    in_kicks, total = _phases_squared(magnet, is_driven and name not in _YOSHIDA)
    if in_kicks == 0:
        return None

    def error_of_one_step(integrator: _Integrator) -> float:
        phase = math.sqrt(total) * share
        return integrator.factor * phase**integrator.order * in_kicks / total

    present = _YOSHIDA.get(name, _PLAIN)
    automatic = abs(getattr(magnet, "h", 0) * magnet.length) * share // _BEND_PER_AUTOMATIC_KICK
    kicks = math.ceil(magnet.num_multipole_kicks * share) or max(automatic, 1)
    error = error_of_one_step(present) / math.ceil(kicks / present.kicks) ** present.order
    if error <= tolerance:
        return None
    name = name if name in _YOSHIDA else "yoshida-6"
    chosen = _YOSHIDA[name]
    steps = math.ceil((error_of_one_step(chosen) / tolerance) ** (1 / chosen.order))
    return Refinement(magnet, name, math.ceil(max(steps * chosen.kicks, kicks) / share), error)


def _phases_squared(magnet: Any, is_driven: bool) -> tuple[float, float]:
    """Gradient times length squared: the part that xtrack applies as kicks, and all of it."""
    length = magnet.length
    model = getattr(magnet, "model", "")
    normal, skew = magnet.get_total_knl_ksl()
    is_matrix = model.startswith("mat-") or (model, type(magnet)) == ("adaptive", xt.Quadrupole)
    in_matrix = getattr(magnet, "k1", 0.0) * length if is_matrix else 0.0
    in_kicks = math.hypot(normal[1] - in_matrix, skew[1]) * abs(length)
    if is_driven:
        in_kicks = max(in_kicks, _PHASE_OF_A_KNOB**2)
    bending = abs((getattr(magnet, "h", 0) * length + getattr(magnet, "hxl", 0)) * normal[0])
    if isinstance(magnet, xt.Multipole) or model.startswith("drift-") or "low-order" in model:
        in_kicks, bending = in_kicks + bending, 0.0
    solenoid = max(map(abs, getattr(magnet, "ks_profile", [getattr(magnet, "ks", 0.0)])))
    return in_kicks, in_kicks + abs(in_matrix * length) + bending + (solenoid * length) ** 2
