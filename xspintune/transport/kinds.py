"""Sorting elements by what their spin transport needs."""

from typing import Any

import xtrack as xt

from ..elements import SpinCorrection, SpinRotator
from ..elements.helical_dipole import HELICES
from ..elements.neighbours import is_passive as is_passive
from ..elements.parents import FAMILIES, PARENTS

BENDS = (xt.Bend, xt.RBend, xt.Magnet)


def needs_no_check(element: Any) -> bool:
    return is_passive(element) or isinstance(element, (SpinRotator, SpinCorrection, *HELICES))


def is_rotator(element: Any) -> bool:
    """Whether the element can turn spins without bending the beam."""
    return isinstance(element, (SpinRotator, *HELICES)) or is_solenoid(element)


def family(element: Any) -> str | None:
    """The kind of field, for the classes that a correction can follow, and None for others."""
    whole, _ = PARENTS.get(type(element), (None, None))
    return FAMILIES.get(whole)


def is_solenoid(element: Any) -> bool:
    return (family(element) or "").endswith("SOLENOID")


def piece(element: Any) -> str:
    """WHOLE, or the kind of slice."""
    return PARENTS[type(element)][1]


def is_edge_slice(element: Any) -> bool:
    return bool(family(element)) and piece(element) in ("ENTRY_SLICE", "EXIT_SLICE")


def dipole_field(bend: Any) -> float:
    return bend.h if bend.k0_from_h else bend.k0


def active_edges(element: Any, whole: Any) -> tuple[bool, bool]:
    """Whether a magnet, or a slice of the magnet `whole`, holds a working entry and exit edge."""

    def is_active(side: str) -> bool:
        return (
            piece(element) in ("WHOLE", f"{side.upper()}_SLICE")
            and bool(getattr(whole, f"edge_{side}_active", False))
            and getattr(whole, f"edge_{side}_model", "full") != "suppressed"
        )

    return is_active("entry"), is_active("exit")


def is_idle_edge(element: Any, whole: Any) -> bool:
    """Whether this is the slice of a magnet's edge that is switched off."""
    is_edge = is_edge_slice(element) and not is_solenoid(element)
    return is_edge and not any(active_edges(element, whole))


def shortcoming(element: Any, whole: Any) -> str:
    """In words, what xtrack leaves out in an element that a correction can follow."""
    if family(element) == "RF":
        return "RF fields turn no spin"
    if is_solenoid(element):
        return "solenoid ends turn no spin, or the body turns it wrongly"
    if family(element) == "EDGE" or is_edge_slice(element):
        return "the edge turns no spin"
    if not element.isthick:
        turns_spin = family(element) != "THIN_LENS" and whole.length > 0
        return "the kick turns the spin inexactly" if turns_spin else "the kick turns no spin"
    if any(active_edges(element, whole)):
        return "the edges turn no spin, or the steps are too coarse"
    return "the steps are too coarse"
